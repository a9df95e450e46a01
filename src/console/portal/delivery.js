// One delivery: its attempts and its event.

import { h } from "../dom.js";
import { sentence } from "../format.js";
import { lookOf } from "../looks.js";
import { badge, button, card, code, facts, heading, notice, timeline, when } from "../parts.js";
import { href } from "../route.js";
import { resend } from "./actions.js";
import { get, getWithEvent, pathOf } from "./api.js";
import { nameOf, TEST } from "./states.js";

/** @typedef {WebhookDelivery & { history: Attempt[], event: CloudEvent | null }} Detail */

/** @type {(endpoint: Webhook, delivery: Detail) => Child} */
function outcome(endpoint, { status, type, last_error, delivered_at, next_attempt_at }) {
  const error = last_error ? `${sentence(last_error)} ` : "";
  if (status === "delivered") return ["Your server accepted it ", when(delivered_at), "."];
  if (status === "failed") return `${error}We have stopped trying. You can send it again.`;
  if (status === "in_progress") return "We are waiting for your server's answer.";
  if (!endpoint.active && (type !== TEST || last_error)) return `${error}It is sent when you resume the endpoint.`;
  const isLater = next_attempt_at && Date.parse(next_attempt_at) > Date.now() + 1000;
  return isLater ? [error, "The next attempt is ", when(next_attempt_at), "."] : `${error}It is waiting to be sent.`;
}

/** @type {(delivery: Detail) => Child} */
function eventCard({ event, webhook_id }) {
  if (!event) return card("Event", h("p.faint", {}, "The event is no longer kept, or is invalid and cannot be sent."));
  const { type, id, subject, time, data_base64: binary } = event.attributes;
  const content = typeof binary === "string" ? binary : event.data;
  /** @type {[string, string | null | undefined][]} */
  const names = [
    ["Type", type],
    ["Subject", subject],
    ["Time", time],
    ["Event id", id],
    ["webhook-id", webhook_id],
  ];
  return card(
    "Event",
    facts(names.map(([name, value]) => [name, value && h("code", {}, value)])),
    content && [h("h3", {}, binary ? "Data, in base64" : "Data"), code(content)],
  );
}

/** @type {(visit: PortalVisit) => Page<[Webhook, Detail]>} */
export function deliveryPage(visit) {
  const { id, delivery } = visit.query;
  return {
    title: "Delivery",
    every: 1500,
    load: async () => [await get(pathOf(id)), await getWithEvent(`${pathOf(id)}/deliveries/${Number(delivery)}`)],
    view([endpoint, detail]) {
      const isFinished = ["delivered", "failed"].includes(detail.status);
      return [
        h("a.back", { href: href("endpoint", { id }) }, "← Endpoint"),
        heading(
          nameOf(detail),
          `To ${endpoint.url}`,
          visit.mayChange &&
            isFinished &&
            button("Resend", () => resend(visit, endpoint, detail), detail.status === "failed"),
        ),
        notice(lookOf(detail.status).tone, h("p", {}, badge(detail.status), " ", outcome(endpoint, detail))),
        h("div.columns", {}, card("Attempts", timeline(detail)), eventCard(detail)),
      ];
    },
  };
}
