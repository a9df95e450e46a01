// One event: who got it, and why others did not.

import { getWithEvents, need } from "../api.js";
import { h } from "../dom.js";
import { counted, number, sentence } from "../format.js";
import { badge, card, eventView, heading, notice, when } from "../parts.js";
import { href } from "../route.js";
import { customerLink, subscriptionLink } from "../subscriptions.js";

/** With more than this, those that did not get the event are folded away. */
const MOST_UNFOLDED = 10;

/** @type {(namespace: string, fates: Fate[]) => Child} */
function list(namespace, fates) {
  const items = fates.map(({ namespace: ns, subscription, delivery, customer, endpoint, explanation, errors = [] }) => {
    const link = delivery && [" ", h("a", { href: href("delivery", { ns, id: delivery.id }) }, `#${delivery.id}`)];
    const who = h(
      "div",
      {},
      ns !== namespace && `${ns}/`,
      subscriptionLink(ns, subscription),
      delivery?.channel && ` ${delivery.channel}`,
      customer && [" ", customerLink(ns, subscription, customer)],
      endpoint && h("span.faint", {}, ` endpoint ${endpoint}`),
    );
    const unsaid = errors.map((error) => !explanation.includes(error) && notice("warn", sentence(error)));
    return h(
      "li",
      {},
      badge(delivery?.status ?? "unsent"),
      h("div", {}, who, h("div.faint", {}, sentence(explanation), link), unsaid),
    );
  });
  return h("ul.fates", {}, items);
}

/** @type {(namespace: string, fates: Fate[]) => Child} */
function whoGotIt(namespace, fates) {
  if (!fates.length)
    return h(
      "p",
      {},
      "This namespace has no subscriptions of its own, and you may see no delivery of the event elsewhere.",
    );
  const [got, others] = [fates.filter((fate) => fate.delivery), fates.filter((fate) => !fate.delivery)];
  if (others.length <= MOST_UNFOLDED) return list(namespace, [...got, ...others]);
  return [
    list(namespace, got),
    h("details", {}, h("summary", {}, `Why ${number(others.length)} did not get it`), list(namespace, others)),
  ];
}

/** @type {(visit: Visit) => Page<Explanation>} */
export function eventPage(visit) {
  const { namespace, query } = visit;
  return {
    title: "Event",
    every: 3000,
    load() {
      need(visit, "list events", "list deliveries");
      return getWithEvents(namespace, "explain", { id: query.id, source: query.source });
    },
    view: ({ events }) =>
      events.map(({ event, published_at, subscriptions }) => [
        heading(
          event.attributes.type,
          [
            "Published ",
            when(published_at),
            events.length > 1 && ` · ${counted(events.length, "source")} have used this id`,
          ],
          h(
            "a.button",
            { href: href("preview", { ns: namespace, event: event.attributes.id, source: event.attributes.source }) },
            "Preview",
          ),
        ),
        h("div.columns", {}, card("Who got it", whoGotIt(namespace, subscriptions)), card("Event", eventView(event))),
      ]),
  };
}
