// What states mean, and what to do about them. Each has a sign as well as a colour.

import { deliveries } from "./format.js";

/** @typedef {{ label: string, sign: string, tone: "bad" | "warn" | "good" | "calm" }} Look */

/**
 * Those of subscriptions are worst first.
 * @type {Record<string, Look>}
 */
const LOOKS = {
  Blocked: { label: "Blocked", sign: "⊘", tone: "bad" },
  Failing: { label: "Failing", sign: "✕", tone: "bad" },
  CircuitOpen: { label: "Circuit open", sign: "↯", tone: "bad" },
  NotReady: { label: "Not ready", sign: "!", tone: "warn" },
  Suspended: { label: "Suspended", sign: "‖", tone: "warn" },
  Degraded: { label: "Degraded", sign: "▲", tone: "warn" },
  Retrying: { label: "Retrying", sign: "↻", tone: "warn" },
  Held: { label: "Held", sign: "◆", tone: "warn" },
  Draining: { label: "Deleted, draining", sign: "↘", tone: "calm" },
  Healthy: { label: "Healthy", sign: "✓", tone: "good" },
  Idle: { label: "Idle", sign: "○", tone: "calm" },

  Refusing: { label: "Refusing", sign: "✕", tone: "bad" },
  NoListener: { label: "No listener", sign: "⊘", tone: "bad" },

  failed: { label: "Failed", sign: "✕", tone: "bad" },
  pending: { label: "Pending", sign: "◷", tone: "warn" },
  in_progress: { label: "In progress", sign: "→", tone: "calm" },
  delivered: { label: "Delivered", sign: "✓", tone: "good" },
  unsent: { label: "Not sent", sign: "–", tone: "calm" },
};
const ORDER = Object.keys(LOOKS);

/** @type {(state: string) => Look} */
export function lookOf(state) {
  return LOOKS[state] ?? { label: state, sign: "?", tone: "calm" };
}

/**
 * The state to show. While deliveries go out, what else is wrong matters more than that.
 * @type {(row: SubscriptionRow) => string}
 */
export function stateOf(row) {
  if (!["Healthy", "Idle", "Retrying"].includes(row.state)) return row.state;
  if (row.not_ready) return "NotReady";
  if (row.degraded) return "Degraded";
  return row.deleted ? "Draining" : row.state;
}

/** @type {(row: SubscriptionRow) => boolean} */
export function isWell(row) {
  return !row.needs_attention && row.state !== "Retrying";
}

/** @type {(row: SubscriptionRow) => string} */
export function causeOf(row) {
  const state = stateOf(row);
  return (state === "NotReady" && row.not_ready) || (state === "Degraded" && row.degraded?.cause) || row.cause;
}

/**
 * A backlog counts only where something is wrong: healthy rows would keep changing places.
 * @type {(a: SubscriptionRow, b: SubscriptionRow) => number}
 */
export function worstFirst(a, b) {
  return (
    ORDER.indexOf(stateOf(a)) - ORDER.indexOf(stateOf(b)) ||
    b.failed - a.failed ||
    (isWell(a) ? 0 : b.pending - a.pending)
  );
}

/** @type {(subscription: SubscriptionDetail) => string} */
export function advice(subscription) {
  const failed = deliveries(subscription.failed, "failed");
  switch (stateOf(subscription)) {
    case "Blocked":
      return "Fix that, and what is pending goes out by itself.";
    case "Failing":
      return `Fix the cause, send a test, then requeue the ${failed}.`;
    case "CircuitOpen":
      return "Check the endpoint. Delivery goes on by itself once a probe succeeds.";
    case "NotReady":
      return "Correct the manifest and apply it again. Until then the last valid spec is in force.";
    case "Suspended":
      return subscription.suspended_by_spec
        ? "Set spec.suspend to false in the manifest, and apply it."
        : "Fix the endpoint, then resume.";
    case "Retrying":
      return "Nothing is lost. If this lasts, check the endpoint.";
    case "Held":
      return "Apply the manifest again to send it, or drop it with `outboxd purge`.";
    case "Idle":
      return "Send a test, or publish an event that its filters match.";
    case "Degraded":
      return subscription.failed ? `Requeue the ${failed}, or drop them with \`outboxd purge\`.` : "";
    case "Draining":
      return "The resource is deleted, and gets no new events. Its backlog is still being sent.";
    default:
      return "There is nothing to do.";
  }
}
