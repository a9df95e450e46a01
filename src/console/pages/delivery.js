// One delivery: its event, its attempts, and what it waits for.

import { cancel, mayAct, requeueSome, resend } from "../actions.js";
import { get, getWithEvents, need, pathOf } from "../api.js";
import { h } from "../dom.js";
import { sentence } from "../format.js";
import { lookOf } from "../looks.js";
import { badge, button, card, eventView, heading, notice, referenceTo, timeline, when } from "../parts.js";
import { href } from "../route.js";
import { customerLink, subscriptionLink } from "../subscriptions.js";

/** @type {(delivery: DeliveryDetail) => Child} */
function outcome(delivery) {
  if (delivery.waiting_for) return sentence(`waiting for ${delivery.waiting_for}`);
  if (delivery.status === "delivered") return ["The far end took it ", when(delivery.delivered_at), "."];
  return [
    sentence(delivery.last_error ?? "it was given up"),
    " ",
    h("b", {}, "It stays here until it is requeued or retention removes it."),
  ];
}

/** @type {(visit: Visit, delivery: Delivery) => Child} */
function actions(visit, delivery) {
  async function sendAgain() {
    /** @type {SubscriptionRow | null} */
    const row = await get(delivery.namespace, pathOf(delivery.subscription)).catch(() => null);
    resend(delivery, row?.not_sending ?? null, visit.reload);
  }
  if (!mayAct(visit)) return [];
  if (delivery.status === "delivered") return button("Resend", sendAgain);
  if (delivery.status !== "failed") return button("Cancel delivery", () => cancel(delivery, visit.reload));
  return [button("Resend", sendAgain), button("Requeue", () => requeueSome([delivery], visit.reload), true)];
}

/** @type {(visit: Visit) => Page<DeliveryDetail>} */
export function deliveryPage(visit) {
  const { namespace } = visit;
  return {
    title: `Delivery ${visit.query.id}`,
    every: 2000,
    load() {
      need(visit, "get deliveries");
      return getWithEvents(namespace, `deliveries/${Number(visit.query.id)}`);
    },
    view(delivery) {
      const { id, status, subscription, channel, event, webhook_id, batched } = delivery;
      const { id: eventId, source } = event ? referenceTo(event) : { id: null, source: null };
      const links = event &&
        visit.rights.includes("list events") && [
          h("a.button", { href: href("event", { ns: namespace, id: eventId, source }) }, "Who else got it"),
          h("a.button", { href: href("preview", { ns: namespace, subscription, event: eventId, source }) }, "Preview"),
        ];
      return [
        heading(
          `Delivery #${id}`,
          [
            "To ",
            subscriptionLink(namespace, subscription),
            channel && `, in ${channel}`,
            delivery.customer && [", for ", customerLink(namespace, subscription, delivery.customer)],
            batched && [", in ", h("a", { href: href("deliveries", { ns: namespace, webhook_id }) }, "a batch")],
            webhook_id && [", as ", h("code", {}, webhook_id)],
          ],
          [links, actions(visit, delivery)],
        ),
        notice(lookOf(status).tone, h("p", {}, badge(status), " ", outcome(delivery))),
        h(
          "div.columns",
          {},
          card("Attempts", timeline(delivery)),
          card("Event", event ? eventView(event) : h("p.faint", {}, "The event has been erased or pruned.")),
        ),
      ];
    },
  };
}
