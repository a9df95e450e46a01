// Every subscription and source that the user may see, worst first.

import { get, need } from "../api.js";
import { h } from "../dom.js";
import { age, counted, number } from "../format.js";
import { askForNamespace } from "../frame.js";
import { lookOf } from "../looks.js";
import { badge, button, dash, empty, filters, heading, line, notice, pager, table, tabs } from "../parts.js";
import { QUIET_HOUR, sparkline } from "../plot.js";
import { href } from "../route.js";
import { causeOf, isWell, stateOf, worstFirst } from "../states.js";
import { kindOf, nameOf, scopeNote, subscriptionLink } from "../subscriptions.js";
import { sourcesSection, sourcesSummary } from "./sources.js";

/** As many as one request for activity may name. */
const PAGE = 100;
/** Names are in the query string, and proxies refuse one of more than 8 KiB. */
const LONGEST_QUERY = 6000;

/** @typedef {Overview & { matching: SubscriptionRow[], shown: SubscriptionRow[], offset: number, hours: Map<string, Hour> }} Data */

/** @type {(row: { namespace: string, subscription: string }) => string} */
function keyOf(row) {
  return `${row.namespace}/${row.subscription}`;
}

/** @type {(scope: string, rows: SubscriptionRow[]) => Promise<Activity["rows"]>} */
async function activityOf(scope, rows) {
  const subscriptions = rows.map((row) => (scope ? row.subscription : keyOf(row))).join(",");
  if (subscriptions.length > LONGEST_QUERY) {
    const half = Math.ceil(rows.length / 2);
    return [...(await activityOf(scope, rows.slice(0, half))), ...(await activityOf(scope, rows.slice(half)))];
  }
  return rows.length ? /** @type {Activity} */ (await get(scope, "activity", { subscriptions })).rows : [];
}

/** @type {(visit: Visit) => Promise<Data>} */
async function load(visit) {
  if (visit.namespace) need(visit, "list deliveries");
  const scopes = visit.rights.includes("list deliveries") ? [visit.namespace] : visit.access.namespaces;
  /** @type {Overview[]} */
  const parts = await Promise.all(scopes.map((scope) => get(scope, "subscriptions")));
  const rows = parts.flatMap((part) => part.rows).sort(worstFirst);

  const { q = "", state } = visit.query;
  const matching = rows.filter(
    (row) =>
      `${visit.namespace && !q.includes("/") ? "" : row.namespace}/${nameOf(row.subscription)}`.includes(
        q.toLowerCase(),
      ) &&
      (!state || stateOf(row) === state),
  );
  const wanted = Number(visit.query.offset);
  const offset = wanted > 0 && wanted < matching.length ? wanted : 0;
  const shown = matching.slice(offset, offset + PAGE);
  const activity = await Promise.all(
    scopes.map((scope) =>
      activityOf(
        scope,
        shown.filter((row) => !scope || row.namespace === scope),
      ),
    ),
  );
  const hours = new Map(activity.flat().map((row) => [keyOf(row), row]));
  const unrouted = parts.reduce((total, part) => total + part.unrouted, 0);
  const sources = parts.flatMap((part) => part.sources);
  return { rows, sources, matching, shown, offset, hours, unrouted, dispatchers: parts[0]?.dispatchers };
}

/** @type {(row: SubscriptionRow, status: "pending" | "failed") => Child} */
function backlog(row, status) {
  const address = href("deliveries", { ns: row.namespace, subscription: row.subscription, status });
  return row[status] ? h("a", { href: address }, number(row[status])) : h("span.faint", {}, 0);
}

/** @type {(data: Data) => Child} */
function list({ shown, hours }) {
  return table(shown, keyOf, [
    {
      name: "Subscription",
      kind: "wide",
      cell: (row) => [
        h("div.line.name", {}, subscriptionLink(row.namespace, row.subscription)),
        line(`${row.namespace} · ${kindOf(row.subscription)}`, ".faint"),
      ],
    },
    {
      name: "State",
      kind: "widest",
      cell: (row) => [badge(stateOf(row)), !isWell(row) && line(causeOf(row), ".faint")],
    },
    { name: "Pending", kind: "number", cell: (row) => backlog(row, "pending") },
    { name: "Oldest", kind: "number", cell: (row) => (row.oldest_pending_at ? age(row.oldest_pending_at) : dash()) },
    { name: "Failed", kind: "number", cell: (row) => backlog(row, "failed") },
    { name: "Delivered", kind: "number", cell: (row) => number(row.delivered) },
    { name: "Last hour", kind: "picture", cell: (row) => sparkline(hours.get(keyOf(row)) ?? QUIET_HOUR) },
  ]);
}

/** @type {(visit: Visit) => Child} */
function nothing(visit) {
  if (visit.rights.includes("list deliveries")) {
    const preview = h("a", { href: href("preview", { ns: visit.namespace }) }, "Draft one in the preview");
    return empty(
      "No subscriptions yet",
      [preview, ", then apply it. It shows here within seconds."],
      "kubectl apply -f subscription.yaml",
    );
  }
  const why = "No namespace was found in which you may list deliveries. Ask for that right, or name one. ";
  return empty("Nothing to show you", [why, button("Open a namespace", () => askForNamespace(""))]);
}

/** @type {(rows: SubscriptionRow[], isInDoubt: boolean) => string} */
function summary(rows, isInDoubt) {
  const [all, troubled] = [counted(rows.length, "subscription"), rows.filter((row) => row.needs_attention).length];
  const retrying = rows.filter((row) => !isWell(row)).length;
  if (troubled) return `${number(troubled)} of ${all} ${troubled === 1 ? "needs" : "need"} a look`;
  if (retrying) return `${all}, ${number(retrying)} retrying`;
  return isInDoubt ? all : `${all}, and nothing is wrong`;
}

/** @type {(visit: Visit, data: Data) => Child} */
function view(visit, data) {
  const { rows, sources, matching, shown, offset, dispatchers, unrouted } = data;
  const [aboutSources, inbound] = sources.length ? [` · ${sourcesSummary(sources)}`, sourcesSection(sources)] : [];
  if (!rows.length) {
    return [heading("Overview", ["No subscriptions", aboutSources, scopeNote(visit)]), nothing(visit), inbound];
  }
  const states = [...Map.groupBy(rows, stateOf)].map(([value, group]) => ({
    value,
    label: lookOf(value).label,
    count: group.length,
  }));
  return [
    heading("Overview", [
      summary(rows, visit.isStale || !dispatchers || sources.some((row) => row.needs_attention)),
      aboutSources,
      ` · ${counted(dispatchers, "dispatcher")}`,
      unrouted > 0 && ` · ${counted(unrouted, "event")} to route`,
      scopeNote(visit),
    ]),
    h(
      "div",
      {},
      !dispatchers &&
        notice(
          "bad",
          "No dispatcher is at work, so nothing is sent and these states are old. Check the dispatchers' pods and logs.",
        ),
    ),
    h(
      "div.toolbar",
      {},
      tabs(visit, "state", [{ value: "", label: "All", count: rows.length }, ...states]),
      filters(visit, [["q", "Name", "billing"]]),
    ),
    shown.length
      ? list(data)
      : empty("No subscription matches", h("a", { href: href("", { ns: visit.namespace }) }, "Show them all")),
    matching.length > PAGE && pager(visit, { offset, size: PAGE, total: matching.length }, shown.length),
    inbound,
  ];
}

/** @type {(visit: Visit) => Page<Data>} */
export function overviewPage(visit) {
  return { title: "Overview", every: 2000, load: () => load(visit), view: (data) => view(visit, data) };
}
