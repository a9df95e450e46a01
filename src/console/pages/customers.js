// A portal's customers, with the health of their endpoints.

import { get, need } from "../api.js";
import { h } from "../dom.js";
import { number } from "../format.js";
import { ORDER } from "../looks.js";
import { badge, dash, empty, filters, heading, line, table } from "../parts.js";
import { sum } from "../plot.js";
import { amended } from "../route.js";
import { customerLink, subscriptionLink } from "../subscriptions.js";

/** @type {(customer: CustomerRow) => Child} */
function worst({ endpoints }) {
  const [first] = endpoints.toSorted((a, b) => ORDER.indexOf(a.state) - ORDER.indexOf(b.state));
  return first
    ? [badge(first.state), !["Healthy", "Idle", "Paused"].includes(first.state) && line(first.cause, ".faint")]
    : dash();
}

/** @type {(visit: Visit) => Page<CustomerPage>} */
export function customersPage(visit) {
  const { portal = "", search, failing, after } = visit.query;
  const [{ namespace }, reference] = [visit, `WebhookPortal/${portal}`];
  /** @type {(name: string, count: "pending" | "failed" | "delivered") => import("../parts.js").Column & { cell: (row: CustomerRow) => Child }} */
  const total = (name, count) => ({
    name,
    kind: "number",
    cell: (row) => number(sum(row.endpoints.map((it) => it[count]))),
  });
  return {
    title: "Customers",
    every: 5000,
    load() {
      need(visit, "list customers");
      return get(namespace, `webhookportals/${encodeURIComponent(portal)}/customers`, { search, failing, after });
    },
    view({ rows, next_after }) {
      /** @type {(label: string, value: string | null) => Element} */
      const tab = (label, value) =>
        h(
          "a",
          {
            href: amended(visit, { failing: value, after: null }),
            "aria-current": (failing ?? null) === value && "true",
          },
          label,
        );
      const list = table(rows, (row) => row.id, [
        {
          name: "Customer",
          kind: "wide",
          cell: (row) => h("div.line.name", {}, customerLink(namespace, reference, row.id)),
        },
        { name: "Worst endpoint", kind: "widest", cell: worst },
        { name: "Endpoints", kind: "number", cell: (row) => row.endpoints.length },
        total("Pending", "pending"),
        total("Failed", "failed"),
        total("Delivered", "delivered"),
      ]);
      const none =
        search || failing || after
          ? empty(
              "No customer matches",
              h("a", { href: amended(visit, { search: null, failing: null, after: null }) }, "Show all"),
            )
          : empty(
              "No customers yet",
              "A customer is added with its first token.",
              `outboxd customers token -n ${namespace} --portal ${portal} CUSTOMER`,
            );
      return [
        heading("Customers", ["Of the portal ", subscriptionLink(namespace, reference)]),
        h(
          "div.toolbar",
          {},
          h("nav.tabs", { "aria-label": "Health" }, tab("All", null), tab("Failing", "true")),
          filters(visit, [["search", "Id", "acme"]]),
        ),
        rows.length ? list : none,
        h(
          "div.pager",
          {},
          after && h("a.button", { href: amended(visit, { after: null }) }, "First page"),
          next_after && h("a.button", { href: amended(visit, { after: next_after }) }, "Next"),
        ),
      ];
    },
  };
}
