// Pieces of the pages that are about subscriptions and namespaces.

import { h } from "./dom.js";
import { amended, href } from "./route.js";

/** @type {(namespace: string, subscription: string) => Element} */
export function subscriptionLink(namespace, subscription) {
  return h(
    "a",
    { href: href("subscription", { ns: namespace, name: subscription }), title: subscription },
    nameOf(subscription),
  );
}

/** @type {(subscription: string) => string} */
export function nameOf(subscription) {
  return subscription.slice(subscription.indexOf("/") + 1);
}

/** @type {(subscription: string) => string} */
export function kindOf(subscription) {
  if (subscription.startsWith("WebhookPortal/")) return "Portal";
  return subscription.startsWith("SlackRoute/") ? "Slack route" : "Webhook";
}

/**
 * Says which namespace a list is limited to, and leads to the list of all if the user may see more.
 * @type {(visit: Visit) => Child}
 */
export function scopeNote(visit) {
  const hasMore = visit.access.namespaces.some((namespace) => namespace !== visit.namespace);
  const all = h("a", { href: amended(visit, { ns: null, offset: null }) }, "Show all namespaces");
  return visit.namespace && [` · only ${visit.namespace}`, hasMore && [" · ", all]];
}

/** @type {(manifest: string) => Child} */
export function aboutHidden(manifest) {
  const remark =
    "What may be a credential is shown as a reference to the Secret HIDDEN. Put it back before you apply this.";
  return manifest.includes("name: HIDDEN") && h("p.faint", {}, remark);
}

/** @type {(namespace: string, portal: string, customer: string) => Element} */
export function customerLink(namespace, portal, customer) {
  return h("a", { href: href("customer", { ns: namespace, portal: nameOf(portal), id: customer }) }, customer);
}
