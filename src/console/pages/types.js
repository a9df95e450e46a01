// The catalogue of event types.

import { get, need } from "../api.js";
import { h } from "../dom.js";
import { json, sentence } from "../format.js";
import { code, empty, filters, heading, notice, when } from "../parts.js";
import { href } from "../route.js";

/** @type {(namespace: string, row: EventType) => Child} */
function entry(namespace, row) {
  const declared = row.name ? ["Declared", row.version !== null && `, version ${row.version}`] : "Not declared";
  const seen = row.last_seen_at ? ["last seen ", when(row.last_seen_at)] : "not seen";
  const summary = h(
    "summary",
    {},
    h("code", {}, row.type),
    h("span.faint", {}, declared, " · ", seen),
    row.not_ready && h("span.badge.warn", {}, "! Not ready"),
    row.last_mismatch && h("span.badge.warn", {}, "! Mismatch"),
  );
  const links = [
    h(
      "a.button",
      { href: href("events", { ns: namespace, types: row.type.replace(/[*?[\]{},\\]/g, "\\$&") }) },
      "Its events",
    ),
    h("a.button", { href: href("preview", { ns: namespace, type: row.type }) }, "Preview"),
  ];
  const parts = Object.entries({ Schema: row.schema, Example: row.example }).filter(([, value]) => value !== null);
  return h(
    "details.card.type",
    { "data-key": row.type },
    summary,
    row.not_ready && notice("warn", `The EventType ${row.name} is not ready: ${sentence(row.not_ready)}`),
    h("p", {}, row.name ? row.description : "An EventType would give it a description, a schema and an example."),
    row.on_invalid && h("p.faint", {}, `onInvalid: ${row.on_invalid}`),
    row.last_mismatch &&
      notice("warn", "Data did not fit the schema ", when(row.last_mismatch_at), `: ${sentence(row.last_mismatch)}`),
    h(
      "div.columns",
      {},
      parts.map(([name, value]) => h("div", {}, h("h3", {}, name), code(json(value)))),
    ),
    h("div.actions", {}, links),
  );
}

/** @type {(visit: Visit) => Page<{ rows: EventType[] }>} */
export function typesPage(visit) {
  return {
    title: "Event types",
    every: 10_000,
    load() {
      need(visit, "list events");
      return get(visit.namespace, "event-types");
    },
    view({ rows }) {
      const top = heading(
        "Event types",
        `Those that an EventType declares in ${visit.namespace}, and those that were seen`,
      );
      if (!rows.length)
        return [
          top,
          empty("No event types yet", "Publish an event, or apply an EventType.", "kubectl explain eventtypes.spec"),
        ];
      const matching = rows.filter((row) => row.type.toLowerCase().includes((visit.query.q ?? "").toLowerCase()));
      const entries = matching.map((row) => entry(visit.namespace, row));
      return [
        top,
        filters(visit, [["q", "Type", "order"]]),
        entries.length ? entries : empty("No type matches", "Search for a shorter part of its name."),
      ];
    },
  };
}
