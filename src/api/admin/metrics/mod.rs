//! This node's metrics. They are read at each scrape from the state that the node keeps anyway, and no
//! other node is asked.

mod sheet;

use std::time::Duration;

use super::{Admin, Result};
use crate::env::Time;
use crate::fault::Fault;
use crate::id::NodeId;
use crate::layout::Tracker;
use crate::repair::{GetReport, Report};
use crate::table::Hints;
pub use sheet::CONTENT_TYPE;
use sheet::Sheet;

pub async fn scrape(admin: &Admin) -> Result<String> {
    let mut sheet = Sheet::default();
    process(&mut sheet, admin);
    requests(&mut sheet, admin);
    cluster(&mut sheet, admin);
    // A node whose disk fails must still be able to say so.
    let is_readable =
        stored(&mut sheet, admin).await.inspect_err(|fault| tracing::warn!(%fault, "metrics are missing"));
    sheet
        .gauge("store_readable", "Whether the node could read its disks for this scrape.")
        .set(&[], is_readable.is_ok().into());
    Ok(sheet.into_text().map_err(|_| Fault::Corrupt("a metric".into()))?)
}

/// As the command line shows it.
fn short(node: NodeId) -> String {
    format!("{node:.16}")
}

fn process(sheet: &mut Sheet, admin: &Admin) {
    let labels = [("version", env!("CARGO_PKG_VERSION")), ("node", &short(admin.core.rpc.me()))];
    sheet.gauge("node_info", "The node's id and version.").set(&labels, 1);
    sheet.gauge("uptime_seconds", "Since the node started.").set_seconds(&[], admin.started.elapsed());
}

fn requests(sheet: &mut Sheet, admin: &Admin) {
    for (name, reading) in admin.s3.meters.read() {
        let (operation, counts) = (("operation", name.as_str()), reading.counts);
        sheet.counter("s3_requests", "S3 requests, whatever their outcome.").set(&[operation], counts.requests);
        sheet
            .counter("s3_errors", "S3 requests that got an error, by whose fault it was.")
            .set(&[operation, ("kind", "client")], counts.refused)
            .set(&[operation, ("kind", "server")], counts.failed);
        sheet
            .histogram("s3_request_duration_seconds", "From an S3 request's headers to those of its response.")
            .set_times(&[operation], &reading);
    }
    for (name, reading) in admin.core.rpc.meters().read() {
        let labels = [("method", name.as_str())];
        sheet.counter("rpc_errors", "Calls to other nodes that failed.").set(&labels, reading.counts.failed);
        sheet.histogram("rpc_duration_seconds", "Calls to other nodes.").set_times(&labels, &reading);
    }
}

fn cluster(sheet: &mut Sheet, admin: &Admin) {
    let (health, rpc, view) = (admin.health(), &admin.core.rpc, admin.core.layouts.view());
    let (history, fence) = (&view.history, view.history.fence());
    sheet
        .gauge("partitions", "Partitions, by what this node can reach of their replicas.")
        .set(&[("replicas", "all")], health.partitions_with_all_replicas as u64)
        .set(&[("replicas", "quorum")], (health.partitions_with_quorum - health.partitions_with_all_replicas) as u64)
        .set(&[("replicas", "too_few")], (health.partitions - health.partitions_with_quorum) as u64);
    sheet
        .gauge("layout_version", "Versions of the layout. The three are equal unless a change is under way.")
        .set(&[("which", "newest")], fence.newest)
        .set(&[("which", "read")], fence.read)
        .set(&[("which", "oldest")], fence.oldest);
    let peers = admin.mesh.peers();
    for node in history.nodes() {
        let id = short(node);
        let peer = ("peer", id.as_str());
        sheet.gauge("peer_up", "Whether this node reaches a node of the layout.").set(&[peer], rpc.is_up(node).into());
        if let Some(latency) = peers.iter().find(|known| known.id == node).and_then(|known| known.latency) {
            sheet.gauge("peer_round_trip_seconds", "Recent pings.").set_seconds(&[peer], latency);
        }
        for (tracker, name) in Tracker::ALL.into_iter().zip(["ack", "sync", "sync_ack"]) {
            sheet
                .gauge("layout_tracker", "The version up to which a node has taken a step of a layout change.")
                .set(&[peer, ("tracker", name)], history.tracked(tracker, node));
        }
    }
}

async fn stored(sheet: &mut Sheet, admin: &Admin) -> crate::fault::Result<()> {
    let core = &admin.core;
    let report = core.rpc.call(core.rpc.me(), &GetReport { workers: true, ..GetReport::default() }).await?;
    disks(sheet, &report);
    repairs(sheet, &report);
    background(sheet, &report);
    sheet
        .counter("blocks_corrupt", "Blocks that a read or the scrub found damaged, and set aside.")
        .set(&[], core.blocks.local.corrupt_blocks());
    // Every node of the layout has a series, so that a backlog which is gone shows as zero.
    let mut targets = core.layouts.view().history.nodes();
    targets.extend(report.hints.keys());
    for target in targets.into_iter().filter(|&target| target != core.rpc.me()) {
        let (id, backlog) = (short(target), report.hints.get(&target).copied().unwrap_or_default());
        let oldest = Hints::queue(target).due(&core.store, Time(u64::MAX - 1), 1).await?;
        let age = oldest.first().map_or(Duration::ZERO, |hint| admin.env.now().since(hint.time));
        let labels = [("peer", id.as_str())];
        sheet.gauge("hints", "Writes kept for a replica that missed them.").set(&labels, backlog.hints);
        sheet.gauge("hints_bytes", "The size of those writes.").set(&labels, backlog.bytes);
        sheet.gauge("hints_age_seconds", "The age of the oldest of those writes.").set_seconds(&labels, age);
    }
    Ok(())
}

fn disks(sheet: &mut Sheet, report: &Report) {
    for (disk, room) in [("data", report.data_room), ("metadata", report.metadata_room)] {
        let labels = [("disk", disk)];
        sheet.gauge("disk_size_bytes", "The size of the file system.").set(&labels, room.total_bytes);
        sheet.gauge("disk_free_bytes", "What is free in the file system.").set(&labels, room.free_bytes);
        sheet
            .gauge("disk_full", "Whether the node refuses new data for lack of room.")
            .set(&labels, room.is_low().into());
    }
    sheet.gauge("blocks", "Blocks stored on this node.").set(&[], report.blocks.blocks);
    sheet.gauge("blocks_bytes", "The size of those blocks, after compression.").set(&[], report.blocks.bytes);
    for (table, &rows) in &report.rows {
        sheet.gauge("table_rows", "Rows stored on this node, with tombstones.").set(&[("table", table)], rows);
    }
}

fn repairs(sheet: &mut Sheet, report: &Report) {
    let repaired = report.repaired;
    sheet
        .counter("rows_repaired", "Rows on this node that were out of date, by what repaired them.")
        .set(&[("by", "read_repair")], repaired.rows_by_read_repair)
        .set(&[("by", "hint")], repaired.rows_by_hints)
        .set(&[("by", "merkle_sync")], repaired.rows_by_merkle_sync);
    sheet
        .counter("blocks_fetched", "Blocks that were missing here, and came from a peer.")
        .set(&[], repaired.blocks_fetched);
    sheet.gauge("resync_queue", "Blocks still to fetch, counted up to 100,000.").set(&[], report.blocks_wanted);
    sheet.gauge("blocks_missing", "Blocks that no reachable node could supply.").set(&[], report.blocks_missing);
    sheet
        .gauge("partitions_to_hand_over", "Partitions that this node no longer holds, and has yet to hand over.")
        .set(&[], report.leftover_partitions as u64);
    sheet
        .gauge("move_pace", "The pace at which data moves, which rises while a layout change yields to clients.")
        .set(&[], u64::from(report.move_pace));
}

fn background(sheet: &mut Sheet, report: &Report) {
    for (job, run) in &report.jobs {
        let name = format!("{job:?}").to_lowercase();
        // Prometheus keeps `job` for itself.
        let repair = ("repair", name.as_str());
        sheet
            .gauge("repair_running", "Whether a repair or scrub is running.")
            .set(&[repair], run.finished.is_none().into());
        sheet
            .gauge("repair_items", "What the last run of a repair or scrub has to examine, and has done so far.")
            .set(&[repair, ("state", "expected")], run.total)
            .set(&[repair, ("state", "examined")], run.examined)
            .set(&[repair, ("state", "repaired")], run.repaired)
            .set(&[repair, ("state", "failed")], run.failed);
    }
    for (name, worker) in &report.workers {
        let labels = [("worker", name.as_str())];
        sheet.counter("worker_items", "Items that a background worker has dealt with.").set(&labels, worker.done);
        sheet.counter("worker_errors", "Steps of a background worker that failed.").set(&labels, worker.errors);
        if let Some(queued) = worker.queued {
            sheet.gauge("worker_queue", "Items that wait for a worker, counted up to 100,000.").set(&labels, queued);
        }
    }
}
