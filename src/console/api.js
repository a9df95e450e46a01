// Calls to the HTTP API. Paths are relative, so the console works below any prefix.

import { parseWithEvents } from "./event-text.js";
import { parseJson } from "./format.js";
import { queryString } from "./route.js";
import { token } from "./session.js";

const TIMEOUT = 60_000;
const RIGHTS_LAST = 30_000;
/** Someone who can see nothing is probably waiting for a right, or for a first subscription. */
const NO_RIGHTS_LAST = 3000;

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
  return new Problem(0, `the console has a fault: ${error}`);
}

/** @type {<Answer>(namespace: string, path: string, extras?: { body?: string, key?: string, parse?: (text: string) => unknown }) => Promise<Answer>} */
async function call(namespace, path, { body, key = "", parse = parseJson } = {}) {
  const url = `v1/${namespace && `namespaces/${encodeURIComponent(namespace)}/`}${path}`;
  const headers = { authorization: `Bearer ${token()}`, "content-type": "application/json", "idempotency-key": key };
  const options = { method: body ? "POST" : "GET", headers, body, signal: AbortSignal.timeout(TIMEOUT) };
  const unreachable = () =>
    Promise.reject(new Problem(0, "outboxd does not answer; if you came by `outboxd ui`, check that it still runs"));
  const response = await fetch(url, options).catch(unreachable);
  const text = await response.text().catch(unreachable);
  const isJson = response.headers.get("content-type")?.includes("json");
  if (response.ok && isJson) return /** @type {never} */ (parse(text));
  throw new Problem(
    response.status,
    (isJson && JSON.parse(text).detail) || `something between you and outboxd answered ${response.status}`,
  );
}

/** @type {<Answer>(namespace: string, path: string, query?: Query) => Promise<Answer>} */
export function get(namespace, path, query = {}) {
  return call(namespace, path + queryString(query));
}

/**
 * For an answer that holds events.
 * @type {<Answer>(namespace: string, path: string, query?: Query) => Promise<Answer>}
 */
export function getWithEvents(namespace, path, query = {}) {
  return call(namespace, path + queryString(query), { parse: parseWithEvents });
}

/**
 * Returns, in place of the answer, a refusal that the user can mend by changing a search.
 * @type {<Answer>(answer: Promise<Answer>) => Promise<Answer | Problem>}
 */
export function orRefusal(answer) {
  return answer.catch((error) => ([400, 404].includes(error?.status) ? error : Promise.reject(error)));
}

/** @type {<Answer>(namespace: string, path: string, body?: object | string, idempotencyKey?: string) => Promise<Answer>} */
export function post(namespace, path, body = {}, idempotencyKey = "") {
  return call(namespace, path, { body: typeof body === "string" ? body : JSON.stringify(body), key: idempotencyKey });
}

/**
 * Turns `SlackRoute/orders` into `slackroutes/orders`.
 * @type {(subscription: string) => string}
 */
export function pathOf(subscription) {
  const [name, kind = "subscription"] = subscription.split("/").reverse().map(encodeURIComponent);
  return `${kind.toLowerCase()}s/${name}`;
}

/** @type {Map<string, { access: Access, until: number }>} */
const known = new Map();

/** @type {(namespace: string) => Promise<Access>} */
export async function accessIn(namespace) {
  const key = `${namespace} ${token()}`;
  const found = known.get(key);
  if (found && found.until > Date.now()) return found.access;
  /** @type {Access} */
  const access = await get(namespace, "access");
  const seesNothing = !access.rights.length && !access.namespaces?.length;
  known.set(key, { access, until: Date.now() + (seesNothing ? NO_RIGHTS_LAST : RIGHTS_LAST) });
  return access;
}

/**
 * Says what is missing without asking for what would be refused.
 * @type {(visit: Visit, ...rights: string[]) => void}
 */
export function need({ access, namespace, rights: granted }, ...rights) {
  const missing = rights.find((right) => !granted.includes(right));
  if (missing) throw new Problem(403, `${access.user} may not ${missing} in ${namespace || "all namespaces"}`);
}
