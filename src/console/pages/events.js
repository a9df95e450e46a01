// The journal, whose first page follows new events.

import { getWithEvents, need, orRefusal } from "../api.js";
import { h } from "../dom.js";
import { button, dash, empty, filters, heading, line, referenceTo, refusedSearch, table, when } from "../parts.js";
import { Problem } from "../request.js";
import { amended, go, href } from "../route.js";

/** @type {(visit: Visit, page: EventPage) => Child} */
function nothing({ query, namespace }, page) {
  if (page.next_before_seq) return empty("None among the last 20,000", "Choose Older to search on.");
  if (query.types || query.subject || query.source || query.before)
    return empty("No event matches", "These are globs, in which * stands for any text.");
  return empty(
    "No events yet",
    "Publish one, and it shows here as soon as it is committed.",
    `SELECT outbox.publish('${namespace}', 'order.created', '{"id": 7}');`,
  );
}

/** @type {(visit: Visit, page: EventPage) => Child} */
function list({ namespace }, { rows }) {
  return table(rows, (row) => row.seq, [
    {
      name: "Type",
      kind: "wide",
      cell: ({ event }) =>
        h(
          "div.line.name",
          {},
          h("a", { href: href("event", { ns: namespace, ...referenceTo(event) }) }, event.attributes.type),
        ),
    },
    { name: "Subject", kind: "wide", cell: ({ event }) => line(event.attributes.subject) || dash() },
    { name: "Source", kind: "wide", cell: ({ event }) => line(event.attributes.source) },
    { name: "Data", kind: "widest", cell: ({ event }) => line(event.data, ".mono") || dash() },
    { name: "Occurred", kind: "number", cell: ({ event }) => when(event.attributes.time) },
  ]);
}

/** @type {(visit: Visit) => Page<EventPage | Problem>} */
export function eventsPage(visit) {
  const { types, subject, source, before } = visit.query;
  return {
    title: "Events",
    every: before ? undefined : 1000,
    load() {
      need(visit, "list events");
      return orRefusal(getWithEvents(visit.namespace, "events", { types, subject, source, before_seq: before }));
    },
    view(page) {
      const about = `Those of ${visit.namespace}, newest first. Open one to see who got it, and why others did not`;
      const form = filters(visit, [
        ["types", "Types", "order.*,refund.*"],
        ["subject", "Subject", "orders/*"],
        ["source", "Source", "/shop"],
      ]);
      if (page instanceof Problem) return [heading("Events", about), form, refusedSearch(page)];
      const pause = () => go(amended(visit, { before: page.rows[0].seq + 1 }));
      const [style, sign, label] = visit.isStale ? ["warn", "○", "Not updating"] : ["good", "●", "Live"];
      const tail = before
        ? button("Follow live", () => go(amended(visit, { before: null })))
        : [
            h(`span.badge.${style}`, {}, h("span.sign", { "aria-hidden": "true" }, sign), label),
            page.rows.length > 0 && button("Pause", pause),
          ];
      return [
        heading("Events", about, tail),
        form,
        page.rows.length ? list(visit, page) : nothing(visit, page),
        page.next_before_seq !== null &&
          h("div.pager", {}, h("a.button", { href: amended(visit, { before: page.next_before_seq }) }, "Older")),
      ];
    },
  };
}
