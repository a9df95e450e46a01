// The form that adds or edits an endpoint.

import { toast } from "../dialog.js";
import { h, submitted, valueFrom } from "../dom.js";
import { json, sentence } from "../format.js";
import { heading, notice } from "../parts.js";
import { asProblem, Problem } from "../request.js";
import { go, href } from "../route.js";
import { get, pathOf, send } from "./api.js";
import { matches, SEARCH_FROM } from "./catalogue.js";

/** @typedef {{ takesAll: boolean, chosen: Set<string>, search: string, replacesHeaders: boolean, isBusy: boolean, error: string }} FormState */

/** @type {(pattern: string, type: string) => boolean} */
function covers(pattern, type) {
  return pattern !== type && pattern.endsWith("*") && type.startsWith(pattern.slice(0, -1));
}

/** @type {(input: import("../dom.js").Attributes, label: Child, hint?: Child) => Element} */
function choice(input, label, hint) {
  return h("label.choice", {}, h("input", input), h("span", {}, label), hint && h("span.hint", {}, hint));
}

/**
 * The catalogue's types, the prefixes that are offered, and whatever else the endpoint asks for. A prefix sorts before its types.
 * @type {(visit: PortalVisit, types: OfferedType[], asked: string[]) => OfferedType[]}
 */
function choicesOf({ about }, types, asked) {
  const others = new Set(
    [...about.events, ...asked].filter((name) => name !== "*" && !types.some(({ type }) => type === name)),
  );
  const described = [...others].map((type) => {
    const description = type.endsWith("*")
      ? `Every ${type.slice(0, -2)} event, including types that are added later`
      : null;
    return { type, description, example: null, schema: null };
  });
  return [...types, ...described].sort((a, b) => (a.type < b.type ? -1 : 1));
}

/** @type {(visit: PortalVisit, state: FormState, choices: OfferedType[]) => Element} */
function picker(visit, state, choices) {
  /** @type {(offered: OfferedType) => Element} */
  function item({ type, description, example }) {
    const isCovered = [...state.chosen].some((pattern) => covers(pattern, type));
    const onchange = () => {
      if (!state.chosen.delete(type)) state.chosen.add(type);
      visit.redraw();
    };
    return h(
      choices.some((other) => covers(other.type, type)) ? "div.member" : "div",
      { "data-key": type },
      choice(
        { type: "checkbox", value: type, checked: isCovered || state.chosen.has(type), disabled: isCovered, onchange },
        h("code", {}, type),
        description,
      ),
      example !== null && h("details", {}, h("summary", {}, "Example"), h("pre", { tabindex: 0 }, json(example))),
    );
  }
  const oninput = (/** @type {Event} */ event) => {
    state.search = valueFrom(event);
    visit.redraw();
  };
  const shown = choices.filter((offered) => matches(offered, state.search));
  return h(
    "div.picker",
    {},
    choices.length >= SEARCH_FROM &&
      h("input", { type: "search", "aria-label": "Search event types", placeholder: "Search", oninput }),
    shown.length ? shown.map(item) : h("p.faint", {}, "No event type matches."),
  );
}

/** @type {(visit: PortalVisit, state: FormState, choices: OfferedType[]) => Element} */
function eventsField(visit, state, choices) {
  /** @type {(takesAll: boolean) => import("../dom.js").Attributes} */
  const radio = (takesAll) => ({
    type: "radio",
    name: "scope",
    value: takesAll ? "all" : "some",
    checked: state.takesAll === takesAll,
    onchange() {
      state.takesAll = takesAll;
      visit.redraw();
    },
  });
  return h(
    "fieldset",
    {},
    h("legend", {}, h("b", {}, "Events to send")),
    choice(radio(true), "All events", "Including types that are added later"),
    choices.length > 0 && choice(radio(false), "Only those that I choose"),
    !state.takesAll && picker(visit, state, choices),
  );
}

/** @type {(visit: PortalVisit, state: FormState, names: string[]) => Element} */
function headersField(visit, state, names) {
  const onchange = () => {
    state.replacesHeaders = !state.replacesHeaders;
    visit.redraw();
  };
  const text = h("textarea", { name: "headers", rows: 3, placeholder: "Authorization: Bearer …", spellcheck: "false" });
  return h(
    "details",
    {},
    h("summary", {}, "Extra headers"),
    names.length > 0 &&
      choice({ type: "checkbox", checked: state.replacesHeaders, onchange }, `Replace or remove ${names.join(", ")}`),
    (!names.length || state.replacesHeaders) &&
      h("label", {}, h("span.hint", {}, "One on each line, as Name: value. The values are never shown again."), text),
  );
}

/** @type {(text: string) => Record<string, string>} */
function readHeaders(text) {
  const pairs = text.split("\n").map((line, index) => {
    const [, name, value] = /^\s*([^:\s]+)\s*:\s*(.*?)\s*$/.exec(line) ?? [];
    if (line.trim() && !name)
      throw new Problem(400, `line ${index + 1} of the extra headers is not written as Name: value`);
    return [name, value];
  });
  return Object.fromEntries(pairs.filter(([name]) => name));
}

/** @type {(visit: PortalVisit) => Page<[OfferedType[], Webhook | null]>} */
export function formPage(visit) {
  const isNew = visit.page === "new";
  const title = isNew ? "Add endpoint" : "Edit endpoint";
  /** @type {FormState} */
  const state = { takesAll: true, chosen: new Set(), search: "", replacesHeaders: false, isBusy: false, error: "" };

  /** @type {(fields: Record<string, string>) => Promise<void>} */
  async function save({ url, description, headers }) {
    if (state.isBusy) return;
    Object.assign(state, { isBusy: true, error: "" });
    visit.redraw();
    try {
      const events = state.takesAll
        ? ["*"]
        : [...state.chosen].filter((type) => ![...state.chosen].some((pattern) => covers(pattern, type)));
      if (!events.length) throw new Problem(400, "choose at least one event type");
      const body = { url, description, events, headers: headers === undefined ? undefined : readHeaders(headers) };
      /** @type {Webhook} */
      const saved = await (isNew ? send("POST", "/webhooks", body) : send("PATCH", pathOf(visit.query.id), body));
      toast(isNew ? "The endpoint is added." : "Saved.");
      go(href("endpoint", { id: saved.id }));
    } catch (error) {
      Object.assign(state, { isBusy: false, error: sentence(asProblem(error).message.replace(/^url:?/, "The URL")) });
      if (asProblem(error).status === 401) visit.reload();
      else visit.redraw();
    }
  }

  return {
    title,
    async load() {
      if (!visit.mayChange) throw new Problem(403, "your link lets you look, but not make changes");
      /** @type {[{ event_types: OfferedType[] }, Webhook | null]} */
      const [{ event_types }, endpoint] = [await get("/event-types"), isNew ? null : await get(pathOf(visit.query.id))];
      if (endpoint && !endpoint.events.includes("*"))
        Object.assign(state, { takesAll: false, chosen: new Set(endpoint.events) });
      return [event_types, endpoint];
    },
    view([types, endpoint]) {
      const url = h("input", {
        name: "url",
        type: "url",
        required: true,
        value: endpoint?.url,
        placeholder: "https://example.com/webhooks",
        autocomplete: "off",
      });
      const rule = `It must be reachable from the internet, and answer with a 2xx status within ${visit.about.limits.timeout}.`;
      const description = h("input", {
        name: "description",
        value: endpoint?.description,
        maxlength: 250,
        autocomplete: "off",
      });
      const back = endpoint ? href("endpoint", { id: endpoint.id }) : href("");
      return [
        heading(title),
        h(
          "form.card.fields",
          { onsubmit: submitted(save) },
          h("label", {}, h("b", {}, "URL"), url, h("span.hint", {}, rule)),
          h("label", {}, h("span", {}, h("b", {}, "Description"), h("span.hint", {}, " optional")), description),
          eventsField(visit, state, choicesOf(visit, types, endpoint?.events ?? [])),
          headersField(visit, state, endpoint?.header_names ?? []),
          h("div", { role: "alert" }, state.error && notice("bad", state.error)),
          h(
            "div.actions",
            {},
            h("button.primary", { "aria-disabled": state.isBusy && "true" }, isNew ? title : "Save"),
            h("a.button", { href: back }, "Cancel"),
          ),
        ),
      ];
    },
  };
}
