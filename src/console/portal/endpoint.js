// One endpoint: how it is doing, its secret, and its deliveries.

import { h } from "../dom.js";
import { deliveries as countOf } from "../format.js";
import { lookOf } from "../looks.js";
import { badge, button, card, dash, empty, facts, heading, line, notice, pager, table, tabs, when } from "../parts.js";
import { amended, href } from "../route.js";
import { recover, remove, replay, sendTest, setActive } from "./actions.js";
import { get, pathOf } from "./api.js";
import { eventsText, explanation, nameOf, stateBadge, stateOf, TEST } from "./states.js";
import { verifying } from "./verify.js";

const PAGE = 20;

/** @type {(visit: PortalVisit, endpoint: Webhook) => Child} */
function actions(visit, endpoint) {
  return [
    button("Send a test", () => sendTest(visit, endpoint), endpoint.state === "Idle"),
    h("a.button", { href: href("edit", { id: endpoint.id }) }, "Edit"),
    button(endpoint.active ? "Pause" : "Resume", () => setActive(visit, endpoint, !endpoint.active), !endpoint.active),
    h("button.danger", { type: "button", onclick: () => remove(endpoint) }, "Delete"),
  ];
}

/** @type {(endpoint: Webhook) => Element} */
function settings({ events, collections, source, header_names, created_at, last_delivery_at, id }) {
  return card(
    "Settings",
    facts([
      ["Events", eventsText(events)],
      ["Collections", collections.join(", ")],
      ["Source", source],
      ["Extra headers", header_names.join(", ")],
      ["Last delivery", when(last_delivery_at)],
      ["Added", when(created_at)],
      ["Id", h("code", {}, id)],
    ]),
  );
}

/** @type {(visit: PortalVisit, endpoint: Webhook, page: WebhookDeliveries) => Child} */
function history(visit, endpoint, { deliveries, counts, total, offset }) {
  const all = Object.values(counts).reduce((sum, count) => sum + count, 0);
  if (!all)
    return empty(
      "No deliveries yet",
      "Each event that is sent to this endpoint shows here, with what your server answered.",
    );
  const statuses = ["failed", "pending", "delivered"].map((value) => ({
    value,
    label: lookOf(value).label,
    count: counts[value],
  }));
  const list = table(deliveries, (row) => row.id, [
    {
      name: "Event",
      kind: "wide",
      cell: (row) => [
        h("div.line.name", {}, h("a", { href: href("delivery", { id: endpoint.id, delivery: row.id }) }, nameOf(row))),
        row.type !== TEST && line(row.subject, ".faint"),
      ],
    },
    { name: "Status", kind: "status", cell: (row) => badge(row.status) },
    {
      name: "Last result",
      kind: "widest",
      cell: (row) => line(row.last_error) || (row.status_code ? `HTTP ${row.status_code}` : dash()),
    },
    { name: "Attempts", kind: "number", cell: (row) => row.attempts },
    { name: "Created", kind: "number", cell: (row) => when(row.created_at) },
  ]);
  return [
    tabs(visit, "status", [{ value: "", label: "All", count: all }, ...statuses]),
    deliveries.length
      ? [list, pager(visit, { offset, size: PAGE, total }, deliveries.length)]
      : empty("None here", h("a", { href: amended(visit, { status: null, offset: null }) }, "Show all deliveries")),
  ];
}

/** @type {(visit: PortalVisit) => Page<[Webhook, WebhookDeliveries]>} */
export function endpointPage(visit) {
  const { id, status, offset } = visit.query;
  const secretCard = verifying(visit);
  return {
    title: "Endpoint",
    every: 2000,
    load: async () => [await get(pathOf(id)), await get(`${pathOf(id)}/deliveries`, { status, offset, limit: PAGE })],
    view([endpoint, page]) {
      const repairs = visit.mayChange && [
        endpoint.failed > 0 &&
          button(`Recover ${countOf(endpoint.failed, "failed")}`, () => recover(visit, endpoint), true),
        button("Replay…", () => replay(visit, endpoint)),
      ];
      return [
        h("a.back", { href: href("") }, "← Endpoints"),
        heading(endpoint.url, endpoint.description, visit.mayChange && actions(visit, endpoint)),
        notice(lookOf(stateOf(endpoint)).tone, h("p", {}, stateBadge(endpoint), " ", explanation(endpoint))),
        h("div.columns", {}, secretCard(endpoint), settings(endpoint)),
        h(
          "section.later",
          {},
          h("div.toolbar", {}, h("h2", {}, "Deliveries"), h("div.actions", {}, repairs)),
          history(visit, endpoint, page),
        ),
      ];
    },
  };
}
