// The overview's table of WebhookSources.

import { h } from "../dom.js";
import { age, counted, number } from "../format.js";
import { badge, dash, line, table } from "../parts.js";

/** @type {(sources: SourceRow[]) => string} */
export function sourcesSummary(sources) {
  const [all, troubled] = [counted(sources.length, "source"), sources.filter((row) => row.needs_attention).length];
  return troubled ? `${number(troubled)} of ${all} ${troubled === 1 ? "needs" : "need"} a look` : all;
}

/** @type {(sources: SourceRow[]) => Child} */
export function sourcesSection(sources) {
  const rows = sources.toSorted((a, b) => Number(b.needs_attention) - Number(a.needs_attention));
  const list = table(rows, (row) => row.path, [
    {
      name: "Source",
      kind: "wide",
      cell: (row) => [h("div.line.name", {}, row.name), line(`${row.provider} · ${row.url ?? row.path}`, ".faint")],
    },
    {
      name: "State",
      kind: "widest",
      cell: (row) => [badge(row.state), row.needs_attention && line(row.message, ".faint")],
    },
    { name: "Accepted", kind: "number", cell: (row) => number(row.accepted) },
    { name: "Refused", kind: "number", cell: (row) => number(row.refused) },
    {
      name: "Last accepted",
      kind: "number",
      cell: (row) => (row.last_accepted_at ? age(row.last_accepted_at) : dash()),
    },
  ]);
  return h("section.sources.later", {}, h("h2", {}, "Inbound webhooks"), list);
}
