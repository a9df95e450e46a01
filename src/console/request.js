// One request to an API, and its failure.

import { parseJson } from "./format.js";

const TIMEOUT = 60_000;

export class Problem extends Error {
  /** @param {number} status 0 without an answer. @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** @type {(error: unknown) => Problem} */
export function asProblem(error) {
  if (error instanceof Problem) return error;
  console.error(error);
  return new Problem(0, `this page has a fault: ${error}`);
}

/**
 * `words` say that nothing answered, or something that is not the API.
 * @typedef {{ method: string, token: string | null, words: { noAnswer: string, proxy: string }, body?: string, key?: string, parse?: (text: string) => unknown }} Call
 */

/** @type {<Answer>(url: string, call: Call) => Promise<Answer>} */
export async function request(url, { method, token, words, body, key = "", parse = parseJson }) {
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/json", "idempotency-key": key };
  const unreachable = () => Promise.reject(new Problem(0, words.noAnswer));
  const response = await fetch(url, { method, headers, body, signal: AbortSignal.timeout(TIMEOUT) }).catch(unreachable);
  const text = await response.text().catch(unreachable);
  const isJson = response.headers.get("content-type")?.includes("json");
  if (response.ok && (isJson || response.status === 204)) return /** @type {never} */ (parse(text || "null"));
  throw new Problem(response.status, (isJson && JSON.parse(text).detail) || `${words.proxy} ${response.status}`);
}

/**
 * One key for a dialog, so that pressing again after a lost answer sends nothing twice.
 * @type {() => string}
 */
export function idempotencyKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}
