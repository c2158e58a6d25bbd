//! `carport stats`.

use std::collections::BTreeMap;

use anyhow::Result;

use super::session::Session;
use super::text::{Page, count, joined, short, size};
use crate::api::admin::GetStats;
use crate::id::NodeId;
use crate::repair::Report;
use crate::store::Room;

pub async fn stats(session: &Session) -> Result<()> {
    session.run(GetStats, stats_page).await
}

fn stats_page(reports: &BTreeMap<NodeId, Report>) -> Page {
    let room = |room: Room| format!("{} free of {}", size(room.free_bytes), size(room.total_bytes));
    let mut page = Page::default();
    for (&node, report) in reports {
        page.paragraph(format!("Node {}", short(node))).fields([
            ("  Rows, with tombstones", joined(report.rows.iter().map(|(table, rows)| format!("{table} {rows}")))),
            ("  Blocks", format!("{} ({})", report.blocks.blocks, size(report.blocks.bytes))),
            ("  To fetch", count(report.blocks_wanted, "block")),
            ("  To hand over", count(report.leftover_partitions, "partition")),
            (
                "  Hints kept",
                report.hints.values().map(|backlog| backlog.hints).fold(0, u64::saturating_add).to_string(),
            ),
            ("  Data disk", room(report.data_room)),
            ("  Metadata disk", room(report.metadata_room)),
        ]);
    }
    page
}
