// The journal, whose first page follows new events.

import { get, need } from "../api.js";
import { h } from "../dom.js";
import { json } from "../format.js";
import { button, dash, empty, filters, heading, line, table, when } from "../parts.js";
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
        h("div.line.name", {}, h("a", { href: href("event", { ns: namespace, id: event.id }) }, event.type)),
    },
    { name: "Subject", kind: "wide", cell: ({ event }) => line(event.subject) || dash() },
    { name: "Source", kind: "wide", cell: ({ event }) => line(event.source) },
    { name: "Data", kind: "widest", cell: ({ event }) => line(json(event.data, 0), ".mono") || dash() },
    { name: "Occurred", kind: "number", cell: ({ event }) => when(event.time) },
  ]);
}

/** @type {(visit: Visit) => Page<EventPage>} */
export function eventsPage(visit) {
  const { types, subject, source, before } = visit.query;
  return {
    title: "Events",
    every: before ? undefined : 1000,
    load() {
      need(visit, "list events");
      return get(visit.namespace, "events", { types, subject, source, before_seq: before });
    },
    view(page) {
      const pause = () => go(amended(visit, { before: page.rows[0].seq + 1 }));
      const tail = before
        ? button("Follow live", () => go(amended(visit, { before: null })))
        : [
            h("span.badge.good", {}, h("span.sign", { "aria-hidden": "true" }, "●"), "Live"),
            page.rows.length > 0 && button("Pause", pause),
          ];
      return [
        heading("Events", "Newest first. Open one to see who got it, and why others did not", tail),
        filters(visit, [
          ["types", "Types", "order.*,refund.*"],
          ["subject", "Subject", "orders/*"],
          ["source", "Source", "/shop"],
        ]),
        page.rows.length ? list(visit, page) : nothing(visit, page),
        page.next_before_seq !== null &&
          h("div.pager", {}, h("a.button", { href: amended(visit, { before: page.next_before_seq }) }, "Older")),
      ];
    },
  };
}
