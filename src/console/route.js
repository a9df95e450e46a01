// Where the user is. All of it is in the URL's fragment, so a link can be shared and no server sees it.

/** @type {(query: Query) => string} */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value || value === 0);
  const text = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return text && `?${text.replaceAll("%2F", "/")}`;
}

/** @type {() => Route} */
export function currentRoute() {
  const [, page = "", query = ""] = /^#\/([^?]*)(.*)/s.exec(location.hash) ?? [];
  return { page, query: Object.fromEntries(new URLSearchParams(query)) };
}

/** @type {(page: string, query?: Query) => string} */
export function href(page, query = {}) {
  return `#/${page}${queryString(query)}`;
}

/**
 * The same page with some of its query changed.
 * @type {(route: Route, changes: Query) => string}
 */
export function amended(route, changes) {
  return href(route.page, { ...route.query, ...changes });
}

/** @type {(address: string) => void} */
export function go(address) {
  location.hash = address;
}
