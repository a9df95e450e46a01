// Shows the page that the address names, and keeps it fresh.

import { accessIn } from "./api.js";
import { closeDialogs } from "./dialog.js";
import { draw, h, region } from "./dom.js";
import { clock, sentence } from "./format.js";
import { failure, topBar } from "./frame.js";
import { chooseNamespacePage } from "./pages/choose-namespace.js";
import { customerPage } from "./pages/customer.js";
import { customersPage } from "./pages/customers.js";
import { deliveriesPage } from "./pages/deliveries.js";
import { deliveryPage } from "./pages/delivery.js";
import { eventPage } from "./pages/event.js";
import { eventsPage } from "./pages/events.js";
import { overviewPage } from "./pages/overview.js";
import { previewPage } from "./pages/preview.js";
import { signIn } from "./pages/sign-in.js";
import { subscriptionPage } from "./pages/subscription.js";
import { typesPage } from "./pages/types.js";
import { notice, prose } from "./parts.js";
import { asProblem, Problem } from "./request.js";
import { amended, currentRoute } from "./route.js";
import { setToken, shareWithOtherTabs, takeKeyFromAddress, token } from "./session.js";

/** @type {Record<string, (visit: Visit) => Page<unknown>>} */
const PAGES = {
  "": overviewPage,
  subscription: subscriptionPage,
  customers: customersPage,
  customer: customerPage,
  deliveries: deliveriesPage,
  delivery: deliveryPage,
  events: eventsPage,
  event: eventPage,
  types: typesPage,
  preview: previewPage,
};
const RETRY = 3000;
/** A page that is slow to load is loaded less often, so that a forgotten tab costs the database little. */
const REST_PER_LOAD = 10;

/** Counts loads, so that the answer to an earlier one can be dropped. */
let turn = 0;
/** @type {number | undefined} */
let timer;
/** @type {string | undefined} */
let shownPage;
let whySignedOut = "";
/** How far each entry of the browser's history was scrolled, by the number in its `history.state`. */
const scrolled = new Map();
/** @type {number | undefined} The entry that is on the screen. */
let shownEntry;

/** @type {(page: string, title: string, content: Child) => void} */
function present(page, title, content) {
  const main = region("page");
  document.title = `${title} · outboxd`;
  if (page !== shownPage) {
    main.replaceChildren();
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  shownPage = page;
  draw(main, content);
  main.removeAttribute("aria-busy");
  // The browser would restore the scrolling before the page has loaded, when there is nothing to scroll yet.
  if (shownEntry !== history.state && scrolled.has(history.state)) scrollTo(0, scrolled.get(history.state));
  shownEntry = history.state;
}

/** @type {() => Promise<{ visit: Visit, page: Page<unknown> }>} */
async function arrive() {
  const [mine, route, access] = [turn, currentRoute(), await accessIn("")];
  const allowsAll = route.page === "" || (route.page === "deliveries" && access.rights.includes("list deliveries"));
  // A link to the deliveries of all namespaces must not quietly show those of one among several.
  const mustChoose = !route.query.ns && !allowsAll && route.page === "deliveries" && access.namespaces.length > 1;
  if (!route.query.ns && !allowsAll && !mustChoose) route.query.ns = access.namespaces[0] ?? "default";
  if (mine === turn) {
    history.replaceState(history.state, "", amended(route, {}));
    draw(region("top"), topBar(route, access, allowsAll));
  }
  if (!Object.hasOwn(PAGES, route.page)) throw new Problem(404, "the console has no such page");
  const namespace = route.query.ns ?? "";
  const visit = { ...route, namespace, access, rights: [], isStale: false, redraw() {}, reload() {} };
  return { visit, page: (mustChoose ? chooseNamespacePage : PAGES[route.page])(visit) };
}

/** @type {(step: () => void, delay: number) => void} */
function later(step, delay) {
  timer = setTimeout(() => (document.hidden ? later(step, 500) : step()), delay);
}

/** @type {() => void} */
function navigate() {
  takeKeyFromAddress();
  closeDialogs();
  if (shownEntry !== undefined) scrolled.set(shownEntry, scrollY);
  shownEntry = undefined;
  if (history.state === null) history.replaceState(Math.random(), "");
  /** @type {Awaited<ReturnType<typeof arrive>> | undefined} */
  let here;
  /** @type {number | undefined} */
  let loadedAt;

  /** @type {(problem: Problem) => void} */
  function fail(problem) {
    const mayPass = problem.status < 400 || problem.status > 428;
    if (problem.status === 401) {
      whySignedOut = problem.message;
      setToken(null);
    } else if (here && loadedAt && mayPass) {
      here.visit.isStale = true;
      here.visit.redraw();
      draw(
        region("trouble"),
        notice(
          "warn",
          `This is as of ${clock(loadedAt)}. `,
          prose(sentence(problem.message)),
          " The console keeps trying.",
        ),
      );
    } else {
      present("failure", "Error", failure(problem));
    }
    if (mayPass) later(load, RETRY);
  }

  /** @type {() => Promise<void>} */
  async function load() {
    clearTimeout(timer);
    const [mine, started] = [++turn, Date.now()];
    try {
      here ??= await arrive();
      const { visit, page } = here;
      // Rights are read again now and then, since they can be granted while a page is open.
      [visit.access, visit.rights] = [await accessIn(""), (await accessIn(visit.namespace)).rights];
      const data = await page.load();
      if (mine !== turn) return;
      visit.isStale = false;
      const isCurrent = () => amended(visit, {}) === amended(currentRoute(), {}) && token();
      visit.redraw = () => isCurrent() && present(visit.page, page.title, page.view(data));
      visit.reload = () => (isCurrent() ? load() : undefined);
      present(visit.page, page.title, page.view(data));
      draw(region("trouble"), []);
      [loadedAt, whySignedOut] = [Date.now(), ""];
      if (page.every) later(load, Math.max(page.every, REST_PER_LOAD * (loadedAt - started)));
    } catch (error) {
      if (mine === turn) fail(asProblem(error));
    }
  }

  draw(region("trouble"), []);
  if (token()) {
    if (!shownPage) draw(region("page"), h("p.faint", {}, "Loading…"));
    region("page").setAttribute("aria-busy", "true");
    load();
  } else {
    turn++;
    clearTimeout(timer);
    draw(region("top"), topBar(currentRoute(), null, false));
    present("sign-in", "Sign in", signIn(whySignedOut));
  }
}

history.scrollRestoration = "manual";
navigate();
addEventListener("hashchange", navigate);
addEventListener("tokenchange", navigate);
shareWithOtherTabs();
