// One customer of a portal: its endpoints and its tokens.

import { get, need } from "../api.js";
import { h } from "../dom.js";
import { number } from "../format.js";
import { badge, dash, empty, heading, line, table, when } from "../parts.js";
import { href } from "../route.js";
import { subscriptionLink } from "../subscriptions.js";

/** @type {(endpoints: EndpointHealth[]) => Child} */
function endpointTable(endpoints) {
  if (!endpoints.length)
    return empty("No endpoints", "The customer adds them on the portal's page, or through its API.");
  return table(endpoints, (row) => row.id, [
    {
      name: "Endpoint",
      kind: "wide",
      cell: (row) => [
        line(row.host ?? "?", ".name"),
        line([row.description, row.id].filter(Boolean).join(" · "), ".faint"),
      ],
    },
    { name: "State", kind: "widest", cell: (row) => [badge(row.state), line(row.cause, ".faint")] },
    { name: "Events", kind: "wide", cell: (row) => line(row.events.join(", ")) },
    { name: "Pending", kind: "number", cell: (row) => number(row.pending) },
    { name: "Failed", kind: "number", cell: (row) => number(row.failed) },
    { name: "Delivered", kind: "number", cell: (row) => number(row.delivered) },
    { name: "Last sent", kind: "number", cell: (row) => when(row.last_delivery_at) },
  ]);
}

/** @type {(tokens: TokenRow[]) => Child} */
function tokenTable(tokens) {
  if (!tokens.length) return h("p.faint", {}, "It has none that is valid now.");
  return table(tokens, (row) => row.id, [
    { name: "Id", kind: "wide", cell: (row) => line(row.id, ".mono") },
    { name: "User", kind: "wide", cell: (row) => line(row.user) || dash() },
    { name: "Rights", kind: "status", cell: (row) => (row.read_only ? "Read-only" : "Full") },
    { name: "Made", kind: "number", cell: (row) => when(row.created_at) },
    { name: "Expires", kind: "number", cell: (row) => (row.expires_at ? when(row.expires_at) : "never") },
  ]);
}

/** @type {(visit: Visit) => Page<CustomerRow & { tokens: TokenRow[] }>} */
export function customerPage(visit) {
  const [{ namespace }, { portal = "", id = "" }] = [visit, visit.query];
  const subscription = `WebhookPortal/${portal}`;
  return {
    title: id,
    every: 3000,
    load() {
      need(visit, "get customers");
      return get(namespace, `webhookportals/${encodeURIComponent(portal)}/customers/${encodeURIComponent(id)}`);
    },
    view: ({ created_at, endpoints, tokens }) => [
      heading(
        id,
        ["A customer of ", subscriptionLink(namespace, subscription), ", added ", when(created_at)],
        h("a.button", { href: href("deliveries", { ns: namespace, subscription, customer: id }) }, "Its deliveries"),
      ),
      endpointTable(endpoints),
      h("section.later", {}, h("h2", {}, "Tokens"), tokenTable(tokens)),
    ],
  };
}
