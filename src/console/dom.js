// Builds and updates the page. Text only ever becomes text nodes: the Content-Security-Policy forbids anything else.

/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: never) => unknown)>} Attributes */

const SVG_TAGS = new Set(["svg", "path", "rect", "title"]);
const HANDLERS = ["onclick", "onchange", "oninput", "onsubmit", "onclose"];
/** Control characters, and those that reorder text, which could make one value pass for another. */
const DECEPTIVE = /[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu;

/** @type {(text: string) => string} */
function visible(text) {
  return text
    .replaceAll("\r\n", "\n")
    .replace(DECEPTIVE, (it) => `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** @type {(child: Child) => Node[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child instanceof Node) return [child];
  return child || child === 0 ? [document.createTextNode(visible(String(child)))] : [];
}

/**
 * An element, such as `h("a.button", { href }, "Text")`.
 * @type {(selector: string, attributes?: Attributes, ...children: Child[]) => Element}
 */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) Reflect.set(element, name, value);
    else if (name === "value" && element instanceof HTMLTextAreaElement) element.defaultValue = String(value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...nodes(children));
  return element;
}

/**
 * Makes an element's content equal to `content`. What is already right stays, and with it focus, selection and scrolling.
 * @type {(parent: Element, content: Child) => void}
 */
export function draw(parent, content) {
  const wanted = nodes(content);
  const wantedKeys = new Set(wanted.map(keyOf));
  for (const node of [...parent.childNodes]) if (keyOf(node) !== null && !wantedKeys.has(keyOf(node))) node.remove();
  const byKey = new Map([...parent.childNodes].map((node) => [keyOf(node), node]));
  for (const [index, node] of wanted.entries()) {
    const [present, key] = [parent.childNodes[index], keyOf(node)];
    const kept = key === null ? present && keyOf(present) === null && present : byKey.get(key);
    if (key !== null) byKey.delete(key);
    if (!kept) parent.insertBefore(node, present ?? null);
    // Moving an element takes the focus from it, so that is done only when the order has changed.
    else if (kept !== present) moveBefore(kept, present);
    if (kept) update(kept, node);
  }
  for (const node of [...parent.childNodes].slice(wanted.length)) node.remove();
}

/**
 * A `data-key` lets an element stay itself while others come and go around it.
 * @type {(node: Node) => string | null}
 */
function keyOf(node) {
  return node instanceof Element ? node.getAttribute("data-key") : null;
}

/** @type {(node: ChildNode, next: ChildNode) => void} */
function moveBefore(node, next) {
  const focused = document.activeElement;
  next.before(node);
  if (focused instanceof HTMLElement && node.contains(focused)) focused.focus({ preventScroll: true });
}

/** @type {(present: ChildNode, wanted: Node) => void} */
function update(present, wanted) {
  if (present instanceof Text && wanted instanceof Text) {
    if (present.data !== wanted.data) present.data = wanted.data;
  } else if (present instanceof Element && wanted instanceof Element && present.tagName === wanted.tagName) {
    const carryState = stateOf(present, wanted);
    for (const name of present.getAttributeNames()) {
      if (!wanted.hasAttribute(name) && name !== "open") present.removeAttribute(name);
    }
    for (const { name, value } of wanted.attributes) {
      if (present.getAttribute(name) !== value) present.setAttribute(name, value);
    }
    for (const name of HANDLERS) Reflect.set(present, name, Reflect.get(wanted, name));
    draw(present, [...wanted.childNodes]);
    Object.assign(present, carryState);
  } else {
    present.replaceWith(wanted);
  }
}

/**
 * What attributes do not say about a control. Typed text is replaced only when the page gives another value.
 * @type {(present: Element, wanted: Element) => object}
 */
function stateOf(present, wanted) {
  if (wanted instanceof HTMLSelectElement) return { value: wanted.value };
  if (wanted instanceof HTMLInputElement && wanted.type === "checkbox") return { checked: wanted.checked };
  if (wanted instanceof HTMLInputElement || wanted instanceof HTMLTextAreaElement) {
    const isNew =
      Reflect.get(present, "defaultValue") !== wanted.defaultValue && Reflect.get(present, "value") !== wanted.value;
    return isNew ? { value: wanted.value } : {};
  }
  return {};
}

/** @type {(id: string) => HTMLElement} */
export function region(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @type {(event: Event) => string} */
export function valueFrom(event) {
  return /** @type {HTMLInputElement} */ (event.target).value;
}

/** @type {(act: (fields: Record<string, string>) => unknown) => (event: Event) => void} */
export function submitted(act) {
  return (event) => {
    event.preventDefault();
    const fields = [...new FormData(/** @type {HTMLFormElement} */ (event.target))];
    act(Object.fromEntries(fields.map(([name, value]) => [name, String(value).trim()])));
  };
}
