// Pieces that several pages use, in the console and in the portal.

import { toast } from "./dialog.js";
import { h, submitted } from "./dom.js";
import { dateAndTime, duration, number, relative, sentence } from "./format.js";
import { lookOf } from "./looks.js";
import { amended, go } from "./route.js";

/** More than this makes a browser slow to draw. */
const LONGEST_CODE = 100_000;

/** @type {(state: string, label?: string) => Element} */
export function badge(state, label = lookOf(state).label) {
  const { sign, tone } = lookOf(state);
  return h(`span.badge.${tone}`, {}, h("span.sign", { "aria-hidden": "true" }, sign), label);
}

/** @type {(time: string | null) => Child} */
export function when(time) {
  return time ? h("time", { datetime: time, title: dateAndTime(time) }, relative(time)) : dash();
}

/** @type {() => Element} */
export function dash() {
  return h("span.faint", {}, "–");
}

/**
 * Text in which `this` is code.
 * @type {(text: string) => Child}
 */
export function prose(text) {
  return text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? h("code", {}, part) : part));
}

/** @type {(title: Child, about?: Child, actions?: Child) => Element} */
export function heading(title, about, actions) {
  return h("div.heading", {}, h("div", {}, h("h1", {}, title), h("p.faint", {}, about)), h("div.actions", {}, actions));
}

/** @type {(title: Child, ...content: Child[]) => Element} */
export function card(title, ...content) {
  return h("section.card", {}, h("h2", {}, title), content);
}

/** @type {(tone: string, ...content: Child[]) => Element} */
export function notice(tone, ...content) {
  return h(`div.notice.${tone}`, {}, content);
}

/** @type {(title: string, whatNext: Child, command?: string) => Element} */
export function empty(title, whatNext, command) {
  return h("div.empty", {}, h("h2", {}, title), h("p", {}, whatNext), command && code(command));
}

/** @type {(label: Child, onclick: () => unknown, isPrimary?: boolean) => Element} */
export function button(label, onclick, isPrimary = false) {
  return h(isPrimary ? "button.primary" : "button", { type: "button", onclick }, label);
}

/** @type {(text: string) => Promise<void>} */
export async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    toast("Copied.");
  } catch {
    toast("The browser does not allow copying here. Select the text instead.");
  }
}

/** @type {(text: string) => Element} */
export function code(text) {
  const rest = text.length - LONGEST_CODE;
  const shown = h(
    "pre",
    { tabindex: 0 },
    text.slice(0, LONGEST_CODE),
    rest > 0 && `\n… and ${number(rest)} more characters, which Copy has`,
  );
  return h(
    "div.code",
    {},
    shown,
    button("Copy", () => copy(text)),
  );
}

/**
 * Names and values, without those that have none.
 * @type {(pairs: [string, Child][]) => Element}
 */
export function facts(pairs) {
  return h(
    "dl",
    {},
    pairs.map(([name, value]) => (value || value === 0) && [h("dt", {}, name), h("dd", {}, value)]),
  );
}

/** @typedef {{ name: string, head?: Child, kind?: string, sorted?: string }} Column */

/**
 * On a phone each row becomes a card, whose cells have their columns' names.
 * @type {<Row>(rows: Row[], keyOf: (row: Row) => string | number, columns: (Column & { cell: (row: Row) => Child })[]) => Element}
 */
export function table(rows, keyOf, columns) {
  const head = columns.map(({ name, head, kind, sorted }) =>
    h("th", { scope: "col", "data-key": name, class: kind, "aria-sort": sorted }, head ?? name),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      { "data-key": keyOf(row) },
      columns.map(({ name, kind, cell }) => h("td", { class: kind, "data-key": name, "data-name": name }, cell(row))),
    ),
  );
  return h(
    "div.table",
    { "data-key": "table" },
    h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)),
  );
}

/**
 * One line, cut short if need be.
 * @type {(text: string | null | undefined, style?: string) => Child}
 */
export function line(text, style = "") {
  return text && h(`div.line${style}`, { title: text.slice(0, 1000) }, text.slice(0, 300));
}

/**
 * Links that set one parameter of the address.
 * @type {(visit: Route, parameter: string, choices: { value: string, label: Child, count: number }[]) => Element}
 */
export function tabs(visit, parameter, choices) {
  const links = choices.map(({ value, label, count }) => {
    const isChosen = (visit.query[parameter] ?? "") === value;
    const attributes = {
      href: amended(visit, { [parameter]: value, offset: null }),
      "aria-current": isChosen && "true",
    };
    return h("a", attributes, label, " ", h("span.count", {}, number(count)));
  });
  return h("nav.tabs", { "aria-label": parameter }, links);
}

/**
 * A form whose fields are parameters of the address. Each is a name, a label and an example.
 * @type {(visit: Route, fields: [string, string, string][]) => Element}
 */
export function filters(visit, fields) {
  const onsubmit = submitted((values) => go(amended(visit, { ...values, offset: null, before: null, after: null })));
  const inputs = fields.map(([name, label, placeholder]) =>
    h(
      "label",
      {},
      label,
      h("input", { name, placeholder, value: visit.query[name] ?? "", autocomplete: "off", spellcheck: "false" }),
    ),
  );
  const cleared = amended(visit, {
    ...Object.fromEntries(fields.map(([name]) => [name, null])),
    offset: null,
    before: null,
    after: null,
  });
  const clear = fields.some(([name]) => visit.query[name]) && h("a.button", { href: cleared }, "Clear");
  return h(
    "form.filters",
    { role: "search", "data-key": "filters", onsubmit },
    inputs,
    h("button", {}, "Search"),
    clear,
  );
}

/** @type {(event: CloudEvent) => Child} */
export function eventView(event) {
  const { data_base64: binary, specversion: _, ...attributes } = event.attributes;
  const content = typeof binary === "string" ? binary : event.data;
  return [
    facts(Object.entries(attributes).map(([name, value]) => [name, h("code", {}, String(value))])),
    content ? [h("h3", {}, binary ? "Data, in base64" : "Data"), code(content)] : h("p.faint", {}, "It has no data."),
  ];
}

/**
 * The parameters of an address that name an event. The source tells apart events that have the same id.
 * @type {(event: CloudEvent) => EventReference}
 */
export function referenceTo({ attributes: { id, source } }) {
  return { id, source };
}

/** @type {(refusal: { message: string }) => Element} */
export function refusedSearch({ message }) {
  return empty("That search finds nothing", prose(sentence(message)));
}

/** @type {(visit: Route, page: { offset: number, size: number, total: number }, shown: number) => Element} */
export function pager(visit, { offset, size, total }, shown) {
  return h(
    "div.pager",
    {},
    h("span.faint", {}, `${number(offset + 1)}–${number(offset + shown)} of ${number(total)}`),
    offset > 0 && h("a.button", { href: amended(visit, { offset: Math.max(0, offset - size) || null }) }, "Previous"),
    offset + size < total && h("a.button", { href: amended(visit, { offset: offset + size }) }, "Next"),
  );
}

/** @type {(attempt: Attempt, index: number) => Child} */
function step({ started_at, duration_ms, status_code, error, reply }, index) {
  const details = [
    status_code ? `HTTP ${status_code}` : "no answer",
    duration(duration_ms),
    dateAndTime(started_at),
  ].join(" · ");
  return h(
    "li",
    {},
    h(
      "div",
      {},
      h("b", {}, `Attempt ${index + 1} `),
      badge(error ? "failed" : "delivered"),
      " ",
      h("span.faint", {}, details),
    ),
    error && h("p", {}, error),
    reply && h("pre", { tabindex: 0, "aria-label": "Start of the reply" }, reply),
  );
}

/** @type {(delivery: { created_at: string, history: Attempt[], waiting_for?: string | null }) => Child} */
export function timeline({ created_at, history, waiting_for }) {
  return h(
    "ol.timeline",
    {},
    h("li", {}, h("b", {}, "Queued "), h("span.faint", {}, dateAndTime(created_at))),
    history.map(step),
    waiting_for && h("li", {}, h("b", {}, "Waiting "), `for ${waiting_for}`),
  );
}
