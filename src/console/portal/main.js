// Shows the page that the address names, and keeps it fresh.

import { closeDialogs } from "../dialog.js";
import { draw, h, region } from "../dom.js";
import { sentence } from "../format.js";
import { empty, notice } from "../parts.js";
import { asProblem, Problem } from "../request.js";
import { currentRoute, href } from "../route.js";
import { get, hasToken, takeToken } from "./api.js";
import { cataloguePage } from "./catalogue.js";
import { deliveryPage } from "./delivery.js";
import { endpointPage } from "./endpoint.js";
import { endpointsPage } from "./endpoints.js";
import { formPage } from "./form.js";

/** @type {Record<string, (visit: PortalVisit) => Page<unknown>>} */
const PAGES = {
  "": endpointsPage,
  new: formPage,
  edit: formPage,
  endpoint: endpointPage,
  delivery: deliveryPage,
  events: cataloguePage,
};
const TITLE = document.title;
const RETRY = 3000;

/** Counts loads, so that the answer to an earlier one can be dropped. */
let turn = 0;
/** @type {number | undefined} */
let timer;
/** @type {string | undefined} */
let shownPage;
/** @type {Discovery | undefined} */
let about;

/** @type {(page: string | null) => Child} */
function topBar(page) {
  /** @type {(label: string, to: string, isCurrent: boolean) => Element} */
  const link = (label, to, isCurrent) => h("a", { href: href(to), "aria-current": isCurrent && "page" }, label);
  return h(
    "div",
    {},
    h("span.title", {}, TITLE),
    page !== null &&
      h(
        "nav",
        { "aria-label": "Pages" },
        link("Endpoints", "", page !== "events"),
        link("Event types", "events", page === "events"),
      ),
    page !== null && about?.token.read_only && h("span.badge.calm", {}, "View only"),
  );
}

/** @type {(page: string, title: string, content: Child) => void} */
function present(page, title, content) {
  const main = region("page");
  document.title = `${title} · ${TITLE}`;
  if (page !== shownPage) {
    main.replaceChildren();
    // In a frame, taking the focus at the first load would take it from the page around.
    if (shownPage !== undefined) main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  shownPage = page;
  draw(main, content);
  main.removeAttribute("aria-busy");
}

/** @type {(hasExpired: boolean) => void} */
function showSignedOut(hasExpired) {
  const isFramed = parent !== self;
  const title = hasExpired ? "This link has expired" : "This link is not valid";
  const whatNext = isFramed
    ? "Reload the page to get a new one."
    : "Go back to the application that sent you here, and open its webhook settings again. That gives you a new link.";
  closeDialogs();
  draw(region("top"), topBar(null));
  present("signed out", title, empty(title, `${whatNext} Your endpoints are not affected.`));
  // The page around can then fetch a new link. Only an allowed origin can be that page, and the message has no secret.
  if (isFramed) parent.postMessage({ type: "portal.expired" }, "*");
}

/** @type {(step: () => void, delay: number) => void} */
function later(step, delay) {
  timer = setTimeout(() => (document.hidden ? later(step, 500) : step()), delay);
}

/** @type {() => void} */
function navigate() {
  if (takeToken()) about = undefined;
  closeDialogs();
  const route = currentRoute();
  /** @type {{ visit: PortalVisit, page: Page<unknown> } | undefined} */
  let here;
  let hasLoaded = false;

  /** @type {(problem: Problem) => void} */
  function fail({ status, message }) {
    const mayPass = status < 400 || status > 428;
    draw(region("trouble"), mayPass && hasLoaded && notice("warn", "This may be out of date. ", sentence(message)));
    if (status === 401) showSignedOut(message.includes("expired"));
    else if (!mayPass)
      present(
        "failure",
        "Not found",
        empty("This is not here", [sentence(message), " ", h("a", { href: href("") }, "Go to your endpoints")]),
      );
    else if (!hasLoaded)
      present(
        "failure",
        "Error",
        empty("This cannot be shown just now", `${sentence(message)} This page keeps trying.`),
      );
    if (mayPass) later(load, RETRY);
  }

  /** @type {() => Promise<void>} */
  async function load() {
    clearTimeout(timer);
    const mine = ++turn;
    try {
      if (!hasToken()) throw new Problem(401, "there is no token");
      /** @type {Discovery} */
      const known = about ?? (await get(""));
      if (mine !== turn) return;
      about = known;
      draw(region("top"), topBar(route.page));
      if (!Object.hasOwn(PAGES, route.page)) throw new Problem(404, "there is no such page");
      const fresh = { ...route, about, mayChange: !about.token.read_only, redraw() {}, reload() {} };
      here ??= { visit: fresh, page: PAGES[route.page](fresh) };
      const { visit, page } = here;
      const data = await page.load();
      if (mine !== turn) return;
      const isCurrent = () => JSON.stringify(route) === JSON.stringify(currentRoute());
      visit.redraw = () => isCurrent() && present(`${route.page} ${route.query.id}`, page.title, page.view(data));
      visit.reload = () => isCurrent() && load();
      visit.redraw();
      draw(region("trouble"), []);
      hasLoaded = true;
      if (page.every) later(load, page.every);
    } catch (error) {
      if (mine === turn) fail(asProblem(error));
    }
  }

  region("page").setAttribute("aria-busy", "true");
  load();
}

const { accent } = document.documentElement.dataset;
if (accent) {
  document.documentElement.style.setProperty("--brand", accent);
  document.documentElement.classList.add("branded");
}
draw(region("top"), topBar(null));
navigate();
addEventListener("hashchange", navigate);
