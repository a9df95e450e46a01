// What a customer can do to an endpoint or a delivery. Whatever cannot be undone, or sends much, asks first.

import { ask, countAndAsk, toast } from "../dialog.js";
import { h } from "../dom.js";
import { counted, dateAndTime, deliveries, sentence } from "../format.js";
import { notice } from "../parts.js";
import { asProblem, idempotencyKey } from "../request.js";
import { go, href } from "../route.js";
import { pathOf, send } from "./api.js";

/** @type {(visit: PortalVisit, act: () => Promise<void>) => Promise<void>} */
async function atOnce(visit, act) {
  await act().catch((error) => toast(sentence(asProblem(error).message)));
  visit.reload();
}

/** @type {(endpoint: Webhook) => Child} */
function whileInactive({ active }) {
  return !active && notice("warn", "Nothing is sent until you resume the endpoint.");
}

/** @type {() => Element} */
function newIdOption() {
  return h(
    "label.option",
    {},
    h("input", { type: "checkbox", name: "new_ids" }),
    "Use a new webhook-id, in case your server ignores those it has seen",
  );
}

/** @type {(visit: PortalVisit, endpoint: Webhook) => Promise<void>} */
export function sendTest(visit, { id }) {
  return atOnce(visit, async () => {
    /** @type {{ delivery_id: number }} */
    const { delivery_id } = await send("POST", `${pathOf(id)}/test`);
    go(href("delivery", { id, delivery: delivery_id }));
  });
}

/** @type {(visit: PortalVisit, endpoint: Webhook, active: boolean) => Promise<void>} */
export function setActive(visit, { id }, active) {
  return atOnce(visit, async () => {
    await send("PATCH", pathOf(id), { active });
    toast(active ? "Resumed. What is waiting is being sent." : "Paused. Events are kept until you resume.");
  });
}

/** @type {(endpoint: Webhook) => void} */
export function remove({ id, url, pending, failed }) {
  ask({
    title: "Delete this endpoint?",
    body: [
      h("p", {}, h("code", {}, url)),
      h("p", {}, "It gets no more events, and its delivery history is removed. This cannot be undone."),
      pending + failed > 0 && notice("warn", `${counted(pending + failed, "undelivered event")} will never be sent.`),
    ],
    verb: "Delete endpoint",
    async act() {
      await send("DELETE", pathOf(id));
      toast("The endpoint is deleted.");
      go(href(""));
    },
  });
}

/** @type {(visit: PortalVisit, endpoint: Webhook) => void} */
export function rotateSecret(visit, { id, secret }) {
  const grace = visit.about.signing.rotation_grace;
  const oldOne = grace
    ? `For the next ${grace}, requests are signed with both the old secret and the new, so you have time to update your server.`
    : "Requests are signed with the new secret at once. Your server will reject them until you update it.";
  ask({
    title: secret ? "Rotate the signing secret?" : "Sign requests from now on?",
    body: h("p", {}, secret ? oldOne : "The endpoint gets a secret, with which your server can check each request."),
    verb: secret ? "Rotate secret" : "Create secret",
    async act() {
      await send("POST", `${pathOf(id)}/rotate-secret`);
      toast("The endpoint has a new secret.");
      visit.reload();
    },
  });
}

/** @type {(visit: PortalVisit, endpoint: Webhook) => Promise<void>} */
export function recover(visit, endpoint) {
  /** @type {(request: object) => Promise<{ requeued: number, bound: string }>} */
  const call = (request) => send("POST", `${pathOf(endpoint.id)}/requeue`, request);
  return countAndAsk(async () => {
    const { requeued, bound } = await call({ dry_run: true });
    if (!requeued) return { title: "Nothing to recover", body: h("p", {}, "No delivery has failed.") };
    return {
      title: `Recover ${deliveries(requeued, "failed")}?`,
      body: [h("p", {}, "Each is sent again, and retried as a new one would be."), whileInactive(endpoint)],
      verb: `Send ${deliveries(requeued)}`,
      async act() {
        toast(`Queued ${deliveries((await call({ bound })).requeued)}.`);
        visit.reload();
      },
    };
  });
}

/** @type {(visit: PortalVisit, endpoint: Webhook) => void} */
export function replay(visit, endpoint) {
  /** @type {(request: object) => Promise<Replayed>} */
  const call = (request) => send("POST", `${pathOf(endpoint.id)}/replay`, request);
  const anHourAgo = new Date(Date.now() - (60 + new Date().getTimezoneOffset()) * 60_000).toISOString().slice(0, 16);
  ask({
    title: "Replay past events",
    body: [
      h(
        "p",
        {},
        `This sends the endpoint's events again, also those that it has had. Events are kept for ${visit.about.limits.retention}.`,
      ),
      h("label", {}, "Since", h("input", { name: "since", type: "datetime-local", value: anHourAgo, required: true })),
      newIdOption(),
    ],
    verb: "Count events",
    async act({ since, new_ids }) {
      const request = { since: new Date(since).toISOString(), new_ids: Boolean(new_ids) };
      const { replayed, bound } = await call({ ...request, dry_run: true });
      const range = `since ${dateAndTime(request.since)}`;
      if (!replayed)
        return {
          title: "Nothing to replay",
          body: h("p", {}, `There is no event ${range} that is not waiting to be sent already.`),
        };
      return {
        title: `Replay ${counted(replayed, "event")}?`,
        body: [h("p", {}, `The endpoint's events ${range} are sent again.`), whileInactive(endpoint)],
        verb: `Send ${counted(replayed, "event")}`,
        async act() {
          toast(`Queued ${deliveries((await call({ ...request, bound })).replayed)}.`);
          visit.reload();
        },
      };
    },
  });
}

/** @type {(visit: PortalVisit, endpoint: Webhook, delivery: WebhookDelivery) => void} */
export function resend(visit, endpoint, delivery) {
  const key = idempotencyKey();
  ask({
    title: "Send this event again?",
    body: [h("p", {}, "It goes to the endpoint's present URL."), newIdOption(), whileInactive(endpoint)],
    verb: "Send again",
    async act({ new_ids }) {
      /** @type {{ delivery_id: number }} */
      const { delivery_id } = await send(
        "POST",
        `${pathOf(endpoint.id)}/deliveries/${delivery.id}/resend`,
        { new_ids: Boolean(new_ids) },
        key,
      );
      go(href("delivery", { id: endpoint.id, delivery: delivery_id }));
      visit.reload();
    },
  });
}
