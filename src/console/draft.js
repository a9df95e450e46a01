// Keeps what was typed in the preview for as long as the tab is open. Each link to the preview has a draft of its own.

import { amended } from "./route.js";

/** @typedef {{ manifest: string, event: string, stored?: EventReference }} Typed */

/** @type {(route: Route) => string} */
function keyOf(route) {
  return `outboxd-draft ${amended(route, {})}`;
}

/** @type {(route: Route) => Typed | null} */
export function keptDraft(route) {
  return JSON.parse(sessionStorage.getItem(keyOf(route)) ?? "null");
}

/** @type {(route: Route, typed: Typed) => void} */
export function keepDraft(route, { manifest, event, stored }) {
  try {
    sessionStorage.setItem(keyOf(route), JSON.stringify({ manifest, event, stored }));
  } catch {
    // The storage is full. An older draft must not come back in place of this one.
    discardDraft(route);
  }
}

/** @type {(route: Route) => void} */
export function discardDraft(route) {
  sessionStorage.removeItem(keyOf(route));
}
