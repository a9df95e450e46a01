// Deliveries, to search, sort and requeue.

import { mayAct, requeueSome } from "../actions.js";
import { get, need, orRefusal } from "../api.js";
import { h } from "../dom.js";
import { lookOf } from "../looks.js";
import {
  badge,
  button,
  dash,
  empty,
  filters,
  heading,
  line,
  pager,
  refusedSearch,
  table,
  tabs,
  when,
} from "../parts.js";
import { sum } from "../plot.js";
import { Problem } from "../request.js";
import { amended, href } from "../route.js";
import { customerLink, scopeNote, subscriptionLink } from "../subscriptions.js";

const PAGE = 50;
const STATUSES = ["failed", "pending", "in_progress", "delivered"];

/**
 * The parameters that choose which deliveries are listed.
 * @type {(visit: Visit) => Query}
 */
export function searchOf(visit) {
  const { status, subscription, customer, event_id, webhook_id, type, subject } = visit.query;
  return { status, subscription, customer, event_id, webhook_id, type, subject };
}

/**
 * A column whose head sorts by it.
 * @type {(visit: Visit, page: DeliveryPage, name: string, sort: string) => import("../parts.js").Column}
 */
function sortable(visit, page, name, sort) {
  const isSorted = page.sort === sort;
  const isDescending = isSorted && page.order === "desc";
  const arrow = isSorted && h("span", { "aria-hidden": "true" }, isDescending ? " ↓" : " ↑");
  const head = h(
    "a",
    { href: amended(visit, { sort, order: isDescending ? "asc" : "desc", offset: null }) },
    name,
    arrow,
  );
  return { name, head, sorted: isSorted ? `${page.order}ending` : undefined };
}

/** @type {(visit: Visit, failed: Delivery[], chosen: Map<number, Delivery>) => import("../parts.js").Column & { cell: (row: Delivery) => Child }} */
function ticks(visit, failed, chosen) {
  /** @type {(label: string, rows: Delivery[]) => Element} */
  function tick(label, rows) {
    const checked = rows.every(({ id }) => chosen.has(id));
    const onchange = () => {
      for (const row of rows) {
        if (checked) chosen.delete(row.id);
        else chosen.set(row.id, row);
      }
      visit.redraw();
    };
    return h("input", { type: "checkbox", "aria-label": label, checked, onchange });
  }
  const cell = (/** @type {Delivery} */ row) => row.status === "failed" && tick(`Select delivery ${row.id}`, [row]);
  return { name: "Select", kind: "tick", head: tick("Select all failed on this page", failed), cell };
}

/** @type {(visit: Visit, page: DeliveryPage, chosen: Map<number, Delivery>) => Child} */
function list(visit, page, chosen) {
  const failed = page.rows.filter(({ status }) => status === "failed");
  const by = sortable.bind(null, visit, page);
  return table(page.rows, (row) => row.id, [
    ...(mayAct(visit) && failed.length ? [ticks(visit, failed, chosen)] : []),
    {
      ...by("Delivery", "id"),
      kind: "short",
      cell: (row) => h("a", { href: href("delivery", { ns: row.namespace, id: row.id }) }, `#${row.id}`),
    },
    { ...by("Status", "status"), kind: "status", cell: (row) => badge(row.status) },
    { ...by("Type", "type"), kind: "wide", cell: (row) => line(row.type) || dash() },
    { ...by("Subject", "subject"), kind: "wide", cell: (row) => line(row.subject) || dash() },
    {
      name: "Subscription",
      kind: "wide",
      cell: (row) =>
        h(
          "div.line",
          {},
          !visit.namespace && `${row.namespace}/`,
          subscriptionLink(row.namespace, row.subscription),
          row.channel && ` ${row.channel}`,
          row.customer && [" ", customerLink(row.namespace, row.subscription, row.customer)],
        ),
    },
    { ...by("Attempts", "attempts"), kind: "number", cell: (row) => row.attempts },
    { name: "Last result", kind: "widest", cell: (row) => line(row.last_error) || row.status_code || dash() },
    { ...by("Created", "created_at"), kind: "number", cell: (row) => when(row.created_at) },
  ]);
}

/** @type {(visit: Visit, page: DeliveryPage) => Child} */
function nothing(visit, { counts, total }) {
  if (total) {
    const last = amended(visit, { offset: Math.floor((total - 1) / PAGE) * PAGE || null });
    return empty("The list has become shorter", h("a", { href: last }, "Go to its last page"));
  }
  const isFiltered = ["event_id", "webhook_id", "type", "subject", "subscription", "customer"].some(
    (name) => visit.query[name],
  );
  if (sum(Object.values(counts)))
    return empty(
      "None here",
      h("a", { href: amended(visit, { status: null, offset: null }) }, "Show those of every status"),
    );
  if (isFiltered)
    return empty(
      "No delivery matches",
      "A type or subject must match whole; use * for any text. Retention removes old deliveries.",
    );
  return empty("No deliveries yet", [
    "An event that a subscription matches makes one. ",
    h("a", { href: href("events", { ns: visit.namespace }) }, "See the events"),
  ]);
}

/** @type {(visit: Visit) => Page<DeliveryPage | Problem>} */
export function deliveriesPage(visit) {
  const { sort, order, offset } = visit.query;
  /**
   * The ticked rows. They stay ticked when newer rows push them off the page.
   * @type {Map<number, Delivery>}
   */
  const chosen = new Map();
  const requeue = () =>
    requeueSome([...chosen.values()], () => {
      chosen.clear();
      visit.reload();
    });
  return {
    title: "Deliveries",
    every: 2000,
    load() {
      need(visit, "list deliveries");
      const query = { ...searchOf(visit), sort, order, offset, limit: PAGE };
      return orRefusal(get(visit.namespace, "deliveries", query));
    },
    view(page) {
      const top = [
        heading("Deliveries", ["Each is one event on its way to one subscription or channel", scopeNote(visit)]),
        filters(visit, [
          ["event_id", "Event id", ""],
          ["webhook_id", "webhook-id", "msg_…"],
          ["type", "Type", "order.*"],
          ["subject", "Subject", "orders/7"],
          ["subscription", "Subscription", "billing"],
          ["customer", "Customer", ""],
        ]),
      ];
      if (page instanceof Problem) return [top, refusedSearch(page)];
      for (const row of page.rows) if (row.status !== "failed") chosen.delete(row.id);
      const statuses = STATUSES.map((value) => ({ value, label: lookOf(value).label, count: page.counts[value] }));
      return [
        top,
        tabs(visit, "status", [{ value: "", label: "All", count: sum(Object.values(page.counts)) }, ...statuses]),
        page.rows.length
          ? [list(visit, page, chosen), pager(visit, { ...page, size: PAGE }, page.rows.length)]
          : nothing(visit, page),
        chosen.size > 0 &&
          h("div.selection", { "data-key": "selection" }, button(`Requeue ${chosen.size} selected`, requeue, true)),
      ];
    },
  };
}
