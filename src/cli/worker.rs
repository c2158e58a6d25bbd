//! `carport worker`.

use anyhow::Result;
use clap::Subcommand;

use super::session::Session;
use super::text::{Page, count, short, size};
use crate::api::admin::{ListWorkers, NodeWorkers, Timestamp};
use crate::repair::WorkerStatus;

#[derive(Subcommand)]
pub enum Command {
    /// List the background workers, the hints that wait, and what has been repaired
    List {
        /// Of every node, not only this one
        #[arg(short, long)]
        all_nodes: bool,
        /// Only workers that are busy
        #[arg(short, long)]
        busy: bool,
        /// Only workers that have had errors
        #[arg(short, long)]
        errors: bool,
    },
}

impl Command {
    pub async fn run(self, session: &Session) -> Result<()> {
        let Self::List { all_nodes, busy, errors } = self;
        let mut nodes = session.call(ListWorkers { all_nodes }).await?;
        for node in &mut nodes {
            node.workers.retain(|_, worker| (worker.busy || !busy) && (worker.errors > 0 || !errors));
        }
        session.show(&nodes, |nodes| workers_page(nodes))
    }
}

fn workers_page(nodes: &[NodeWorkers]) -> Page {
    let row = |(name, worker): (&String, &WorkerStatus)| {
        let last_error = worker.last_error.as_ref().map(|(time, error)| format!("{}: {error}", Timestamp::from(*time)));
        [
            name.clone(),
            if worker.busy { "busy" } else { "idle" }.into(),
            worker.done.to_string(),
            worker.queued.map(|queued| queued.to_string()).unwrap_or_default(),
            worker.errors.to_string(),
            last_error.unwrap_or_default(),
        ]
    };
    let mut page = Page::default();
    for node in nodes {
        page.paragraph(format!("Node {}: {}", short(node.node), node.error.as_deref().unwrap_or_default()));
        let Some(repaired) = &node.repaired else { continue };
        page.line("")
            .table(["Worker", "State", "Done", "Queued", "Errors", "Last error"], node.workers.iter().map(row));
        page.paragraph(format!(
            "Repaired here since it started: {} by hints, {} by read repair, {} by Merkle sync; {} fetched.",
            count(repaired.rows_by_hints, "row"),
            repaired.rows_by_read_repair,
            repaired.rows_by_merkle_sync,
            count(repaired.blocks_fetched, "block"),
        ));
        for (&target, backlog) in node.hints.iter().filter(|(_, backlog)| backlog.hints > 0) {
            page.line(format!(
                "Kept for {}: {} ({}).",
                short(target),
                count(backlog.hints, "hint"),
                size(backlog.bytes)
            ));
        }
    }
    page
}
