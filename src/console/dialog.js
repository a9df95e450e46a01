// Questions and brief answers.

import { asProblem } from "./api.js";
import { draw, h, region, submitted } from "./dom.js";
import { sentence } from "./format.js";

/** @type {number | undefined} */
let fading;

/** @type {(...content: Child[]) => void} */
export function toast(...content) {
  draw(region("toast"), h("p", {}, content));
  clearTimeout(fading);
  fading = setTimeout(() => draw(region("toast"), []), 8000);
}

/** @typedef {{ title: string, body: Child, verb?: string, act?: (fields: Record<string, string>) => Promise<Question | void> }} Question */

/**
 * Asks in a modal dialog. It stays open with the error if `act` fails, or with the next question if that gives one.
 * @type {(question: Question) => void}
 */
export function ask(first) {
  const dialog = /** @type {HTMLDialogElement} */ (
    h("dialog", { "aria-labelledby": "question", onclose: () => dialog.remove() })
  );

  /** @type {(question: Question, state?: { isBusy?: boolean, error?: string }) => void} */
  function show(question, { isBusy, error } = {}) {
    const onsubmit = submitted(async (fields) => {
      if (isBusy) return;
      show(question, { isBusy: true });
      try {
        const next = await question.act?.(fields);
        if (next) show(next);
        else dialog.close();
      } catch (thrown) {
        const error = sentence(asProblem(thrown).message);
        if (dialog.open) show(question, { error });
        else toast(error);
      }
    });
    const buttons = [
      h("button", { type: "button", onclick: () => dialog.close() }, question.verb && !isBusy ? "Cancel" : "Close"),
      question.verb && h("button.primary", { "aria-disabled": isBusy && "true" }, isBusy ? "Working…" : question.verb),
    ];
    const trouble = h("div", { role: "alert" }, error && h("p.notice.bad", {}, error));
    const body = h("div", { "aria-live": "polite" }, question.body);
    draw(
      dialog,
      h(
        "form",
        { onsubmit },
        h("h2", { id: "question" }, question.title),
        body,
        trouble,
        h("div.actions", {}, buttons),
      ),
    );
  }

  show(first);
  document.body.append(dialog);
  dialog.showModal();
}
