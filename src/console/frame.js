// What surrounds every page: navigation, the choice of a namespace, and errors.

import { ask } from "./dialog.js";
import { h, valueFrom } from "./dom.js";
import { sentence } from "./format.js";
import { button, empty, prose } from "./parts.js";
import { go, href } from "./route.js";
import { signOut } from "./session.js";

/** Each has a label, and then its pages, the first of which it leads to. */
const SECTIONS = [
  ["Overview", "", "subscription", "customers", "customer"],
  ["Deliveries", "deliveries", "delivery"],
  ["Events", "events", "event"],
  ["Event types", "types"],
  ["Preview", "preview"],
];
/** No namespace can have this name. */
const ANOTHER = "…";
/** The namespace that the overview last showed. Opening one of its subscriptions must not narrow the way back. */
let overviewScope = "";

/** @type {(page: string) => void} */
export function askForNamespace(page) {
  ask({
    title: "Open a namespace",
    body: h("label", {}, "Name", h("input", { name: "ns", required: true, autocomplete: "off" })),
    verb: "Open",
    act: async ({ ns }) => go(href(page, { ns })),
  });
}

/** @type {(route: Route, access: Access, allowsAll: boolean) => Element} */
function namespaceChoice({ page, query }, access, allowsAll) {
  const [, section = ""] = SECTIONS.find(([, ...pages]) => pages.includes(page)) ?? [];
  const chosen = query.ns ?? "";
  const names = [...new Set([...access.namespaces, chosen])].filter(Boolean).sort();
  /** @type {(event: Event) => void} */
  function onchange(event) {
    if (valueFrom(event) !== ANOTHER) {
      overviewScope = valueFrom(event);
      return go(href(section, { ns: overviewScope }));
    }
    Object.assign(event.target ?? {}, { value: chosen });
    askForNamespace(section);
  }
  const options = [
    (allowsAll || !chosen) && h("option", { value: "", selected: !chosen }, "All namespaces"),
    names.map((name) => h("option", { value: name, selected: name === chosen }, name)),
    h("option", { value: ANOTHER }, "Another…"),
  ];
  return h("select", { "aria-label": "Namespace", onchange }, options);
}

/** @type {(route: Route, access: Access | null, allowsAll: boolean) => Child} */
export function topBar(route, access, allowsAll) {
  const brand = h("a.brand", { href: href("") }, h("img", { src: "console/icon.svg", alt: "" }), "outboxd");
  if (!access) return brand;
  if (route.page === "") overviewScope = route.query.ns ?? "";
  // Someone who may not list deliveries everywhere is offered only the namespaces in use, so this one may be missing there.
  const isOffered = access.rights.includes("list deliveries") || access.namespaces.includes(route.query.ns ?? "");
  const scopeOf = (/** @type {string} */ page) => (page === "" && isOffered ? overviewScope : route.query.ns);
  const links = SECTIONS.map(([label, ...pages]) =>
    h(
      "a",
      { href: href(pages[0], { ns: scopeOf(pages[0]) }), "aria-current": pages.includes(route.page) && "page" },
      label,
    ),
  );
  const user = h("span.user", { title: access.user }, access.user.replace("system:serviceaccount:", ""));
  return [
    brand,
    h("nav", { "aria-label": "Pages" }, links),
    h("div.session", {}, namespaceChoice(route, access, allowsAll), user, button("Sign out", signOut)),
  ];
}

/** @type {Record<number, [string, string]>} */
const FAILURES = {
  400: ["That cannot be looked up", "Go back, and change what you searched for."],
  403: [
    "You may not see this",
    "Choose another namespace, or ask for a Role with that verb and resource of the group outboxd.dev.",
  ],
  404: ["Not found", "Check the link, or start from the overview."],
};

/** @type {(problem: import("./request.js").Problem) => Child} */
export function failure({ status, message }) {
  const [title, whatNext] = FAILURES[status] ?? ["This cannot be shown just now", "The console keeps trying."];
  return empty(title, [prose(sentence(message)), " ", whatNext]);
}
