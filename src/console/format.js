// Numbers, times and JSON as text.

/** @type {(count: number) => string} */
export function number(count) {
  return count.toLocaleString("en");
}

/** @type {(count: number, one: string, many?: string) => string} */
export function counted(count, one, many = `${one}s`) {
  return `${number(count)} ${count === 1 ? one : many}`;
}

/** @type {(count: number, adjective?: string) => string} */
export function deliveries(count, adjective = "") {
  return counted(count, `${adjective} delivery`.trim(), `${adjective} deliveries`.trim());
}

/** @type {(milliseconds: number) => string} */
export function duration(milliseconds) {
  return milliseconds < 1000 ? `${Math.round(milliseconds)} ms` : `${(milliseconds / 1000).toFixed(1)} s`;
}

/**
 * How far a time is from now, in either direction.
 * @type {(time: string) => string}
 */
export function age(time) {
  const seconds = Math.abs(Date.now() - Date.parse(time)) / 1000;
  if (seconds < 120) return `${Math.floor(seconds)}s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)}m`;
  return seconds < 2 * 86400 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86400)}d`;
}

/** @type {(time: string) => string} */
export function relative(time) {
  return Date.parse(time) > Date.now() + 1000 ? `in ${age(time)}` : `${age(time)} ago`;
}

/** @type {(time: string | number) => string} */
export function clock(time) {
  return new Date(time).toLocaleTimeString([], { timeStyle: "short" });
}

/** @type {(time: string) => string} */
export function dateAndTime(time) {
  return new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "long" });
}

/** @type {(text: string) => string} */
export function sentence(text) {
  const start = /^[a-z]+\s/.test(text) && !text.startsWith("outboxd") ? text[0].toUpperCase() + text.slice(1) : text;
  return /[.!?]$/.test(start) ? start : `${start}.`;
}

/** @type {(key: string, value: unknown, context?: { source?: string }) => unknown} */
function keepDigits(_, value, context) {
  const isAltered = typeof value === "number" && context?.source && context.source !== String(value);
  return isAltered && JSON.rawJSON ? JSON.rawJSON(String(context.source)) : value;
}

/**
 * Keeps the digits of a number that a double cannot hold, such as a 64-bit id.
 * @type {(text: string) => unknown}
 */
export function parseJson(text) {
  try {
    return JSON.parse(text, keepDigits);
  } catch {
    // A reviver recurses, and data may be nested deeper than the stack.
    return JSON.parse(text);
  }
}

/** @type {(value: unknown, indent?: number) => string} */
export function json(value, indent = 2) {
  try {
    return JSON.stringify(value, null, indent) ?? "";
  } catch {
    return "(nested too deeply to show)";
  }
}
