// An endpoint's signing secret, and code that checks a request with it.

import { h } from "../dom.js";
import { button, card, code, copy } from "../parts.js";
import { rotateSecret } from "./actions.js";
import { SNIPPETS } from "./snippets.js";

/**
 * Returns the view of the card, which remembers what its reader has chosen.
 * @type {(visit: PortalVisit) => (endpoint: Webhook) => Element}
 */
export function verifying(visit) {
  const { signing } = visit.about;
  let [isRevealed, language] = [false, Object.keys(SNIPPETS)[0]];

  /** @type {(endpoint: Webhook) => Child} */
  function secretRow(endpoint) {
    const { secret } = endpoint;
    if (!visit.mayChange) return h("p.faint", {}, "Your link does not let you see the secret.");
    if (!secret)
      return h(
        "div.secret",
        {},
        "This endpoint has no secret yet.",
        button("Create secret", () => rotateSecret(visit, endpoint)),
      );
    const toggle = () => {
      isRevealed = !isRevealed;
      visit.redraw();
    };
    return h(
      "div.secret",
      {},
      h("code", { "aria-label": isRevealed ? null : "Hidden" }, isRevealed ? secret : "•".repeat(24)),
      h(
        "div.actions",
        {},
        button(isRevealed ? "Hide" : "Reveal", toggle),
        button("Copy secret", () => copy(secret)),
        button("Rotate", () => rotateSecret(visit, endpoint)),
      ),
    );
  }

  /** @type {(name: string) => Element} */
  function languageButton(name) {
    const onclick = () => {
      language = name;
      visit.redraw();
    };
    return h("button", { type: "button", "aria-pressed": String(name === language), onclick }, name);
  }

  return (endpoint) =>
    signing.header
      ? card(
          "Signing secret",
          h("p.faint", {}, "Your server can use this to check that a request is really from us."),
          secretRow(endpoint),
          h(
            "details",
            {},
            h("summary", {}, "Code that checks a request"),
            h("div.actions.languages", {}, Object.keys(SNIPPETS).map(languageButton)),
            code(SNIPPETS[language](signing)),
          ),
        )
      : card(
          "Signing",
          h(
            "p.faint",
            {},
            "Requests are not signed. To recognise them, edit the endpoint and add a header with a secret value.",
          ),
        );
}
