//! `carport repair`, `carport worker` and `carport block`.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use super::progress::Meter;
use super::session::{Consent, Session};
use super::text::{Page, count, joined, short, size};
use crate::api::admin::{
    GetRepair, ListLostBlocks, ListWorkers, LostBlocks, NodeWorkers, RepairRun, StartRepair, Timestamp,
};
use crate::repair::{Job, WorkerStatus};

#[derive(Args)]
pub struct Repair {
    /// On every node, not only this one
    #[arg(short, long, global = true)]
    all_nodes: bool,
    /// Return once it has started
    #[arg(long, global = true)]
    no_wait: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(subcommand)]
    what: What,
}

#[derive(Subcommand)]
enum What {
    /// Compare rows with every other replica, and repair both sides
    Tables,
    /// Fetch the blocks that are missing, and remove those that nothing uses
    Blocks,
    /// Read every block, and replace the corrupt ones
    Scrub {
        // Garage's spelling is `repair scrub start`.
        #[arg(hide = true, value_parser = ["start"])]
        start: Option<String>,
    },
    /// Bring back the rows of a node that was given up for dead and has returned, or was restored from a snapshot
    Salvage {
        /// Drop them instead
        #[arg(long)]
        discard: bool,
    },
}

impl Repair {
    pub async fn run(self, session: &Session) -> Result<()> {
        let job = match self.what {
            What::Tables => Job::Tables,
            What::Blocks => Job::Blocks,
            What::Scrub { .. } => Job::Scrub,
            What::Salvage { discard: false } => {
                self.consent.require("push old rows to the cluster, which can bring deleted objects back")?;
                Job::Salvage
            }
            What::Salvage { discard: true } => {
                self.consent.require("drop old rows, which may be the only copy of some objects")?;
                Job::Discard
            }
        };
        let mut runs = session.call(StartRepair { job, all_nodes: self.all_nodes }).await?;
        if !self.no_wait {
            follow(session, job, &mut runs).await?;
        }
        session.show(&runs, |runs| runs_page(job, runs))?;
        let troubled = runs.iter().filter(|run| run.error.is_some() || run.failed > 0).count();
        ensure!(troubled == 0, "the repair is incomplete on {}", count(troubled, "node"));
        Ok(())
    }
}

/// What a job examines, and what it repairs.
fn units(job: Job) -> (&'static str, &'static str) {
    match job {
        Job::Tables => ("peer", "row"),
        Job::Blocks => ("record", "block"),
        Job::Scrub => ("block", "block"),
        Job::Salvage | Job::Discard => ("row", "row"),
    }
}

async fn follow(session: &Session, job: Job, runs: &mut [RepairRun]) -> Result<()> {
    let mut meter = Meter::new(units(job).0, !session.json);
    while runs.iter().any(|run| !run.finished) {
        let sum = |measure: fn(&RepairRun) -> u64| runs.iter().map(measure).fold(0, u64::saturating_add);
        meter.show(sum(|run| run.examined), sum(|run| run.total), "Repairing.").await;
        let nodes = runs.iter().filter(|run| !run.finished).map(|run| run.node).collect();
        for latest in session.call(GetRepair { job, nodes }).await? {
            if let Some(run) = runs.iter_mut().find(|run| run.node == latest.node) {
                *run = latest;
            }
        }
    }
    Ok(())
}

fn runs_page(job: Job, runs: &[RepairRun]) -> Page {
    let (examined, repaired) = units(job);
    let row = |run: &RepairRun| {
        let state = run.error.clone().unwrap_or_else(|| if run.finished { "finished" } else { "running" }.into());
        [short(run.node), count(run.examined, examined), count(run.repaired, repaired), run.failed.to_string(), state]
    };
    let mut page = Page::default();
    page.table(["Node", "Examined", "Repaired", "Failed", "State"], runs.iter().map(row));
    if matches!(job, Job::Blocks | Job::Scrub) && runs.iter().any(|run| run.failed > 0) {
        page.paragraph("`carport block list-errors` shows the objects that are affected.");
    }
    page
}

#[derive(Subcommand)]
pub enum WorkerCommand {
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

impl WorkerCommand {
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

#[derive(Subcommand)]
pub enum BlockCommand {
    /// List the blocks with no good copy, and the objects that they affect
    ListErrors,
}

impl BlockCommand {
    pub async fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::ListErrors => session.run(ListLostBlocks, lost_page).await,
        }
    }
}

fn lost_page(lost: &LostBlocks) -> Page {
    let mut page = Page::default();
    for (hash, block) in &lost.blocks {
        page.paragraph(format!("Block {hash}, wanted by {}:", joined(block.wanted_by.iter().copied().map(short))));
        for object in &block.objects {
            page.line(format!("  {object}"));
        }
        if block.objects.is_empty() {
            page.line("  (no object uses it any more)");
        }
    }
    if lost.blocks.is_empty() {
        page.line("No block is known to be lost. `carport repair scrub --all-nodes` checks them all.");
    } else {
        page.paragraph("Upload these objects again, or delete them.");
    }
    if lost.truncated {
        page.line("There are more; they show once these are dealt with.");
    }
    if !lost.unreachable.is_empty() {
        let nodes = joined(lost.unreachable.iter().copied().map(short));
        page.line(format!("These nodes did not answer, and may have good copies: {nodes}."));
    }
    page
}
