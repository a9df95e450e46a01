// The token, and calls to the customers' API. Paths are relative, so the page works below any prefix.

import { parseWithEvents } from "../event-text.js";
import { request } from "../request.js";
import { queryString } from "../route.js";

const STORED = `token ${location.pathname}`;
const WORDS = { noAnswer: "the server does not answer; check your connection", proxy: "the server answered" };

/** @type {string | null} */
let token = null;

/**
 * Takes a token out of the address, so that it is in no bookmark and no link that is passed on. It then lasts as long as the tab.
 * Returns whether the address had one.
 * @type {() => boolean}
 */
export function takeToken() {
  const given = /^#token=([\w-]*)/.exec(location.hash)?.[1];
  if (given !== undefined) history.replaceState(null, "", "#/");
  token = given ?? token;
  try {
    if (token) sessionStorage.setItem(STORED, token);
    token = sessionStorage.getItem(STORED);
  } catch {
    // A browser may deny storage to a page in a frame. The token then lasts until the page is loaded again.
  }
  return given !== undefined;
}

/** @type {() => boolean} */
export function hasToken() {
  return Boolean(token);
}

/** @type {<Answer>(path: string, query?: Query) => Promise<Answer>} */
export function get(path, query = {}) {
  return request(`../v1${path}${queryString(query)}`, { method: "GET", token, words: WORDS });
}

/** @type {<Answer>(path: string) => Promise<Answer>} */
export function getWithEvent(path) {
  return request(`../v1${path}`, { method: "GET", token, words: WORDS, parse: parseWithEvents });
}

/** @type {<Answer>(method: string, path: string, body?: object, key?: string) => Promise<Answer>} */
export function send(method, path, body = {}, key = "") {
  return request(`../v1${path}`, { method, token, words: WORDS, body: JSON.stringify(body), key });
}

/** @type {(id: string | undefined) => string} */
export function pathOf(id) {
  return `/webhooks/${encodeURIComponent(id || "-")}`;
}
