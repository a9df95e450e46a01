// What a user can do. Each says how much it will affect before it acts, and how much it did after.

import { pathOf, post } from "./api.js";
import { ask, toast } from "./dialog.js";
import { h } from "./dom.js";
import { deliveries } from "./format.js";
import { nameOf } from "./parts.js";
import { href } from "./route.js";

/** @type {(visit: Visit) => boolean} */
export function mayAct(visit) {
  return visit.rights.includes("update deliveries");
}

/**
 * Each request is a namespace and a body.
 * @type {(count: number, requests: [string, object][], done: () => void) => void}
 */
function requeue(count, requests, done) {
  ask({
    title: `Requeue ${deliveries(count, "failed")}?`,
    body: h("p", {}, "Each is sent again now, with fresh attempts and the same event id."),
    verb: `Requeue ${deliveries(count)}`,
    async act() {
      let total = 0;
      for (const [namespace, body] of requests) {
        /** @type {{ requeued: number }} */
        const { requeued } = await post(namespace, "deliveries/requeue", body);
        total += requeued;
      }
      toast(`Requeued ${deliveries(total)}.`);
      done();
    },
  });
}

/** @type {(chosen: Delivery[], done: () => void) => void} */
export function requeueSome(chosen, done) {
  const groups = [...Map.groupBy(chosen, (delivery) => delivery.namespace)];
  requeue(
    chosen.length,
    groups.map(([namespace, group]) => [namespace, { ids: group.map(({ id }) => id) }]),
    done,
  );
}

/** @type {(row: SubscriptionRow, done: () => void) => void} */
export function requeueAll({ namespace, subscription, failed }, done) {
  requeue(failed, [[namespace, { subscription }]], done);
}

/** @type {(row: SubscriptionRow, done: () => void) => void} */
export function sendTest({ namespace, subscription }, done) {
  const receiver = subscription.startsWith("SlackRoute/") ? "Each of its channels" : "Its endpoint";
  ask({
    title: `Send a test to ${nameOf(subscription)}?`,
    body: h("p", {}, `${receiver} gets 1 event of the type outboxd.test, whatever the filters say.`),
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
export function resume({ namespace, subscription, pending }, done) {
  ask({
    title: `Resume ${nameOf(subscription)}?`,
    body: h(
      "p",
      {},
      `This lifts a suspension by outboxd, and makes retries due now. It has ${deliveries(pending, "pending")}.`,
    ),
    verb: `Resume ${deliveries(pending)}`,
    async act() {
      await post(namespace, `${pathOf(subscription)}/resume`);
      toast("Resumed.");
      done();
    },
  });
}

/**
 * Ages become times here, so that the range that is replayed is the one that was counted.
 * @type {(text: string, now: number) => string}
 */
function pinned(text, now) {
  const [, count, unit] = /^(\d{1,5})([smhd])$/.exec(text || "0s") ?? [];
  const seconds = { s: 1, m: 60, h: 3600, d: 86400 }[unit];
  return seconds ? new Date(now - Number(count) * seconds * 1000).toISOString() : text;
}

/** @type {(row: SubscriptionRow, done: () => void) => void} */
export function replay({ namespace, subscription }, done) {
  /** @type {(range: object) => Promise<number>} */
  const call = async (range) =>
    /** @type {{ replayed: number }} */ (await post(namespace, `${pathOf(subscription)}/replay`, range)).replayed;
  ask({
    title: `Replay events to ${nameOf(subscription)}`,
    body: [
      h(
        "p",
        {},
        "Give an age such as 2h, or a time such as 2026-01-31T09:00:00Z. You see the count before anything is sent.",
      ),
      h("label", {}, "From", h("input", { name: "since", value: "1h", required: true })),
      h("label", {}, "Until", h("input", { name: "until", placeholder: "now" })),
    ],
    verb: "Count",
    async act({ since, until }) {
      const range = { since: pinned(since, Date.now()), until: pinned(until, Date.now()) };
      const count = await call({ ...range, dry_run: true });
      if (!count)
        return {
          title: "Nothing to replay",
          body: h("p", {}, "No retained event of that range matches its filters. Try a longer range."),
        };
      return {
        title: `Replay ${deliveries(count)}?`,
        body: h("p", {}, "Events that were already delivered are sent again too, with the same ids."),
        verb: `Replay ${deliveries(count)}`,
        async act() {
          toast(`Queued ${deliveries(await call(range))}.`);
          done();
        },
      };
    },
  });
}
