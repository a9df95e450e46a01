// A manifest beside an event, and what would be sent. Nothing here is saved or sent.

import { asProblem, get, need, pathOf, post } from "../api.js";
import { h, valueFrom } from "../dom.js";
import { json, parseJson, sentence } from "../format.js";
import { aboutHidden, button, card, code, copy, heading, notice, prose } from "../parts.js";
import { slackMessage } from "../slack.js";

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

/** @typedef {{ manifest: string, event: string, recent: CloudEvent[], result?: Preview, error?: string }} Draft */

/** @type {(kind: keyof typeof STARTERS, namespace: string) => string} */
function starter(kind, namespace) {
  return `apiVersion: outboxd.dev/v1\nkind: ${kind}\nmetadata:\n  name: my-${kind.toLowerCase()}\n  namespace: ${namespace}\nspec:\n${STARTERS[kind]}`;
}

/** @type {(visit: Visit, recent: CloudEvent[]) => Promise<unknown>} */
async function firstEvent({ namespace, query }, recent) {
  if (query.event)
    return /** @type {Explanation} */ (await get(namespace, `events/${encodeURIComponent(query.event)}`)).events[0]
      .event;
  if (!query.type) return recent.find((event) => !event.type.startsWith("outboxd.")) ?? SAMPLE;
  const example = /** @type {{ rows: EventType[] }} */ (await get(namespace, "event-types")).rows.find(
    (row) => row.type === query.type,
  )?.example;
  return (!example && recent.find((event) => event.type === query.type)) || { type: query.type, data: example ?? {} };
}

/** @type {(visit: Visit) => Promise<Draft>} */
async function firstDraft(visit) {
  const { namespace, query, rights } = visit;
  /** @type {EventPage | false} */
  const journal = rights.includes("list events") && (await get(namespace, "events", { limit: 20 }));
  const recent = journal ? journal.rows.map((row) => row.event) : [];
  /** @type {SubscriptionDetail | null} */
  const subscription = query.subscription ? await get(namespace, pathOf(query.subscription)) : null;
  return {
    manifest: subscription?.declared?.yaml ?? starter("SlackRoute", namespace),
    event: json(await firstEvent(visit, recent)),
    recent,
  };
}

/** @type {(namespace: string, draft: Draft) => Promise<Pick<Draft, "result" | "error">>} */
async function evaluate(namespace, { manifest, event }) {
  try {
    JSON.parse(event);
  } catch (error) {
    return { error: `the event is not JSON: ${error instanceof Error && error.message}` };
  }
  try {
    // The event goes as it was typed, so that its numbers keep their digits.
    return {
      result: await post(namespace, "preview", `{"manifest": ${JSON.stringify(manifest)}, "event": ${event}}`),
      error: undefined,
    };
  } catch (error) {
    return { error: asProblem(error).message };
  }
}

/** @type {(request: PreviewRequest, isSlack: boolean) => Child} */
function requestView({ channel, url, headers, body, error }, isSlack) {
  const title = isSlack ? (channel ?? "The incoming webhook's channel") : "HTTP request";
  if (error) return card(title, notice("bad", sentence(error)));
  const request = code(
    [`POST ${url}`, ...Object.entries(headers).map(([name, value]) => `${name}: ${value}`), "", body].join("\n"),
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

/** @type {(draft: Draft) => Child} */
function verdict({ result, error }) {
  if (error || !result) return notice("bad", h("b", {}, "✕ Cannot be previewed. "), prose(sentence(error ?? "")));
  if (!result.matches) return notice("warn", h("b", {}, "– Does not match. "), sentence(result.reason ?? ""));
  const channels = result.requests.flatMap((request) => request.channel ?? []);
  return notice("good", h("b", {}, "✓ Matches. "), channels.length > 0 && `It goes to ${channels.join(", ")}.`);
}

/** @type {(manifest: string) => boolean} */
function isSlackRoute(manifest) {
  return /kind"?:\s*["']?(SlackRoute|WebhookSubscription)/.exec(manifest)?.[1] === "SlackRoute";
}

/** @type {(visit: Visit) => Page<Draft>} */
export function previewPage(visit) {
  /** @type {number | undefined} */
  let typing;
  let isSlack = false;

  /** @type {(draft: Draft) => Promise<void>} */
  async function refresh(draft) {
    const asked = { ...draft };
    const outcome = await evaluate(visit.namespace, asked);
    if (asked.manifest !== draft.manifest || asked.event !== draft.event) return;
    if (outcome.result) isSlack = isSlackRoute(asked.manifest);
    Object.assign(draft, outcome);
    visit.redraw();
  }

  /** @type {(draft: Draft, changes: Partial<Draft>) => void} */
  function edit(draft, changes) {
    Object.assign(draft, changes);
    visit.redraw();
    clearTimeout(typing);
    typing = setTimeout(refresh, PAUSE, draft);
  }

  /** @type {(draft: Draft, field: "manifest" | "event", tools: Child) => Child} */
  function editor(draft, field, tools) {
    const oninput = (/** @type {Event} */ event) => edit(draft, { [field]: valueFrom(event) });
    const label = h("label", { for: field }, field === "event" ? "Event" : "Manifest");
    const attributes = {
      id: field,
      value: draft[field],
      rows: field === "event" ? 12 : 18,
      wrap: "off",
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
    const events = [SAMPLE, ...draft.recent];
    const onchange = (/** @type {Event} */ event) =>
      valueFrom(event) && edit(draft, { event: json(events[Number(valueFrom(event))]) });
    const options = events.map(({ type, subject }, value) =>
      h("option", { value }, value ? `${type} ${subject ?? ""}`.slice(0, 80) : "A sample"),
    );
    return h(
      "select",
      { "aria-label": "Use another event", onchange },
      h("option", { value: "" }, "Use another…"),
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
      const starters = [
        button("New webhook", () => edit(draft, { manifest: starter("WebhookSubscription", visit.namespace) })),
        button("New Slack route", () => edit(draft, { manifest: starter("SlackRoute", visit.namespace) })),
      ];
      const requests = h(
        draft.error ? "div.stale" : "div",
        {},
        draft.result?.requests.map((request) => requestView(request, isSlack)),
      );
      return [
        heading(
          "Preview",
          prose("Nothing here is saved or sent. When it is right, copy the YAML and `kubectl apply` it"),
          button("Copy YAML", () => copy(draft.manifest), true),
        ),
        h(
          "div.columns",
          {},
          h("div", {}, editor(draft, "manifest", starters), editor(draft, "event", eventChoice(draft))),
          h("div", { id: "result" }, h("div", { "aria-live": "polite" }, verdict(draft)), requests),
        ),
      ];
    },
  };
}
