// Stands in for the deliveries of all namespaces, for a user who may list them only in some.

import { get } from "../api.js";
import { h } from "../dom.js";
import { number } from "../format.js";
import { dash, heading, notice, table } from "../parts.js";
import { amended } from "../route.js";
import { searchOf } from "./deliveries.js";

/** @typedef {{ namespace: string, total: number | undefined }} Row */

/** @type {(visit: Visit) => Page<Row[]>} */
export function chooseNamespacePage(visit) {
  /** @type {(namespace: string) => Promise<Row>} */
  async function count(namespace) {
    const query = { ...searchOf(visit), limit: 1 };
    /** @type {DeliveryPage | undefined} */
    const page = await get(namespace, "deliveries", query).catch(() => undefined);
    return { namespace, total: page?.total };
  }
  return {
    title: "Deliveries",
    load: () => Promise.all(visit.access.namespaces.map(count)),
    view: (rows) => [
      heading("Deliveries"),
      notice("warn", "This link is for all namespaces, and you may list deliveries only in these. Choose one."),
      table(rows, (row) => row.namespace, [
        {
          name: "Namespace",
          kind: "wide",
          cell: ({ namespace }) => h("a", { href: amended(visit, { ns: namespace, offset: null }) }, namespace),
        },
        {
          name: "Deliveries that match",
          kind: "number",
          cell: ({ total }) => (total === undefined ? dash() : number(total)),
        },
      ]),
    ],
  };
}
