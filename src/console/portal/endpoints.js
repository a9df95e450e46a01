// The list of a customer's endpoints.

import { h } from "../dom.js";
import { number } from "../format.js";
import { heading, line, table, when } from "../parts.js";
import { href } from "../route.js";
import { get } from "./api.js";
import { eventsText, stateBadge } from "./states.js";

/** @type {(webhooks: Webhook[]) => Element} */
function list(webhooks) {
  return table(webhooks, (row) => row.id, [
    {
      name: "Endpoint",
      kind: "wide",
      cell: (row) => [
        h("div.line.name", {}, h("a", { href: href("endpoint", { id: row.id }), title: row.url }, row.url)),
        line([row.description, eventsText(row.events)].filter(Boolean).join(" · "), ".faint"),
      ],
    },
    { name: "State", kind: "widest", cell: (row) => [stateBadge(row), line(row.message, ".faint")] },
    { name: "Pending", kind: "number", cell: (row) => number(row.pending) },
    { name: "Failed", kind: "number", cell: (row) => number(row.failed) },
    { name: "Last sent", kind: "number", cell: (row) => when(row.last_delivery_at) },
  ]);
}

/** @type {(visit: PortalVisit) => Page<{ webhooks: Webhook[] }>} */
export function endpointsPage({ about, mayChange }) {
  const most = about.limits.max_endpoints;
  return {
    title: "Endpoints",
    every: 3000,
    load: () => get("/webhooks"),
    view({ webhooks }) {
      const isFull = webhooks.length >= most;
      const add = mayChange && !isFull && h("a.button.primary", { href: href("new") }, "Add endpoint");
      if (!webhooks.length) {
        const what =
          "An endpoint is a URL on your server. When something happens in your account, we send a request to it.";
        return [
          heading("Endpoints"),
          h("div.empty", {}, h("h2", {}, "No endpoints yet"), h("p", {}, what), h("div", {}, add)),
        ];
      }
      const limit = isFull && ` You can have at most ${number(most)}, so delete one to add another.`;
      return [
        heading("Endpoints", ["We send a request to each when one of its events happens.", limit], add),
        list(webhooks),
      ];
    },
  };
}
