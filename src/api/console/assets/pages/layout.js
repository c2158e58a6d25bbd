// The nodes' roles, what is staged, and what applying it would move.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { attempt } from "../lib/forms.js";
import { count, date, number, shortId, size } from "../lib/format.js";
import { live } from "../lib/live.js";
import { badge, button, card, figure, name, nodeName, notice, pageHead, prose, state, table } from "../lib/widgets.js";
import { applyLayout, configureLayout, connectNode, editRole } from "./layout-dialogs.js";
import { progressCard, trackersCard } from "./layout-progress.js";

export function layout(view) {
  // The version that this page saw under way, and how many blocks had been fetched by then.
  let watched = null;

  async function load() {
    const [layout, status] = await Promise.all([call("GetLayout"), call("GetStatus")]);
    const history = layout.version ? await call("GetLayoutHistory") : null;
    if (history && history.progress.step !== "done" && watched?.version !== history.progress.version) {
      watched = { version: history.progress.version, fetched: history.progress.blocks_fetched };
    }
    return { layout, nodes: status.nodes, history };
  }

  function draw({ layout, nodes, history }) {
    const { current } = layout;
    const then = (action) => attempt(() => action().then(page.refresh));
    async function apply() {
      const before = { version: layout.staged.next_version, fetched: history?.progress.blocks_fetched ?? 0 };
      if (await applyLayout(layout.preview)) watched = before;
    }
    const actions = [
      button(
        "Replication",
        then(() => configureLayout(layout)),
      ),
      button("Connect a node", then(connectNode), { symbol: "plus" }),
    ];
    const about = current
      ? `Version ${current.version}, applied ${date(current.applied_at)}`
      : "There is no layout yet";
    return [
      pageHead("Layout", { about, actions }),
      !current && notice("", "Connect the nodes, give each a role, then apply. Until then the cluster stores nothing."),
      layout.warnings.map((warning) => notice("warn", prose(warning))),
      history && watched?.version === history.progress.version && progressCard(history.progress, watched.fetched),
      (layout.preview || layout.problem) &&
        stagedCard(
          layout,
          then(apply),
          then(() => call("RevertLayout")),
        ),
      current && !layout.preview && summary(current),
      rolesCard(layout, nodes, then),
      history && trackersCard(history, nodes),
    ];
  }

  const every = ({ history }) => (history && history.progress.step !== "done" ? 700 : 4000);
  const page = live(view, { load, draw, every, placeholder: pageHead("Layout") });
}

const capacity = (role) => (role.capacity === null ? "Gateway" : size(role.capacity));
const seatOf = (version, id) => version?.nodes.find((seat) => seat.id === id);
const change = (before, after) => (before === after ? after : [h("span.muted", before, " → "), after]);

function summary({ usable_bytes, replication_factor, zones, nodes }) {
  const gateways = nodes.filter((seat) => seat.capacity === null).length;
  return h(
    "dl.figures",
    figure("Usable capacity", size(usable_bytes), "Each object counted once", "card"),
    figure("Copies", replication_factor, "Of each object", "card"),
    figure("Zones", zones, "At least, for each object", "card"),
    figure(
      "Storage nodes",
      nodes.length - gateways,
      gateways ? `And ${count(gateways, "gateway")}` : "No gateways",
      "card",
    ),
  );
}

function stagedCard({ current, staged, preview, problem }, apply, discard) {
  const actions = [
    button("Discard", discard),
    preview && button(`Apply version ${staged.next_version}`, apply, { kind: "primary" }),
  ];
  const role = (role) => [name(role.zone), `, ${capacity(role)}`, role.tags.map((tag) => [", ", name(tag)])];
  const describe = ({ id, before, after }) => {
    const [verb, tone] = !before ? ["Add", "good"] : !after ? ["Remove", "bad"] : ["Change", "warn"];
    return [
      badge(verb, tone),
      " ",
      h("code", shortId(id)),
      " ",
      before && after ? change(role(before), role(after)) : role(after ?? before),
    ];
  };
  const changes = [
    ...staged.roles.map(describe),
    staged.replication_factor && [
      badge("Change", "warn"),
      ` ${count(staged.replication_factor, "copy", "copies")} of each object`,
    ],
    staged.zone_redundancy && [badge("Change", "warn"), ` Zones for each object: ${staged.zone_redundancy}`],
  ];
  return card(
    "Staged changes",
    { about: "Nothing moves until you apply them.", actions, class: "pending" },
    h(
      "div.body",
      h(
        "ul.stack",
        changes.filter(Boolean).map((change) => h("li", change)),
      ),
      problem && notice("warn", prose(problem)),
      preview && [
        previewFigures(preview, current),
        idleNodes(preview),
        preview.warnings.map((warning) => notice("warn", prose(warning))),
      ],
    ),
  );
}

/** Adding a node and seeing nothing move looks like a fault, unless it is explained. */
function idleNodes({ nodes }) {
  const why = " gets no partitions, since moving data to it would not raise the usable capacity.";
  return nodes
    .filter((seat) => seat.capacity && !seat.partitions)
    .map(({ id }) => notice("", h("code", shortId(id)), why));
}

function previewFigures(preview, current) {
  const now = (text) => (current ? `Now ${text(current)}` : "");
  return h(
    "dl.figures",
    figure(
      "Data to move",
      size(preview.bytes_to_move),
      preview.blocks_to_move ? `About ${count(preview.blocks_to_move, "block")}` : "No blocks",
    ),
    figure("Replicas to move", number(preview.replicas_to_move), `of ${number(preview.replicas)}`),
    figure(
      "Usable capacity",
      size(preview.usable_bytes),
      now((version) => size(version.usable_bytes)),
    ),
    figure("Copies", preview.replication_factor, `In at least ${count(preview.zones, "zone")}`),
  );
}

function rolesCard(layout, nodes, then) {
  const { current, preview, staged } = layout;
  const stagedRole = (node) => {
    const change = staged.roles.find(({ id }) => id === node.id);
    return change ? change.after : node.role;
  };
  const compared = (text) => (node) =>
    change(...[node.role, stagedRole(node)].map((role) => (role ? text(role) : "None")));
  const partitions = ({ id }) =>
    change(...[current, preview ?? current].map((version) => seatOf(version, id)?.partitions ?? 0));
  const zones = [...new Set(nodes.map((node) => stagedRole(node)?.zone).filter(Boolean))];
  const actions = (node) => {
    const role = stagedRole(node);
    const small = (label, action) =>
      button(label, then(action), { kind: "small", "aria-label": `${label} ${shortId(node.id)}` });
    return [
      small(role ? "Edit" : "Assign", () => editRole(node, role ?? node.role, zones)),
      role && small("Remove", () => call("RemoveRole", { nodes: [node.id] })),
    ];
  };
  const ordered = nodes.toSorted((a, b) => !a.role - !b.role || (a.role?.zone ?? "").localeCompare(b.role?.zone ?? ""));
  return card(
    "Roles",
    { about: "Objects are spread over 256 partitions, by zone first and then by capacity." },
    table(ordered, (node) => node.id, [
      ["Node", nodeName],
      ["State", standing],
      ["Zone", compared((role) => role.zone)],
      ["Capacity", compared(capacity), "number"],
      ["Partitions", partitions, "number"],
      ["Actions", actions, "actions"],
    ]),
  );
}

function standing({ up, standing }) {
  if (!up) return state("Down", "bad");
  if (standing === "draining") return state("Handing over", "warn");
  return standing === "active" ? state("Up", "good") : state("No role", "quiet");
}
