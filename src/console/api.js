// Calls to the HTTP API. Paths are relative, so the console works below any prefix.

import { parseWithEvents } from "./event-text.js";
import { Problem, request } from "./request.js";
import { queryString } from "./route.js";
import { token } from "./session.js";

const WORDS = {
  noAnswer: "outboxd does not answer; if you came by `outboxd ui`, check that it still runs",
  proxy: "something between you and outboxd answered",
};
const RIGHTS_LAST = 30_000;
/** Someone who can see nothing is probably waiting for a right, or for a first subscription. */
const NO_RIGHTS_LAST = 3000;

/** @type {<Answer>(namespace: string, path: string, extras?: { body?: string, key?: string, parse?: (text: string) => unknown }) => Promise<Answer>} */
function call(namespace, path, { body, key = "", parse } = {}) {
  const url = `v1/${namespace && `namespaces/${encodeURIComponent(namespace)}/`}${path}`;
  return request(url, { method: body ? "POST" : "GET", token: token(), body, key, parse, words: WORDS });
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
