//! What the `layout` commands print.

use std::collections::BTreeSet;

use super::text::{Page, capacity, count, joined, short, size};
use crate::api::admin::{LayoutHistory, LayoutInfo, LayoutProgress, Plan, Skipped, Staged, Step, VersionInfo, Wait};
use crate::id::NodeId;
use crate::layout::{PARTITIONS, Role};
use crate::repair::SkipRisk;

pub fn staged(staged: &Staged) -> Page {
    if staged.is_empty() {
        return Page::of("No changes are staged.");
    }
    let mut page = Page::default();
    add_staged(&mut page, staged);
    page.paragraph("`carport layout show` previews the result, and `carport layout apply` enacts it.");
    page
}

pub fn layout(info: &LayoutInfo) -> Page {
    let mut page = Page::default();
    match &info.current {
        Some(current) => add_version(page.line(format!("Layout version {}:", current.version)), current),
        None => drop(page.line("There is no layout yet. `carport layout assign` gives nodes their roles.")),
    }
    if info.preview.is_none() {
        add_warnings(&mut page, &info.warnings);
    }
    if !info.staged.is_empty() {
        add_staged(&mut page, &info.staged);
    }
    if let Some(plan) = &info.preview {
        let version = plan.layout.version;
        add_plan(page.paragraph(format!("They would make version {version}:")), plan);
        page.paragraph(format!("To enact it: carport layout apply --version {version}"));
        page.line("To drop the changes: carport layout revert");
    }
    if let Some(problem) = &info.problem {
        page.paragraph(format!("They cannot be applied yet: {problem}."));
    }
    page
}

pub fn applied(plan: &Plan) -> Page {
    let mut page = Page::of(format!("Applied layout version {}:", plan.layout.version));
    add_plan(&mut page, plan);
    page
}

fn add_staged(page: &mut Page, staged: &Staged) {
    let role = |role: &Option<Role>| match role {
        None => "no role".into(),
        Some(role) => joined([format!("zone {}", role.zone), capacity(role)].iter().chain(&role.tags)),
    };
    page.paragraph("Staged changes:");
    for change in &staged.roles {
        page.line(format!("  {}  {} -> {}", short(change.id), role(&change.before), role(&change.after)));
    }
    if let Some(factor) = staged.replication_factor {
        page.line(format!("  replication factor -> {factor}"));
    }
    if let Some(rule) = &staged.zone_redundancy {
        page.line(format!("  zone redundancy -> {rule}"));
    }
}

fn add_version(page: &mut Page, version: &VersionInfo) {
    let mut seats: Vec<_> = version.nodes.iter().collect();
    seats.sort_by_key(|seat| (&seat.role.zone, seat.id));
    let rows = seats.into_iter().map(|seat| {
        let share = seat.role.capacity.map(|capacity| 100.0 * seat.used_capacity as f64 / capacity as f64);
        let usable = share.map(|share| format!("{} ({share:.0}%)", size(seat.used_capacity))).unwrap_or_default();
        let role = &seat.role;
        [short(seat.id), role.zone.clone(), capacity(role), seat.partitions.to_string(), usable, joined(&role.tags)]
    });
    page.line("").table(["Id", "Zone", "Capacity", "Partitions", "Usable", "Tags"], rows);
    let zones = format!("{} (every object is in at least {})", version.zone_redundancy, count(version.zones, "zone"));
    page.line("").fields([
        ("Replication factor", version.replication_factor.to_string()),
        ("Zone redundancy", zones),
        ("Room for objects", size(version.usable_bytes)),
    ]);
}

fn add_plan(page: &mut Page, plan: &Plan) {
    add_version(page, &plan.layout);
    let Plan { replicas_to_move: moved, replicas, bytes_to_move, .. } = plan;
    let data = format!("about {} ({moved} of {replicas} partition replicas)", size(*bytes_to_move));
    page.line(format!("Data to move:        {}", if *moved == 0 { "none" } else { &data }));
    add_warnings(page, &plan.warnings);
}

fn add_warnings(page: &mut Page, warnings: &[String]) {
    for warning in warnings {
        page.paragraph(format!("Warning: {warning}."));
    }
}

pub fn history(history: &LayoutHistory) -> Page {
    let mut page = Page::default();
    let versions = history.versions.iter().map(|version| {
        let role = if version.version == history.read_version { "reads and writes" } else { "writes" };
        let (nodes, factor) = (version.nodes.len().to_string(), version.replication_factor.to_string());
        [version.version.to_string(), version.applied_at.to_string(), nodes, factor, role.into()]
    });
    page.table(["Version", "Applied", "Nodes", "Replication", "Serves"], versions);
    let trackers = history.trackers.iter().map(|node| {
        let state = joined([if node.up { "up" } else { "DOWN" }].into_iter().chain(node.skipped.then_some("skipped")));
        [short(node.id), node.ack.to_string(), node.sync.to_string(), node.sync_ack.to_string(), state]
    });
    page.line("").table(["Node", "ack", "sync", "sync_ack", "State"], trackers);
    let wait = &history.progress.wait;
    page.paragraph(waiting_for(wait));
    if !wait.down.is_empty() && matches!(wait.step, Step::Ack | Step::Sync | Step::SyncAck) {
        page.line("Start the nodes that are down. If they are gone for good, see `carport layout skip-dead-nodes`.");
    }
    page
}

pub fn progress(progress: &LayoutProgress) -> Page {
    Page::of(format!("Layout version {} is the only live one, and the data has moved.", progress.version))
}

pub fn waiting_for(wait: &Wait) -> String {
    let node = |id: &NodeId| format!("{}{}", short(*id), if wait.down.contains(id) { " (DOWN)" } else { "" });
    let nodes = if wait.nodes.is_empty() { "the nodes".into() } else { joined(wait.nodes.iter().map(node)) };
    let action = match wait.step {
        Step::Ack => "acknowledge the new version (ack)",
        Step::Sync => "copy rows to the new replicas (sync)",
        Step::SyncAck => "read from the new version (sync_ack)",
        Step::Spread => "learn that the old version has ended",
        Step::Blocks => "fetch blocks",
        Step::Handover => "give up old copies",
        Step::Stuck => "find blocks that no reachable node has",
        Step::Done => return "No change is under way.".into(),
    };
    format!("Waiting for {nodes} to {action}.")
}

fn ids(nodes: &BTreeSet<NodeId>) -> String {
    joined(nodes.iter().copied().map(short))
}

pub fn risk(risk: &SkipRisk) -> Page {
    let mut page = Page::of(format!("These nodes are down: {}.", ids(&risk.dead)));
    let SkipRisk { partitions_without_quorum: without_quorum, partitions_without_replica: without_replica, .. } = *risk;
    if without_quorum == 0 {
        page.line("Every partition that serves reads still has a quorum, so the change may finish without this.");
    } else {
        page.line(format!(
            "{without_quorum} of {PARTITIONS} partitions have lost their quorum. In those, acknowledged writes that \
             reached only these nodes will be lost, and deleted objects may return."
        ));
    }
    if without_replica > 0 {
        page.line(format!(
            "{without_replica} of them have no replica left. All their objects will be lost, and so will every \
             object with a block in them."
        ));
    }
    page
}

pub fn skipped(skipped: &Skipped) -> Page {
    let mut page = Page::of(format!("Layout version {} no longer waits for {}.", skipped.version, ids(&skipped.dead)));
    page.line("`carport layout wait` follows the change. If one of them returns, see `carport repair salvage`.");
    page
}
