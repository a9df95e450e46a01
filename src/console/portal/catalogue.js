// The event types that can be asked for.

import { h } from "../dom.js";
import { json } from "../format.js";
import { code, empty, filters, heading } from "../parts.js";
import { get } from "./api.js";

/** A shorter list needs no search. */
export const SEARCH_FROM = 10;

/** @type {(type: OfferedType, text: string) => boolean} */
export function matches({ type, description }, text) {
  return `${type} ${description ?? ""}`.toLowerCase().includes(text.toLowerCase());
}

/** @type {(type: OfferedType) => Element} */
function entry({ type, description, example, schema }) {
  return h(
    "section.card.catalogue",
    { "data-key": type },
    h("h2", {}, h("code", {}, type)),
    description && h("p", {}, description),
    example !== null && [h("h3", {}, "Example of its data"), code(json(example))],
    schema !== null && h("details", {}, h("summary", {}, "JSON Schema"), code(json(schema))),
  );
}

/** @type {(visit: PortalVisit) => Page<{ event_types: OfferedType[] }>} */
export function cataloguePage(visit) {
  return {
    title: "Event types",
    load: () => get("/event-types"),
    view({ event_types }) {
      const top = heading("Event types", "What can happen in your account, and the data that comes with it.");
      if (!event_types.length)
        return [
          top,
          empty(
            "No event types are described yet",
            `An endpoint can still ask for: ${visit.about.events.join(", ") || "all events"}.`,
          ),
        ];
      const shown = event_types.filter((type) => matches(type, visit.query.q ?? ""));
      return [
        top,
        event_types.length >= SEARCH_FROM && filters(visit, [["q", "Name or description", ""]]),
        shown.length ? shown.map(entry) : empty("No event type matches", "Search for a shorter part of its name."),
      ];
    },
  };
}
