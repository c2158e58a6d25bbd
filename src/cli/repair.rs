//! `carport repair`.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use super::progress::Meter;
use super::session::Session;
use super::terminal::Consent;
use super::text::{Page, count, short};
use crate::api::admin::{GetRepair, RepairRun, StartRepair};
use crate::repair::Job;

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
