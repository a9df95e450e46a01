// Slack's mrkdwn. Links are drawn, and lead nowhere: an event's data may have made them.

import { h } from "./dom.js";
import { clock } from "./format.js";

/** Any other stays a name. */
const EMOJI = new Map(
  Object.entries({
    "+1": "👍",
    bell: "🔔",
    boom: "💥",
    bug: "🐛",
    eyes: "👀",
    fire: "🔥",
    gear: "⚙️",
    inbox_tray: "📥",
    information_source: "ℹ️",
    large_green_circle: "🟢",
    large_yellow_circle: "🟡",
    lock: "🔒",
    memo: "📝",
    moneybag: "💰",
    no_entry: "⛔",
    outbox_tray: "📤",
    package: "📦",
    red_circle: "🔴",
    robot_face: "🤖",
    rocket: "🚀",
    rotating_light: "🚨",
    shopping_trolley: "🛒",
    tada: "🎉",
    truck: "🚚",
    warning: "⚠️",
    wastebasket: "🗑️",
    white_check_mark: "✅",
    x: "❌",
  }),
);

/** Code, then what is in angle brackets, then emphasis, which must start and end at the edge of a word. */
const INLINE = /`([^`\n]+)`|<([^<>\n]+)>|(?<![\p{L}\p{N}])([*_~])(\S(?:[^\n]{0,3000}?\S)??)\3(?![\p{L}\p{N}])/gu;
/** @type {Record<string, string>} */
const EMPHASIS = { "*": "b", _: "i", "~": "s" };

/** @type {(text: string) => string} */
function unescaped(text) {
  return text.replaceAll("&lt;", "<").replaceAll("&gt;", ">").replaceAll("&amp;", "&");
}

/** @type {(text: string) => string} */
export function plain(text) {
  return unescaped(text).replace(/:([a-z0-9_+-]{1,30}):/g, (whole, name) => EMOJI.get(name) ?? whole);
}

/** @type {(seconds: string, pattern: string) => string} */
function localDate(seconds, pattern) {
  const time = new Date(Number(seconds) * 1000);
  return pattern.replace(/\{(date|time|ago)(\w*)\}/g, (_, kind, variant) => {
    if (kind === "time") return variant ? time.toLocaleTimeString() : clock(time.getTime());
    const isToday = variant.endsWith("pretty") && time.toDateString() === new Date().toDateString();
    return isToday ? "Today" : time.toLocaleDateString([], { dateStyle: "medium" });
  });
}

/** @type {(inside: string) => Child} */
function bracketed(inside) {
  const [target, ...rest] = inside.split("|");
  const label = plain(rest.join("|"));
  const date = /^!date\^(\d{1,12})\^([^^]*)/.exec(target);
  if (date) return localDate(date[1], date[2]);
  if (!/^[!@#]/.test(target)) return h("span.link", { title: unescaped(target) }, label || unescaped(target));
  return h("span.mention", {}, target[0] === "#" ? "#" : "@", label.replace(/^[@#]/, "") || target.slice(1));
}

/** @type {(text: string) => Child} */
function inline(text) {
  /** @type {Child[]} */
  const parts = [];
  let done = 0;
  for (const match of text.matchAll(INLINE)) {
    const [whole, code, inside, mark, marked] = match;
    parts.push(plain(text.slice(done, match.index)));
    if (code) parts.push(h("code", {}, unescaped(code)));
    else parts.push(inside ? bracketed(inside) : h(EMPHASIS[mark], {}, inline(marked)));
    done = match.index + whole.length;
  }
  return [parts, plain(text.slice(done))];
}

/** @type {(text: string) => Child} */
function quotesAndLines(text) {
  const parts = text.split(/((?:^(?:>|&gt;).*\n?)+)/m);
  return parts.map((part, index) =>
    index % 2 ? h("blockquote", {}, inline(part.replace(/^(>|&gt;) ?/gm, ""))) : inline(part),
  );
}

/** @type {(text: string) => Child} */
export function mrkdwn(text) {
  return text
    .split(/```\n?(.+?)```\n?/s)
    .map((part, index) => (index % 2 ? h("pre", {}, unescaped(part)) : quotesAndLines(part)));
}
