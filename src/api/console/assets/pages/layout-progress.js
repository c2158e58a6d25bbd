// How far a layout change has come.

import { h } from "../lib/dom.js";
import { number, shortId } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { badge, bar, card, nodeName, notice, state, table } from "../lib/widgets.js";

/** Each stage, with the API's steps that belong to it. */
const STAGES = [
  ["Announce", ["ack"]],
  ["Copy metadata", ["sync"]],
  ["Switch reads", ["sync_ack", "spread"]],
  ["Copy blocks", ["blocks", "stuck"]],
  ["Free old copies", ["handover"]],
];

export function progressCard({ version, step, nodes, down, blocks_fetched, blocks_to_fetch }, fetchedBefore) {
  const isDone = step === "done";
  const reached = isDone ? STAGES.length : STAGES.findIndex(([, steps]) => steps.includes(step));
  const stage = ([label], at) =>
    h(
      "li",
      { class: at < reached && "passed", "aria-current": at === reached && "step" },
      at < reached && icon("check"),
      label,
    );
  const fetched = Math.max(0, blocks_fetched - fetchedBefore);
  const total = fetched + blocks_to_fetch;
  const ids = (nodes) => nodes.map((id, at) => [at ? ", " : "", h("code", shortId(id))]);
  return card(
    isDone ? `Version ${version} is in place` : `Moving to version ${version}`,
    {
      key: "progress",
      about: nodes.length ? ["Waiting for ", ids(nodes)] : null,
      actions: isDone ? state("Done", "good") : state("In progress"),
    },
    h(
      "div.body",
      h("ol.steps", STAGES.map(stage)),
      total > 0 &&
        h(
          "div.stack",
          h(
            "div.spread",
            h("span", "Blocks copied"),
            h("span.muted", `${number(fetched)} so far, ${number(blocks_to_fetch)} queued`),
          ),
          bar(fetched, total, "Blocks copied"),
        ),
      down.length > 0 &&
        notice(
          "warn",
          "The change waits for nodes that are down: ",
          ids(down),
          ". Bring them back, or if they are lost, remove them or see ",
          h("code", "carport layout skip-dead-nodes"),
          ".",
        ),
      step === "stuck" &&
        notice(
          "bad",
          "No reachable node has the remaining blocks. ",
          h("a", { href: "#/repair" }, "See which objects they belong to"),
        ),
    ),
  );
}

export function trackersCard({ trackers, progress, read_version }, nodes) {
  const tracker = (field) => (node) =>
    badge(`Version ${node[field]}`, node[field] < progress.version ? "warn" : "quiet");
  const described = ({ id }) => nodes.find((node) => node.id === id) ?? { id };
  return card(
    "Trackers",
    { about: `The version up to which each node has taken each step. Reads use version ${read_version}.` },
    table(trackers, (node) => node.id, [
      ["Node", (node) => [nodeName(described(node)), node.skipped && badge("Skipped", "warn")]],
      ["Announced", tracker("ack")],
      ["Metadata copied", tracker("sync")],
      ["Reads switched", tracker("sync_ack")],
    ]),
  );
}
