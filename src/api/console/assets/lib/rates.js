// Turns the nodes' request counters into rates, and remembers the last minute of them.

import { sum } from "./format.js";

export const SLOTS = 30;
/** A longer gap means that nobody was looking, and would flatten the graph. */
const LONGEST_GAP_SECONDS = 15;

const nodes = new Map();
export const cluster = { history: [], failed: 0, milliseconds: null };

export const historyOf = (id) => nodes.get(id)?.history ?? [];

function totals({ uptime_seconds, s3_requests }) {
  const total = (field) => sum(Object.values(s3_requests), (counts) => counts[field]);
  return { at: uptime_seconds, requests: total("requests"), failed: total("failed"), seconds: total("seconds") };
}

/** Takes the reply of `GetStats`. */
export function sample(stats) {
  const rates = [];
  for (const id of nodes.keys()) if (!stats[id]?.activity) nodes.delete(id);
  for (const [id, { activity }] of Object.entries(stats)) {
    if (!activity) continue;
    const [now, { last, history } = {}] = [totals(activity), nodes.get(id)];
    const elapsed = now.at - last?.at;
    // Counters start again from zero when a node restarts.
    if (elapsed > 0 && elapsed < LONGEST_GAP_SECONDS && now.requests >= last.requests) {
      const rate = (field) => (now[field] - last[field]) / elapsed;
      rates.push({ requests: rate("requests"), failed: rate("failed"), seconds: rate("seconds") });
      nodes.set(id, { last: now, history: [...history, rate("requests")].slice(-SLOTS) });
    } else {
      nodes.set(id, { last: now, history: [] });
    }
  }
  const requests = sum(rates, (rate) => rate.requests);
  cluster.history = rates.length ? [...cluster.history, requests].slice(-SLOTS) : [];
  cluster.failed = sum(rates, (rate) => rate.failed);
  cluster.milliseconds = requests ? (1000 * sum(rates, (rate) => rate.seconds)) / requests : null;
}
