// One subscription: how it is doing, what to do about it, and what it declares.

import { mayAct, replay, requeueAll, resume, sendTest } from "../actions.js";
import { get, need, pathOf } from "../api.js";
import { h } from "../dom.js";
import { age, duration, json, number, sentence } from "../format.js";
import { lookOf } from "../looks.js";
import { badge, button, card, code, dash, facts, heading, notice, prose, when } from "../parts.js";
import { plot, QUIET_HOUR, sum } from "../plot.js";
import { href } from "../route.js";
import { advice, causeOf, stateOf } from "../states.js";
import { aboutHidden, kindOf, nameOf } from "../subscriptions.js";

/** The fields of a spec that choose events. The others are its policy. */
const FILTERS = ["matches", "fromNamespaces", "routes", "dampen", "customerFrom"];

/** @type {(visit: Visit, row: SubscriptionDetail) => Child} */
function actions(visit, row) {
  if (!mayAct(visit) || row.state === "Held") return [];
  const isResumable =
    !row.suspended_by_spec &&
    Boolean(row.portal?.failing || ["Suspended", "Retrying", "CircuitOpen"].includes(row.state));
  return [
    !row.deleted && !row.portal && button("Send a test", () => sendTest(row, visit.reload)),
    !row.deleted && button("Replay…", () => replay(row, visit.reload)),
    isResumable && button("Resume", () => resume(row, visit.reload), row.state === "Suspended"),
    row.failed > 0 && button("Requeue all failed", () => requeueAll(row, visit.reload), row.state !== "Suspended"),
  ];
}

/** @type {(row: SubscriptionDetail) => Child} */
function diagnosis(row) {
  const state = stateOf(row);
  const remarks = [
    state !== "NotReady" &&
      row.not_ready !== row.cause &&
      row.not_ready &&
      `The resource is not ready: ${row.not_ready}`,
    state === "Degraded" && row.state === "Retrying" && row.cause,
    row.degraded?.message,
    row.deleted && !["Held", "Draining"].includes(state) && "The resource is deleted, and its backlog is draining",
    row.last_filter_error &&
      !row.degraded?.message.includes(row.last_filter_error) &&
      `An earlier error of a filter: ${row.last_filter_error}`,
    row.declared?.hint,
  ];
  return notice(
    lookOf(state).tone,
    h("p", {}, badge(state), " ", sentence(causeOf(row)), " ", h("b", {}, prose(advice(row)))),
    remarks.map((remark) => remark && h("p", {}, prose(sentence(remark)))),
  );
}

/** @type {(row: SubscriptionDetail) => Child} */
function figures(row) {
  /** @type {(status: "pending" | "failed" | "delivered") => Child} */
  const count = (status) =>
    h(
      "a",
      { href: href("deliveries", { ns: row.namespace, subscription: row.subscription, status }) },
      number(row[status]),
    );
  const portal = { ns: row.namespace, portal: nameOf(row.subscription) };
  const all = {
    ...(row.portal && {
      Customers: h("a", { href: href("customers", portal) }, number(row.portal.customers)),
      Endpoints: number(row.portal.endpoints),
      Failing: h("a", { href: href("customers", { ...portal, failing: "true" }) }, number(row.portal.failing)),
    }),
    Pending: count("pending"),
    "Oldest pending": row.oldest_pending_at ? age(row.oldest_pending_at) : dash(),
    Failed: count("failed"),
    Delivered: count("delivered"),
    "Last delivery": when(row.last_delivery_at),
  };
  return h(
    "div.card.figures",
    {},
    Object.entries(all).map(([name, value]) => h("div", {}, h("div.faint", {}, name), h("div.figure", {}, value))),
  );
}

/** @type {(activity: Activity) => Child} */
function plots({ start, rows }) {
  const { succeeded, failed, total_ms, slowest_ms } = rows[0] ?? QUIET_HOUR;
  const attempts = succeeded.map((count, minute) => count + failed[minute]);
  const mean = total_ms.map((total, minute) => total / (attempts[minute] || 1));
  const latency = [
    { name: "at slowest", style: "pale", values: slowest_ms },
    { name: "on average", style: "accent", values: mean },
  ];
  return h(
    "div.plots",
    {},
    plot({
      title: "Throughput",
      summary: `${number(sum(succeeded))} delivered`,
      start,
      unit: number,
      series: [{ name: "a minute", style: "good", values: succeeded }],
    }),
    plot({
      title: "Failures",
      summary: `${number(sum(failed))} of ${number(sum(attempts))} attempts`,
      start,
      unit: number,
      series: [{ name: "a minute", style: "bad", values: failed }],
    }),
    plot({
      title: "Latency",
      summary: sum(attempts) ? `${duration(sum(total_ms) / sum(attempts))} on average` : "",
      start,
      unit: duration,
      series: latency,
    }),
  );
}

/**
 * A part of a spec as paths and values, such as `retry.maxAttempts` and `8`.
 * @type {(path: string, value: unknown) => [string, Child][]}
 */
function flattened(path, value) {
  if (Array.isArray(value)) {
    const isList = value.every((item) => typeof item !== "object");
    return isList
      ? flattened(path, value.join(", "))
      : value.flatMap((item, index) => flattened(`${path}[${index}]`, item));
  }
  if (Object(value).name === "HIDDEN" && /secretRef$/i.test(path)) {
    return [
      [
        path.replace("SecretRef", "").replace("secretRef", "value"),
        h("span.faint", {}, "hidden, since it may be a credential"),
      ],
    ];
  }
  const text = typeof value === "string" ? value : json(value);
  if (value && text.startsWith("{") && typeof value === "object")
    return Object.entries(value).flatMap(([name, inner]) => flattened(`${path}.${name}`, inner));
  return [[path, text && h("code", {}, text)]];
}

/** @type {(row: SubscriptionDetail) => Child} */
function declaration({ declared, namespace, subscription, deleted }) {
  if (!declared) {
    const why = deleted
      ? "The resource is deleted."
      : "To see these you need the right to get the resource, and Kubernetes must answer.";
    return card("Filters and policy", h("p.faint", {}, why));
  }
  /** @type {(isFilter: boolean) => [string, Child][]} */
  const fields = (isFilter) =>
    Object.entries(declared.spec).flatMap(([name, value]) =>
      FILTERS.includes(name) === isFilter ? flattened(name, value) : [],
    );
  const preview = h("a", { href: href("preview", { ns: namespace, subscription }) }, "Try a change in the preview");
  return h(
    "div.columns",
    {},
    h(
      "div",
      {},
      card(
        "Filters",
        fields(true).length ? facts(fields(true)) : h("p", {}, "It takes every event of its namespace."),
        h("p", {}, preview),
      ),
      h("details.card", {}, h("summary", {}, "Manifest"), aboutHidden(declared.yaml), code(declared.yaml)),
    ),
    card("Policy", facts(fields(false))),
  );
}

/** @type {(visit: Visit) => Page<[SubscriptionDetail, Activity]>} */
export function subscriptionPage(visit) {
  const name = visit.query.name ?? "";
  return {
    title: nameOf(name),
    every: 2000,
    async load() {
      need(visit, "list deliveries");
      /** @type {SubscriptionDetail} */
      const row = await get(visit.namespace, pathOf(name));
      return [row, await get(visit.namespace, "activity", { subscriptions: row.subscription })];
    },
    view([row, activity]) {
      const about = [row.namespace, kindOf(row.subscription), row.declared?.endpoint ?? row.declared?.channels]
        .filter(Boolean)
        .join(" · ");
      return [
        heading(nameOf(row.subscription), about, [
          row.portal &&
            h(
              "a.button",
              { href: href("customers", { ns: row.namespace, portal: nameOf(row.subscription) }) },
              "Customers",
            ),
          actions(visit, row),
        ]),
        diagnosis(row),
        figures(row),
        plots(activity),
        declaration(row),
      ];
    },
  };
}
