import { h, submitted } from "../dom.js";
import { sentence } from "../format.js";
import { code, notice } from "../parts.js";
import { setToken } from "../session.js";

/** @type {(whySignedOut: string) => Child} */
export function signIn(whySignedOut) {
  const field = { name: "token", type: "password", required: true, autocomplete: "off", pattern: "\\s*[!-~]+\\s*" };
  return h(
    "form.card.sign-in",
    { onsubmit: submitted(({ token }) => setToken(token)) },
    h("h1", {}, "Sign in"),
    whySignedOut && notice("bad", h("span", { role: "alert" }, sentence(whySignedOut))),
    h("p", {}, "The console has your rights in Kubernetes. This opens it through your kubeconfig, signed in:"),
    code("outboxd ui"),
    h("p", {}, "Or paste a token. It is kept until you close the tab."),
    code("kubectl create token ACCOUNT --audience outboxd"),
    h("label", {}, "Token", h("input", field)),
    h("button.primary", {}, "Sign in"),
  );
}
