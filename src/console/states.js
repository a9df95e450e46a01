// What states mean, and what to do about them.

import { deliveries } from "./format.js";
import { ORDER } from "./looks.js";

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
  if (subscription.portal && ["Failing", "Retrying", "Degraded", "Idle"].includes(stateOf(subscription))) {
    return subscription.portal.endpoints
      ? "Each customer can see and mend its own on the portal's page."
      : "Open a customer's page with `outboxd customers token`.";
  }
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
