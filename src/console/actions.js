// What a user can do. Each shows the server's count before it acts, passes on that count's bound, and says what it did.

import { pathOf, post } from "./api.js";
import { ask, countAndAsk, toast } from "./dialog.js";
import { h } from "./dom.js";
import { dateAndTime, deliveries, sentence } from "./format.js";
import { notice } from "./parts.js";
import { idempotencyKey } from "./request.js";
import { href } from "./route.js";
import { nameOf } from "./subscriptions.js";

/** The most ids that one request may name. */
const MOST_IDS = 500;

/** @type {(visit: Visit) => boolean} */
export function mayAct(visit) {
  return visit.rights.includes("update deliveries");
}

/** @type {(warnings?: (string | null | false)[]) => Child} */
function cautions(warnings = []) {
  return [...new Set(warnings)].map((warning) => warning && notice("warn", sentence(warning)));
}

/** @type {(done: string, warnings?: string[]) => void} */
function report(done, warnings = []) {
  toast([done, ...new Set(warnings)].map(sentence).join(" "));
}

/** @type {(name: string, label: string) => Element} */
function option(name, label) {
  return h("label.option", {}, h("input", { type: "checkbox", name }), label);
}

const NEW_IDS = "Give new webhook-ids, for a receiver that drops duplicates";

/**
 * Each request is a namespace and a body.
 * @type {(requests: [string, object][], done: () => void) => Promise<void>}
 */
function requeue(requests, done) {
  /** @type {(extra: (index: number) => object) => Promise<[Requeued[], number, string[]]>} */
  async function call(extra) {
    /** @type {Requeued[]} */
    const answers = await Promise.all(
      requests.map(([namespace, body], index) => post(namespace, "deliveries/requeue", { ...body, ...extra(index) })),
    );
    const total = answers.reduce((sum, answer) => sum + answer.requeued, 0);
    return [answers, total, answers.flatMap((answer) => answer.warnings ?? [])];
  }
  return countAndAsk(async () => {
    const [counted, count, warnings] = await call(() => ({ dry_run: true }));
    if (!count) return { title: "Nothing to requeue", body: h("p", {}, "None of them is failed any more.") };
    const when = warnings.length ? "becomes pending" : "is sent again now";
    return {
      title: `Requeue ${deliveries(count, "failed")}?`,
      body: [h("p", {}, `Each ${when}, with fresh attempts and the same ids.`), cautions(warnings)],
      verb: `Requeue ${deliveries(count)}`,
      async act() {
        const [, total, warnings] = await call((index) => ({ bound: counted[index].bound }));
        report(`Requeued ${deliveries(total)}`, warnings);
        done();
      },
    };
  });
}

/** @type {(chosen: Delivery[], done: () => void) => void} */
export function requeueSome(chosen, done) {
  /** @type {[string, object][]} */
  const requests = [];
  for (const [namespace, group] of Map.groupBy(chosen, (delivery) => delivery.namespace)) {
    while (group.length) requests.push([namespace, { ids: group.splice(0, MOST_IDS).map(({ id }) => id) }]);
  }
  requeue(requests, done);
}

/** @type {(row: SubscriptionRow, done: () => void) => void} */
export function requeueAll({ namespace, subscription }, done) {
  requeue([[namespace, { subscription }]], done);
}

/** @type {(delivery: Delivery, done: () => void) => void} */
export function cancel({ namespace, id }, done) {
  ask({
    title: `Give up on delivery #${id}?`,
    body: h("p", {}, "It becomes failed, with your name. Those that wait behind it go on, and it can be requeued."),
    verb: "Give up",
    async act() {
      /** @type {{ warnings?: string[] }} */
      const { warnings } = await post(namespace, `deliveries/${id}/cancel`);
      report("Cancelled", warnings);
      done();
    },
  });
}

/** @type {(delivery: Delivery, notSending: string | null, done: () => void) => void} */
export function resend({ namespace, id, webhook_id }, notSending, done) {
  const key = idempotencyKey();
  ask({
    title: `Send delivery #${id} again?`,
    body: [
      h("p", {}, "It is queued outside any order."),
      webhook_id && option("new_ids", NEW_IDS),
      cautions([notSending && `nothing is sent yet, because ${notSending}`]),
    ],
    verb: "Send again",
    async act({ new_ids }) {
      /** @type {{ delivery_id: number }} */
      const { delivery_id } = await post(namespace, `deliveries/${id}/resend`, { new_ids: Boolean(new_ids) }, key);
      toast("Queued. ", h("a", { href: href("delivery", { ns: namespace, id: delivery_id }) }, "See how it went"));
      done();
    },
  });
}

/** @type {(row: SubscriptionRow, done: () => void) => void} */
export function sendTest({ namespace, subscription, state, not_sending }, done) {
  const receiver = subscription.startsWith("SlackRoute/") ? "Each of its channels" : "Its endpoint";
  ask({
    title: `Send a test to ${nameOf(subscription)}?`,
    body: [
      h("p", {}, `${receiver} gets 1 event of the type outboxd.test, whatever the filters say.`),
      state === "Suspended" && h("p", {}, "The test is tried once although it is suspended. Nothing else is sent."),
      cautions([state === "Blocked" && `nothing is sent yet, because ${not_sending}`]),
    ],
    verb: "Send 1 event",
    async act() {
      /** @type {{ event_id: string, delivery_ids: number[] }} */
      const { event_id, delivery_ids } = await post(namespace, `${pathOf(subscription)}/test`);
      const result = h("a", { href: href("deliveries", { ns: namespace, event_id }) }, "See how it went");
      toast(`Queued ${deliveries(delivery_ids.length)}. `, result);
      done();
    },
  });
}

/** @type {(row: SubscriptionRow, done: () => void) => void} */
export function resume({ namespace, subscription }, done) {
  countAndAsk(async () => {
    /** @type {{ due: number, scheduled: number }} */
    const { due, scheduled } = await post(namespace, `${pathOf(subscription)}/resume?dry_run=true`);
    return {
      title: `Resume ${nameOf(subscription)}?`,
      body: [
        h("p", {}, `This lifts a suspension by outboxd, and makes ${deliveries(due, "pending")} due now.`),
        scheduled > 0 && h("p", {}, `Not sent yet: ${deliveries(scheduled, "scheduled")}, whose time has not come.`),
      ],
      verb: `Resume ${deliveries(due)}`,
      async act() {
        await post(namespace, `${pathOf(subscription)}/resume`);
        toast("Resumed.");
        done();
      },
    };
  });
}

/** @type {(row: SubscriptionRow, done: () => void) => void} */
export function replay({ namespace, subscription }, done) {
  /** @type {(request: object) => Promise<Replayed>} */
  const call = (request) => post(namespace, `${pathOf(subscription)}/replay`, request);
  /** @type {(label: string, name: string, placeholder: string) => Element} */
  const field = (label, name, placeholder) => h("label", {}, label, h("input", { name, placeholder }));
  ask({
    title: `Replay events to ${nameOf(subscription)}`,
    body: [
      h(
        "p",
        {},
        "Give an age such as 2h, or a time such as 2026-01-31T09:00:00Z. You see the count before anything is sent.",
      ),
      h("label", {}, "From", h("input", { name: "since", value: "1h", required: true })),
      field("Until", "until", "now"),
      field("Only these types", "types", "order.*"),
      field("Only this source", "source", "/shop"),
      field("Only this subject", "subject", "orders/*"),
      !subscription.startsWith("SlackRoute/") && option("new_ids", NEW_IDS),
      option("keep_order", "Send them in order"),
    ],
    verb: "Count",
    async act({ new_ids, keep_order, ...texts }) {
      const given = Object.fromEntries(Object.entries(texts).filter(([, text]) => text));
      const request = { ...given, new_ids: Boolean(new_ids), keep_order: Boolean(keep_order) };
      const { replayed, since, until, bound, warnings } = await call({ ...request, dry_run: true });
      const range = `from ${dateAndTime(since)} to ${dateAndTime(until)}`;
      if (!replayed) {
        const body = [h("p", {}, `No retained event ${range} is left to send to it.`), cautions(warnings)];
        return { title: "Nothing to replay", body };
      }
      const ids = new_ids ? "with new webhook-ids" : "with the same ids";
      return {
        title: `Replay ${deliveries(replayed)}?`,
        body: [h("p", {}, `The events ${range} are queued again, delivered ones too, ${ids}.`), cautions(warnings)],
        verb: `Replay ${deliveries(replayed)}`,
        async act() {
          const answer = await call({ ...request, bound });
          report(`Queued ${deliveries(answer.replayed)}`, answer.warnings);
          done();
        },
      };
    },
  });
}
