// A message, as Slack would draw it. Images are not fetched.

import { h } from "./dom.js";
import { clock } from "./format.js";
import { mrkdwn, plain } from "./mrkdwn.js";

/** @type {(object: SlackText | string | undefined) => Child} */
function text(object) {
  if (typeof object !== "object" || typeof object?.text !== "string")
    return typeof object === "string" && plain(object);
  return object.type === "mrkdwn" ? mrkdwn(object.text) : plain(object.text);
}

/** @type {<Item>(items: Item[] | undefined) => Item[]} */
function listed(items) {
  return Array.isArray(items) ? items.filter(Boolean) : [];
}

/** @type {(part: SlackPart) => Child} */
function element(part) {
  switch (part.type) {
    case "mrkdwn":
    case "plain_text":
      return h("span", {}, text({ type: part.type, text: String(part.text) }));
    case "image":
      return h("span.picture", {}, `Image: ${part.alt_text}`);
    default:
      return h("span.control", { "data-style": part.style }, text(part.text ?? part.placeholder) || String(part.type));
  }
}

/** @type {(part: SlackPart) => Child} */
function block(part) {
  switch (part.type) {
    case "header":
      return h("div.header", {}, text(part.text));
    case "section": {
      const fields = h(
        "div.fields",
        {},
        listed(part.fields).map((field) => h("div", {}, text(field))),
      );
      return h(
        "div.section",
        {},
        h("div", {}, h("div", {}, text(part.text)), fields),
        part.accessory && element(part.accessory),
      );
    }
    case "context":
      return h("div.context", {}, listed(part.elements).map(element));
    case "actions":
      return h("div.controls", {}, listed(part.elements).map(element));
    case "divider":
      return h("hr");
    case "image":
      return h("div", {}, element(part));
    default:
      return h("div", {}, h("span.picture", {}, `A ${part.type} block, which only Slack can draw`));
  }
}

/** @type {(message: SlackMessage) => Element} */
export function slackMessage(message) {
  const icon = plain(message.icon_emoji ?? "");
  const avatar =
    icon && !icon.startsWith(":") ? h("div.avatar", {}, icon) : h("img.avatar", { src: "console/icon.svg", alt: "" });
  const sender = h(
    "div.sender",
    {},
    h("b", {}, message.username ?? "Your app"),
    h("span.app", {}, "APP"),
    h("span.faint", {}, clock(Date.now())),
  );
  const blocks = listed(message.blocks);
  return h(
    "div.slack",
    {},
    avatar,
    h("div.message", {}, sender, blocks.length ? blocks.map(block) : h("div", {}, mrkdwn(message.text ?? ""))),
  );
}
