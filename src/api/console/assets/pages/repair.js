// Repairs and scrubs, lost blocks, and what heals by itself.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { attempt, toast } from "../lib/forms.js";
import { count, date, number, sentence, shortId, sum } from "../lib/format.js";
import { live } from "../lib/live.js";
import { bar, button, card, name, nodeName, notice, pageHead, prose, state, table } from "../lib/widgets.js";

const JOBS = [
  { job: "scrub", title: "Scrub", unit: "block", about: "Rereads every block, and replaces the damaged ones." },
  { job: "tables", title: "Metadata", unit: "peer", about: "Compares rows with every other replica, both ways." },
  { job: "blocks", title: "Blocks", unit: "item", about: "Fetches missing blocks, and removes unused ones." },
];

const isRunning = (run) => Boolean(run) && run.finished === null;
const runsOf = (node) => Object.values(node.report?.jobs ?? {});

export function repair(view) {
  const head = () =>
    pageHead("Repair", { about: "The cluster heals by itself. Start a check here to have it done now." });

  async function load() {
    const [{ nodes }, workers] = await Promise.all([call("GetStatus"), call("ListWorkers", { all_nodes: true })]);
    const lost = nodes.some((node) => node.report?.blocks_missing) ? await call("ListLostBlocks") : null;
    return { nodes: nodes.filter((node) => node.up || node.role), workers, lost };
  }

  async function start(job) {
    const runs = await call("StartRepair", { job, all_nodes: true });
    for (const { node, error } of runs) if (error) toast(`Not started on ${shortId(node)}: ${error}`, "bad");
    await page.refresh();
  }

  const draw = ({ nodes, workers, lost }) => [
    head(),
    lost && lostCard(lost),
    h(
      "div.columns",
      JOBS.map((job) =>
        jobCard(
          job,
          nodes,
          attempt(() => start(job.job)),
        ),
      ),
    ),
    healingCard(nodes.filter((node) => node.report)),
    workersCard(workers),
  ];
  const every = ({ nodes }) => (nodes.flatMap(runsOf).some(isRunning) ? 1000 : 5000);
  const page = live(view, { load, draw, every, placeholder: head() });
}

function outcome(node, run) {
  if (!node.report) return state("Down", "bad");
  if (!run) return h("span.muted", "Not run since start");
  if (isRunning(run)) return state("Running");
  if (run.error) return state("Stopped", "bad");
  return run.failed ? state(`${number(run.failed)} failed`, "bad") : state("Done", "good");
}

function jobCard({ job, title, unit, about }, nodes, start) {
  const row = (node) => {
    const run = node.report?.jobs[job];
    const total = run && (run.finished && !run.error ? run.examined : Math.max(run.total, run.examined));
    return h(
      "li.stack",
      { "data-key": node.id },
      h("div.spread", h("code", shortId(node.id)), outcome(node, run)),
      bar(run?.examined ?? 0, total ?? 0, `${title} on ${shortId(node.id)}`, run?.error || run?.failed ? "bad" : ""),
      run &&
        h(
          "small",
          { title: `Started ${date(run.started)}` },
          `${number(run.examined)} of ${count(total, unit)} · ${number(run.repaired)} repaired`,
        ),
      run?.error && h("small", prose(run.error)),
    );
  };
  const actions = button("Start", start, { kind: "small", "aria-label": `Start: ${title}` });
  return card(title, { about, actions }, h("ul.body", nodes.map(row)));
}

function lostCard({ blocks, truncated, unreachable }) {
  const objects = [...new Set(Object.values(blocks).flatMap((block) => block.objects))].sort();
  const advice = unreachable.length
    ? `${count(unreachable.length, "node")} cannot be reached, and may have a copy.`
    : "Upload these objects again, or delete them.";
  const amount = `${truncated ? "More than " : ""}${count(Object.keys(blocks).length, "block")}`;
  return card(
    "Blocks with no good copy",
    {},
    h(
      "div.body",
      notice("bad", `${amount} cannot be found. ${advice}`),
      h(
        "ul.stack",
        objects.map((object) => h("li", name(object))),
      ),
    ),
  );
}

function healingCard(nodes) {
  const column = (label, of) => [label, ({ report }) => number(of(report)), "number"];
  return card(
    "Healing",
    { about: "What waits, and what each node has had repaired since it started." },
    table(nodes, (node) => node.id, [
      ["Node", nodeName],
      column("Hints kept", (report) => sum(Object.values(report.hints), (backlog) => backlog.hints)),
      column("Blocks to fetch", (report) => report.blocks_wanted),
      column("Blocks fetched", (report) => report.repaired.blocks_fetched),
      column("Rows by reads", (report) => report.repaired.rows_by_read_repair),
      column("By hints", (report) => report.repaired.rows_by_hints),
      column("By sync", (report) => report.repaired.rows_by_merkle_sync),
    ]),
  );
}

function workersCard(nodes) {
  const workers = [
    ...Map.groupBy(
      nodes.flatMap((node) => Object.entries(node.workers)),
      ([name]) => name,
    ),
  ]
    .map(([name, entries]) => ({ name, all: entries.map(([, status]) => status) }))
    .filter(({ all }) => all.some(({ busy, queued, done, errors }) => busy || queued || done || errors))
    .sort((a, b) => a.name.localeCompare(b.name));
  if (!workers.length) return null;
  const total =
    (field) =>
    ({ all }) =>
      all.some((status) => status[field] !== null) ? number(sum(all, (status) => status[field])) : "–";
  const title = ({ name, all }) => {
    const [last] = all
      .map((status) => status.last_error)
      .filter(Boolean)
      .sort(([a], [b]) => b - a);
    return [sentence(name).slice(0, -1), last && h("small", `Last error, ${date(last[0])}: `, prose(last[1]))];
  };
  return card(
    "Background work",
    { about: "Workers that have had work, summed over the nodes. Most queues wait out a delay on purpose." },
    table(workers, (worker) => worker.name, [
      ["Worker", title],
      ["State", ({ all }) => (all.some((status) => status.busy) ? state("Busy") : state("Idle", "quiet"))],
      ["Queued", total("queued"), "number"],
      ["Done", total("done"), "number"],
      ["Errors", total("errors"), "number"],
    ]),
  );
}
