// The token. It lasts as long as the tab, and is never in a cookie, so no other site can make the browser send it.

import { amended, currentRoute } from "./route.js";

const STORED = "outboxd-token";
const otherTabs = new BroadcastChannel("outboxd");

/** @type {() => string | null} */
export function token() {
  return sessionStorage.getItem(STORED);
}

/** @type {(value: string | null) => void} */
export function setToken(value) {
  if (value === token()) return;
  if (value) sessionStorage.setItem(STORED, value);
  else sessionStorage.removeItem(STORED);
  dispatchEvent(new Event("tokenchange"));
}

/** @type {() => void} */
export function signOut() {
  otherTabs.postMessage({ signedOut: true });
  forgetAll();
}

/**
 * Signing out also removes the preview's drafts. A token that merely expires leaves them.
 * @type {() => void}
 */
function forgetAll() {
  setToken(null);
  sessionStorage.clear();
}

/**
 * Takes the key of `outboxd ui` out of the address. A Kubernetes token is not taken there, so that nobody puts one in a link.
 * @type {() => void}
 */
export function takeKeyFromAddress() {
  const route = currentRoute();
  if (route.query.key === undefined) return;
  history.replaceState(null, "", amended(route, { key: null }));
  if (/^[0-9a-f]{32}$/.test(route.query.key)) setToken(route.query.key);
}

/**
 * Lets a link that is opened in a new tab use the sign-in of another.
 * @type {() => void}
 */
export function shareWithOtherTabs() {
  otherTabs.onmessage = ({ data }) => {
    if (data.wanted && token()) otherTabs.postMessage({ token: token() });
    else if (data.token && !token()) setToken(data.token);
    else if (data.signedOut) forgetAll();
  };
  if (!token()) otherTabs.postMessage({ wanted: true });
}
