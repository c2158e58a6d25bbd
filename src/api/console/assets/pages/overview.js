// The cluster's health, and its nodes by zone.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, date, rounded, shortId, size, span, sum } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { live } from "../lib/live.js";
import { SLOTS, cluster, historyOf, sample } from "../lib/rates.js";
import { badge, bar, card, figure, name, notice, pageHead, prose, sparkline, state } from "../lib/widgets.js";

const VERDICTS = {
  healthy: ["good", "Healthy."],
  degraded: ["warn", "Degraded."],
  unavailable: ["bad", "Unavailable."],
};
const STANDINGS = { staged: "Role staged", draining: "Handing over its data", may_switch_off: "Holds nothing needed" };

export function overview(view) {
  async function load() {
    const [health, status, stats] = await Promise.all(["GetHealth", "GetStatus", "GetStats"].map((name) => call(name)));
    sample(stats);
    return { health, status, stats };
  }
  // A rate takes two samples, so the second comes sooner.
  live(view, { load, draw, every: () => (cluster.history.length ? 2000 : 700), placeholder: pageHead("Overview") });
}

function draw({ health, status, stats }) {
  const zones = [...Map.groupBy(status.nodes, (node) => node.role?.zone ?? null)];
  zones.sort(([a], [b]) => (a === null) - (b === null) || a.localeCompare(b));
  const zoneCount = zones.filter(([zone]) => zone !== null).length;
  const about = status.layout_version
    ? `Layout version ${status.layout_version}, over ${count(zoneCount, "zone")}`
    : null;
  return [
    pageHead("Overview", { about }),
    notices(health, status),
    figures(status.nodes),
    h(
      "div.columns.nodes",
      zones.map(([zone, nodes]) => zoneCard(zone, nodes, status, stats)),
    ),
  ];
}

function notices(health, { nodes, layout_version, live_versions }) {
  const [tone, verdict] = VERDICTS[health.status];
  const link = (href, text) => [" ", h("a", { href }, text)];
  return [
    notice(
      tone,
      h("strong", verdict),
      " ",
      health.summary,
      !layout_version && link("#/layout", "Give the nodes their roles"),
    ),
    live_versions > 1 &&
      notice("", `Moving to layout version ${layout_version}.`, link("#/layout", "Watch the change")),
    nodes.some((node) => node.report?.blocks_missing) &&
      notice(
        "bad",
        "Some blocks have no good copy on any reachable node.",
        link("#/repair", "See which objects they belong to"),
      ),
  ];
}

const perSecond = (history) => (history.length ? `${rounded(history.at(-1))}/s` : "–");

function figures(nodes) {
  const down = nodes.filter((node) => !node.up).length;
  const capacity = sum(nodes, (node) => node.role?.capacity);
  const { history, failed, milliseconds } = cluster;
  return h(
    "dl.figures",
    figure("Nodes up", `${nodes.length - down} of ${nodes.length}`, down ? `${down} down` : "All reachable", "card"),
    figure("Stored, all copies", size(sum(nodes, (node) => node.report?.blocks.bytes)), `of ${size(capacity)}`, "card"),
    figure("S3 requests", perSecond(history), sparkline(history, SLOTS), "card"),
    figure(
      "Mean response",
      milliseconds === null ? "–" : `${rounded(milliseconds)} ms`,
      failed ? badge(`${rounded(failed)}/s fail`, "bad") : "No failures",
      "card",
    ),
  );
}

function zoneCard(zone, nodes, status, stats) {
  const title = zone === null ? "Without a role" : h("span.with-icon", icon("zone"), name(zone));
  const actions = h("span.muted", count(nodes.length, "node"));
  const rows = nodes.map((node) => nodeRow(node, node.id === status.node, stats[node.id]?.activity));
  return card(title, { key: `zone ${zone ?? ""}`, actions }, h("ul.rows", rows));
}

function gauge(label, used, total) {
  const tone = used > 0.95 * total ? "bad" : used > 0.8 * total ? "warn" : "";
  const text = h("div.spread", h("span", label), h("span.muted", `${size(used)} of ${size(total)}`));
  return h("div.stack", text, bar(used, total, label, tone));
}

function nodeRow(node, isHere, activity) {
  const { id, role, report, host } = node;
  const disk = (label, room) => gauge(label, room.total_bytes - room.free_bytes, room.total_bytes);
  const labels = [role?.capacity === null && "Gateway", STANDINGS[node.standing], ...(role?.tags ?? [])].filter(
    Boolean,
  );
  const history = historyOf(id);
  const footer = [
    host && `Carport ${host.version}`,
    activity && `up ${span(activity.uptime_seconds)}`,
    isHere && "this node",
  ];
  return h(
    "li",
    { "data-key": id },
    h(
      "div",
      h("div.spread", h("h3", h("code", shortId(id))), node.up ? state("Up", "good") : state("Down", "bad")),
      h("small", name([host?.name, node.address].filter(Boolean).join(" · "))),
    ),
    labels.length > 0 &&
      h(
        "div.badges",
        labels.map((label) => badge(name(label), "quiet")),
      ),
    node.error && notice("warn", prose(node.error)),
    node.last_seen && h("p.muted", `Last seen ${date(node.last_seen)}`),
    report && [
      role?.capacity ? gauge("Blocks", report.blocks.bytes, role.capacity) : null,
      disk("Data disk", report.data_room),
      disk("Metadata disk", report.metadata_room),
      h(
        "div.stack",
        h("div.spread", h("span", "Requests"), h("span.muted", perSecond(history))),
        sparkline(history, SLOTS),
      ),
      h("small", footer.filter(Boolean).join(" · ")),
    ],
  );
}
