//! `carport status`.

use anyhow::Result;

use super::session::Session;
use super::text::{Page, capacity, count, short, size};
use crate::api::admin::{GetStatus, NodeStatus, Standing, Status};

pub async fn status(session: &Session) -> Result<()> {
    session.run(GetStatus, status_page).await
}

fn status_page(status: &Status) -> Page {
    let mut page = Page::default();
    let mut nodes: Vec<_> = status.nodes.iter().collect();
    nodes.sort_by_key(|node| (node.role.is_none(), node.role.as_ref().map(|role| &role.zone), node.id));
    let row = |node: &&NodeStatus| {
        let report = node.report.as_ref();
        [
            short(node.id),
            node.host.as_ref().map(|host| host.name.clone()).unwrap_or_default(),
            node.address.clone().unwrap_or_default(),
            node.role.as_ref().map(|role| role.zone.clone()).unwrap_or_default(),
            node.role.as_ref().map(capacity).unwrap_or_default(),
            report.map(|report| size(report.blocks.bytes)).unwrap_or_default(),
            report.map(|report| size(report.data_room.free_bytes)).unwrap_or_default(),
            state(node, status.layout_version > 0),
        ]
    };
    page.table(["Id", "Host", "Address", "Zone", "Capacity", "Blocks", "Free", "State"], nodes.iter().map(row));
    match (status.layout_version, status.live_versions) {
        (0, _) => page.paragraph(
            "There is no layout yet. Run `carport layout assign` for each node, then `carport layout apply`.",
        ),
        (version, 1) => page.paragraph(format!("Layout version {version}.")),
        (version, _) => page.paragraph(format!("Moving to layout version {version}; see `carport layout history`.")),
    };
    for (id, report) in nodes.iter().filter_map(|node| Some((short(node.id), node.report.as_ref()?))) {
        if report.data_room.is_low() || report.metadata_room.is_low() {
            page.line(format!("Node {id} has a full disk, and refuses new data."));
        }
        if report.blocks_missing > 0 {
            let blocks = count(report.blocks_missing, "block");
            page.line(format!("Node {id} finds no good copy of {blocks}; see `carport block list-errors`."));
        }
        if report.partitions_to_salvage > 0 {
            page.line(format!(
                "Node {id} has rows from a snapshot or from before it left; run `carport repair salvage` on it."
            ));
        }
    }
    page
}

fn state(node: &NodeStatus, has_layout: bool) -> String {
    let health = match (node.up, &node.error, &node.last_seen) {
        (true, None, _) => "up".into(),
        (true, Some(error), _) => format!("up ({error})"),
        (false, _, Some(time)) => format!("DOWN since {time}"),
        (false, _, None) => "DOWN".into(),
    };
    let standing = match node.standing {
        Standing::Active => "",
        Standing::Staged => ", role staged",
        Standing::Draining if node.up => ", removed, handing over its data: keep it running",
        Standing::Draining => ", removed",
        Standing::MaySwitchOff if has_layout => ", no role, holds nothing needed: may be switched off",
        Standing::MaySwitchOff | Standing::Unknown => ", no role",
    };
    health + standing
}
