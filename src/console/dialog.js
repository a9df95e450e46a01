// Questions and brief answers.

import { draw, h, region, submitted } from "./dom.js";
import { sentence } from "./format.js";
import { asProblem } from "./request.js";

/** @type {number | undefined} */
let fading;

/** @type {(...content: Child[]) => void} */
export function toast(...content) {
  draw(region("toast"), h("p", {}, content));
  clearTimeout(fading);
  fading = setTimeout(() => draw(region("toast"), []), 8000);
}

/**
 * The second click of a double click could land on the button of the next question.
 * @type {(event: MouseEvent) => void}
 */
function ignoreSecondClick(event) {
  if (event.detail > 1) event.preventDefault();
}

/**
 * A question is about the page that it was asked on, so it goes when that does.
 * @type {() => void}
 */
export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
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
        if (!next) return dialog.close();
        show(next);
        // The next question has to be read first, so a second Enter must not answer it.
        dialog.querySelector("h2")?.focus();
      } catch (thrown) {
        const error = sentence(asProblem(thrown).message);
        if (dialog.open) show(question, { error });
        else toast(error);
      }
    });
    const buttons = [
      h("button", { type: "button", onclick: () => dialog.close() }, question.verb && !isBusy ? "Cancel" : "Close"),
      question.verb &&
        h(
          "button.primary",
          { "aria-disabled": isBusy && "true", onclick: ignoreSecondClick },
          isBusy ? "Working…" : question.verb,
        ),
    ];
    const trouble = h("div", { role: "alert" }, error && h("p.notice.bad", {}, error));
    const body = h("div", { "aria-live": "polite" }, question.body);
    draw(
      dialog,
      h(
        "form",
        { onsubmit },
        h("h2", { id: "question", tabindex: -1 }, question.title),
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

/**
 * Asks a question that needs the server's count first.
 * @type {(prepare: () => Promise<Question>) => Promise<void>}
 */
export async function countAndAsk(prepare) {
  const address = location.hash;
  try {
    const question = await prepare();
    if (address === location.hash && !document.querySelector("dialog")) ask(question);
  } catch (error) {
    toast(sentence(asProblem(error).message));
  }
}
