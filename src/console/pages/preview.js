// A manifest beside an event, and what would be sent. Nothing here is applied or sent.

import { get, getWithEvents, need, pathOf, post } from "../api.js";
import { h, valueFrom } from "../dom.js";
import { discardDraft, keepDraft, keptDraft } from "../draft.js";
import { json, parseJson, sentence } from "../format.js";
import { button, card, code, copy, heading, notice, prose, referenceTo } from "../parts.js";
import { asProblem } from "../request.js";
import { slackMessage } from "../slack.js";
import { aboutHidden, nameOf } from "../subscriptions.js";

/** Milliseconds after the last key. */
const PAUSE = 200;
const SAMPLE = { type: "order.created", subject: "orders/7", data: { id: 7, total: 4200, customer: "Tools & Co" } };
const STARTERS = {
  SlackRoute: `  botTokenSecretRef: {name: slack, key: token}
  channel: "#orders"
  matches:
    - types: ["*"]
  # Without a template, outboxd makes the message.
  # template:
  #   text: "*{{ event.type }}* for {{ event.subject }}"
`,
  WebhookSubscription: `  url: https://example.com/hooks
  matches:
    - types: ["*"]
`,
};

/**
 * `stored` names the event for as long as its text is not edited. The server then uses the event as it has it.
 * @typedef {import("../draft.js").Typed & { recent: CloudEvent[], remark?: string, result?: Preview, error?: string }} Draft
 */

/** @type {(kind: keyof typeof STARTERS, namespace: string) => string} */
function starter(kind, namespace) {
  return `apiVersion: outboxd.dev/v1\nkind: ${kind}\nmetadata:\n  name: my-${kind.toLowerCase()}\n  namespace: ${namespace}\nspec:\n${STARTERS[kind]}`;
}

/** @type {(event?: CloudEvent) => Pick<Draft, "event" | "stored">} */
function withEvent(event) {
  return event ? { event: event.text, stored: referenceTo(event) } : { event: json(SAMPLE), stored: undefined };
}

/** @type {(visit: Visit, recent: CloudEvent[]) => Promise<Pick<Draft, "event" | "stored">>} */
async function firstEvent({ namespace, query }, recent) {
  if (query.event) {
    /** @type {Explanation} */
    const { events } = await getWithEvents(namespace, "explain", { id: query.event, source: query.source });
    return withEvent(events[0].event);
  }
  if (!query.type) return withEvent(recent.find((event) => !event.attributes.type.startsWith("outboxd.")));
  /** @type {{ rows: EventType[] }} */
  const { rows } = await get(namespace, "event-types");
  const example = rows.find((row) => row.type === query.type)?.example;
  const seen = recent.find((event) => event.attributes.type === query.type);
  return seen && !example ? withEvent(seen) : { event: json({ type: query.type, data: example ?? {} }) };
}

/** @type {(visit: Visit) => Promise<Pick<Draft, "manifest" | "remark">>} */
async function firstManifest({ namespace, query }) {
  if (!query.subscription) return { manifest: starter("SlackRoute", namespace) };
  /** @type {SubscriptionDetail} */
  const { declared, deleted } = await get(namespace, pathOf(query.subscription));
  const why = deleted ? "it is deleted" : "that needs the right to get the resource, and Kubernetes must answer";
  const remark = `The manifest of ${nameOf(query.subscription)} cannot be shown, because ${why}. Paste it here.`;
  return declared ? { manifest: declared.yaml } : { manifest: "", remark };
}

/** @type {(visit: Visit) => Promise<Draft>} */
async function firstDraft(visit) {
  /** @type {EventPage | false} */
  const journal =
    visit.rights.includes("list events") && (await getWithEvents(visit.namespace, "events", { limit: 20 }));
  const recent = journal ? journal.rows.map((row) => row.event) : [];
  return { recent, ...(keptDraft(visit) ?? { ...(await firstManifest(visit)), ...(await firstEvent(visit, recent)) }) };
}

/** @type {(namespace: string, draft: Draft) => Promise<Pick<Draft, "result" | "error">>} */
async function evaluate(namespace, { manifest, event, stored, remark }) {
  if (!manifest.trim()) return { result: undefined, error: remark ?? "there is no manifest yet" };
  try {
    if (!stored) JSON.parse(event);
  } catch (error) {
    return { error: `the event is not JSON: ${error instanceof Error && error.message}` };
  }
  // The event goes as it was typed, so that its data stays byte for byte.
  const about = stored ? `"stored_event": ${JSON.stringify(stored)}` : `"event": ${event}`;
  try {
    const result = await post(namespace, "preview", `{"manifest": ${JSON.stringify(manifest)}, ${about}}`);
    return { result, error: undefined };
  } catch (error) {
    return { error: asProblem(error).message };
  }
}

/** @type {(request: PreviewRequest) => Child} */
function requestView({ subscription, channel, url, header_lines, body, error }) {
  const isSlack = subscription.startsWith("SlackRoute/");
  const title = `${nameOf(subscription)}: ${channel ?? "HTTP request"}`;
  if (error) return card(title, notice("bad", sentence(error)));
  const request = code(
    [`POST ${url}`, ...header_lines.map(([name, value]) => `${name}: ${value}`), "", body].join("\n"),
  );
  if (!isSlack)
    return card(
      title,
      request,
      h("p.faint", {}, "Placeholders stand in for Secrets, so the signature is not the real one."),
    );
  return card(
    title,
    slackMessage(/** @type {SlackMessage} */ (parseJson(body))),
    h("details", {}, h("summary", {}, "HTTP request"), request),
  );
}

/** @type {(result: Preview, verdict: PreviewVerdict) => Child} */
function verdictView(result, { subscription, matches, reason, warnings }) {
  const who = result.subscriptions.length > 1 && `${nameOf(subscription)}: `;
  const remarks = warnings.map((warning) => h("p", {}, sentence(warning)));
  if (!matches) return notice("warn", who, h("b", {}, "– Does not match. "), sentence(reason ?? ""), remarks);
  const requests = result.requests.filter((request) => request.subscription === subscription);
  if (requests.some((request) => request.error))
    return notice("bad", who, h("b", {}, "✕ It passes the filter, but no request can be made. "), remarks);
  const channels = requests.flatMap((request) => request.channel ?? []);
  const [tone, label] = warnings.length ? ["warn", "! Matches, with a caveat. "] : ["good", "✓ Matches. "];
  return notice(tone, who, h("b", {}, label), channels.length > 0 && `It goes to ${channels.join(", ")}.`, remarks);
}

/** @type {(draft: Draft) => Child} */
function verdicts({ result, error }) {
  if (error || !result) return notice("bad", h("b", {}, "✕ Cannot be previewed. "), prose(sentence(error ?? "")));
  return result.subscriptions.map((verdict) => verdictView(result, verdict));
}

/** @type {(visit: Visit) => Page<Draft>} */
export function previewPage(visit) {
  /** @type {number | undefined} */
  let typing;

  /** @type {(draft: Draft) => Promise<void>} */
  async function refresh(draft) {
    const asked = { ...draft };
    const outcome = await evaluate(visit.namespace, asked);
    if (asked.manifest !== draft.manifest || asked.event !== draft.event) return;
    Object.assign(draft, outcome);
    visit.redraw();
  }

  /** @type {(draft: Draft, changes: Partial<Draft>) => void} */
  function edit(draft, changes) {
    keepDraft(visit, Object.assign(draft, changes));
    visit.redraw();
    clearTimeout(typing);
    typing = setTimeout(refresh, PAUSE, draft);
  }

  /** @type {(draft: Draft, field: "manifest" | "event", tools: Child) => Child} */
  function editor(draft, field, tools) {
    const oninput = (/** @type {Event} */ event) =>
      edit(draft, field === "event" ? { event: valueFrom(event), stored: undefined } : { manifest: valueFrom(event) });
    const label = h("label", { for: field }, field === "event" ? "Event" : "Manifest");
    const attributes = {
      id: field,
      value: draft[field],
      rows: field === "event" ? 12 : 18,
      wrap: field === "event" ? "soft" : "off",
      spellcheck: "false",
      autocapitalize: "off",
      oninput,
    };
    return h(
      "section.card",
      {},
      h("div.toolbar", {}, h("h2", {}, label), h("div.actions", {}, tools)),
      h("textarea", attributes),
      field === "manifest" && aboutHidden(draft.manifest),
    );
  }

  /** @type {(draft: Draft) => Child} */
  function eventChoice(draft) {
    const onchange = (/** @type {Event} */ event) =>
      valueFrom(event) && edit(draft, withEvent(draft.recent[Number(valueFrom(event))]));
    const options = draft.recent.map(({ attributes: { type, subject } }, value) =>
      h("option", { value }, `${type} ${subject ?? ""}`.slice(0, 80)),
    );
    return h(
      "select",
      { "aria-label": "Use another event", onchange },
      h("option", { value: "" }, "Use another…"),
      h("option", { value: "sample" }, "A sample"),
      options,
    );
  }

  return {
    title: "Preview",
    async load() {
      need(visit, "list deliveries");
      const draft = await firstDraft(visit);
      await refresh(draft);
      return draft;
    },
    view(draft) {
      function startOver() {
        discardDraft(visit);
        visit.reload();
      }
      const starters = [
        keptDraft(visit) && button("Discard draft", startOver),
        button("New webhook", () => edit(draft, { manifest: starter("WebhookSubscription", visit.namespace) })),
        button("New Slack route", () => edit(draft, { manifest: starter("SlackRoute", visit.namespace) })),
      ];
      const requests = h(draft.error ? "div.stale" : "div", {}, draft.result?.requests.map(requestView));
      return [
        heading(
          "Preview",
          prose("Nothing here is applied or sent. When it is right, copy the YAML and `kubectl apply` it"),
          button("Copy YAML", () => copy(draft.manifest), true),
        ),
        h(
          "div.columns",
          {},
          h("div", {}, editor(draft, "manifest", starters), editor(draft, "event", eventChoice(draft))),
          h("div", { id: "result" }, h("div", { "aria-live": "polite" }, verdicts(draft)), requests),
        ),
      ];
    },
  };
}
