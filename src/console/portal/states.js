// What an endpoint's state means, in words for its customer.

import { deliveries, sentence } from "../format.js";
import { badge } from "../parts.js";

export const TEST = "outboxd.test";

/** @type {Record<string, string>} */
const LABELS = { Idle: "Ready", Healthy: "Working", CircuitOpen: "Unreachable" };

/**
 * While deliveries go out, earlier ones that have failed matter more than that.
 * @type {(endpoint: Webhook) => string}
 */
export function stateOf({ state, failed }) {
  return failed > 0 && ["Healthy", "Idle"].includes(state) ? "Degraded" : state;
}

/** @type {(endpoint: Webhook) => Element} */
export function stateBadge(endpoint) {
  const state = stateOf(endpoint);
  return badge(state, state === "Degraded" ? "Missed events" : LABELS[state]);
}

/** @type {(endpoint: Webhook) => string} */
export function explanation(endpoint) {
  const cause = endpoint.message ? `${sentence(endpoint.message)} ` : "";
  const recover = `recover the ${deliveries(endpoint.failed, "failed")}`;
  switch (stateOf(endpoint)) {
    case "Idle":
      return "Nothing has been sent yet. A test shows whether your server is ready.";
    case "Healthy":
      return "Your server is accepting deliveries.";
    case "Degraded":
      return `Some events never arrived. To have them sent again, ${recover}.`;
    case "Retrying":
      return `${cause}We will try again. Nothing is lost.`;
    case "CircuitOpen":
      return `${cause}We keep checking, and send what is waiting once your server is back.`;
    case "Failing":
      return `${cause}Fix your server, send a test, and then ${recover}.`;
    case "Paused":
      return "Events are kept, and sent when you resume.";
    case "Suspended":
      return `${cause}We have stopped sending. Events are kept: fix your server, and then resume.`;
    default:
      return cause;
  }
}

/** @type {(events: string[]) => string} */
export function eventsText(events) {
  return events.includes("*") ? "All events" : events.join(", ");
}

/** @type {(delivery: WebhookDelivery) => string} */
export function nameOf({ type }) {
  return type === TEST ? "Test event" : (type ?? "Removed event");
}
