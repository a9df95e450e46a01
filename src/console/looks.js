// How each state is shown. It has a sign as well as a colour.

/** @typedef {{ label: string, sign: string, tone: "bad" | "warn" | "good" | "calm" }} Look */

/**
 * Those of subscriptions are worst first.
 * @type {Record<string, Look>}
 */
const LOOKS = {
  Blocked: { label: "Blocked", sign: "⊘", tone: "bad" },
  Failing: { label: "Failing", sign: "✕", tone: "bad" },
  CircuitOpen: { label: "Circuit open", sign: "↯", tone: "bad" },
  NotReady: { label: "Not ready", sign: "!", tone: "warn" },
  Suspended: { label: "Suspended", sign: "‖", tone: "warn" },
  Degraded: { label: "Degraded", sign: "▲", tone: "warn" },
  Retrying: { label: "Retrying", sign: "↻", tone: "warn" },
  Held: { label: "Held", sign: "◆", tone: "warn" },
  Draining: { label: "Deleted, draining", sign: "↘", tone: "calm" },
  Healthy: { label: "Healthy", sign: "✓", tone: "good" },
  Idle: { label: "Idle", sign: "○", tone: "calm" },

  Paused: { label: "Paused", sign: "‖", tone: "calm" },
  Refusing: { label: "Refusing", sign: "✕", tone: "bad" },
  NoListener: { label: "No listener", sign: "⊘", tone: "bad" },

  failed: { label: "Failed", sign: "✕", tone: "bad" },
  pending: { label: "Pending", sign: "◷", tone: "warn" },
  in_progress: { label: "In progress", sign: "→", tone: "calm" },
  delivered: { label: "Delivered", sign: "✓", tone: "good" },
  unsent: { label: "Not sent", sign: "–", tone: "calm" },
};
export const ORDER = Object.keys(LOOKS);

/** @type {(state: string) => Look} */
export function lookOf(state) {
  return LOOKS[state] ?? { label: state, sign: "?", tone: "calm" };
}
