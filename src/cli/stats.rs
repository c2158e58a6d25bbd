//! `carport stats`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use super::session::Session;
use super::text::{Page, count, joined, short, size, span};
use crate::api::admin::{Activity, GetStats, NodeStats};
use crate::id::NodeId;
use crate::meter::Counts;
use crate::repair::{Progress, Report};
use crate::store::Room;

pub async fn stats(session: &Session) -> Result<()> {
    session.run(GetStats, stats_page).await
}

fn stats_page(nodes: &BTreeMap<NodeId, NodeStats>) -> Page {
    let mut page = Page::default();
    for (&node, NodeStats { report, activity }) in nodes {
        let uptime = activity.as_ref().and_then(|activity| Duration::try_from_secs_f64(activity.uptime_seconds).ok());
        let uptime = uptime.map(|uptime| format!(", up for {}", span(uptime))).unwrap_or_default();
        page.paragraph(format!("Node {}{uptime}", short(node))).fields(fields(report));
    }
    let total = |of: fn(&Report) -> u64| nodes.values().map(|node| of(&node.report)).fold(0, u64::saturating_add);
    page.paragraph(format!(
        "In all, on {}: {} ({}), counting every copy.",
        count(nodes.len(), "reachable node"),
        count(total(|report| report.blocks.blocks), "block"),
        size(total(|report| report.blocks.bytes)),
    ));
    let requests = requests(nodes.values().filter_map(|node| node.activity.as_ref()));
    if !requests.is_empty() {
        let row = |(name, counts): (&str, Counts)| {
            let Counts { requests, refused, failed, seconds } = counts;
            let mean = format!("{:.1} ms", 1000.0 * seconds / requests.max(1) as f64);
            [name.into(), requests.to_string(), refused.to_string(), failed.to_string(), mean]
        };
        let head = ["S3 operation", "Requests", "Refused", "Failed", "Mean time"];
        page.line("").table(head, requests.into_iter().map(row));
    }
    page
}

fn fields(report: &Report) -> [(&'static str, String); 13] {
    let room = |room: Room| format!("{} free of {}", size(room.free_bytes), size(room.total_bytes));
    let or_none = |text: String| if text.is_empty() { "none".into() } else { text };
    let hints =
        report.hints.iter().map(|(&to, kept)| format!("{} ({}) for {}", kept.hints, size(kept.bytes), short(to)));
    let jobs = report.jobs.iter().map(|(job, run)| format!("{} {}", format!("{job:?}").to_lowercase(), outcome(run)));
    let (layout, repaired) = (report.layout, report.repaired);
    [
        ("  Layout versions", joined(layout.oldest..=layout.newest.min(layout.oldest.saturating_add(100)))),
        ("  Rows, with tombstones", joined(report.rows.iter().map(|(table, rows)| format!("{table} {rows}")))),
        ("  Blocks", format!("{} ({})", report.blocks.blocks, size(report.blocks.bytes))),
        ("  Data disk", room(report.data_room)),
        ("  Metadata disk", room(report.metadata_room)),
        ("  To fetch", count(report.blocks_wanted, "block")),
        ("  With no good copy", count(report.blocks_missing, "block")),
        ("  To hand over", count(report.leftover_partitions, "partition")),
        ("  Pace of moves", report.move_pace.to_string()),
        ("  Hints kept", or_none(joined(hints))),
        (
            "  Rows repaired",
            format!(
                "{} by reads, {} by hints, {} by Merkle sync",
                repaired.rows_by_read_repair, repaired.rows_by_hints, repaired.rows_by_merkle_sync
            ),
        ),
        ("  Blocks fetched", repaired.blocks_fetched.to_string()),
        ("  Last repairs", or_none(joined(jobs))),
    ]
}

fn outcome(run: &Progress) -> String {
    match (run.finished, &run.error) {
        (None, _) => format!("(running, {} of {})", run.examined, run.total.max(run.examined)),
        (Some(_), Some(_)) => "(stopped early)".into(),
        (Some(_), None) => format!("({} repaired, {} failed)", run.repaired, run.failed),
    }
}

/// Summed over the nodes.
fn requests<'a>(activities: impl Iterator<Item = &'a Activity>) -> BTreeMap<&'a str, Counts> {
    let mut sums = BTreeMap::<_, Counts>::new();
    for (name, counts) in activities.flat_map(|activity| &activity.s3_requests) {
        let sum = sums.entry(name.as_str()).or_default();
        sum.requests = sum.requests.saturating_add(counts.requests);
        sum.refused = sum.refused.saturating_add(counts.refused);
        sum.failed = sum.failed.saturating_add(counts.failed);
        sum.seconds += counts.seconds;
    }
    sums
}
