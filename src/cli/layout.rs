//! `carport layout`.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::{ArgGroup, Subcommand};
use tokio::time::Instant;

use super::layout_pages as pages;
use super::progress::Meter;
use super::session::Session;
use super::terminal::Consent;
use super::text::{Page, count};
use crate::api::admin::{
    ApplyLayout, AssignRole, ConfigureLayout, GetLayout, GetLayoutHistory, GetLayoutProgress, GetSkipRisk,
    LayoutProgress, RemoveRole, ReplaceNode, RevertLayout, SkipDeadNodes, Step,
};
use crate::node::config::parse_size;

/// A block can look missing for a moment, while its upload is under way or its holder restarts.
const STUCK_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Subcommand)]
pub enum Command {
    /// Stage a role for nodes, or change theirs
    Assign {
        /// Each by its id, or the start of it
        #[arg(required = true)]
        nodes: Vec<String>,
        /// Where the nodes are; replicas are spread over zones
        #[arg(short, long)]
        zone: Option<String>,
        /// How much each node may store, such as 500G or 2TiB
        #[arg(short, long, value_name = "SIZE", value_parser = parse_size)]
        capacity: Option<u64>,
        /// Serve clients and store nothing
        #[arg(short, long, conflicts_with = "capacity")]
        gateway: bool,
        /// A label; may be repeated, and replaces earlier ones
        #[arg(short, long = "tag", value_name = "TAG")]
        tags: Vec<String>,
        /// Remove this node in the same step
        #[arg(long, value_name = "NODE")]
        replace: Vec<String>,
    },
    /// Stage the removal of nodes
    Remove {
        #[arg(required = true)]
        nodes: Vec<String>,
    },
    /// Stage a new node to take over the role of another, dead or alive
    Replace { old: String, new: String },
    /// Stage a change to the number of replicas, or to their spread over zones
    #[command(group(ArgGroup::new("setting").required(true).multiple(true)))]
    Config {
        /// How many copies of each object to keep
        #[arg(long, value_name = "COPIES", group = "setting")]
        replication_factor: Option<u8>,
        /// In how many zones each object must be: a number, or "maximum"
        #[arg(short, long, visible_alias = "zone-redundancy", value_name = "ZONES", group = "setting")]
        redundancy: Option<String>,
    },
    /// Show the layout, and preview what is staged
    Show,
    /// Make the staged changes the next version
    Apply {
        /// Refuse unless the new version gets this number
        #[arg(long)]
        version: Option<u64>,
        /// Show progress until the data has moved
        #[arg(long)]
        wait: bool,
    },
    /// Show progress until the data has moved
    Wait,
    /// Drop the staged changes
    Revert(Consent),
    /// Show the live versions, and what a change is waiting for
    History,
    /// After a quorum is lost for good: apply what is staged, and stop waiting for the nodes that are down
    SkipDeadNodes(Consent),
}

impl Command {
    pub async fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Assign { nodes, zone, capacity, gateway, tags, replace } => {
                session.run(AssignRole { nodes, zone, capacity, gateway, tags, replace }, pages::staged).await
            }
            Self::Remove { nodes } => session.run(RemoveRole { nodes }, pages::staged).await,
            Self::Replace { old, new } => session.run(ReplaceNode { old, new }, pages::staged).await,
            Self::Config { replication_factor, redundancy } => {
                session.run(ConfigureLayout { replication_factor, zone_redundancy: redundancy }, pages::staged).await
            }
            Self::Show => session.run(GetLayout, pages::layout).await,
            Self::Apply { version, wait } => apply(session, version, wait).await,
            Self::Wait => session.show(&follow(session, 0).await?, pages::progress),
            Self::Revert(consent) => {
                consent.require("drop all staged changes")?;
                session.run(RevertLayout, pages::staged).await
            }
            Self::History => session.run(GetLayoutHistory, pages::history).await,
            Self::SkipDeadNodes(consent) => {
                let risk = session.call(GetSkipRisk).await?;
                session.remark(|| pages::risk(&risk));
                consent.require(&format!("give up on {}", count(risk.dead.len(), "node")))?;
                session.run(SkipDeadNodes { dead: risk.dead }, pages::skipped).await
            }
        }
    }
}

async fn apply(session: &Session, version: Option<u64>, wait: bool) -> Result<()> {
    let plan = session.call(ApplyLayout { version }).await?;
    session.show(&plan, pages::applied)?;
    if wait {
        let progress = follow(session, plan.blocks_to_move).await?;
        session.remark(|| pages::progress(&progress));
    } else if plan.replicas_to_move > 0 {
        session.remark(|| Page::of("Data moves in the background; `carport layout wait` follows it."));
    }
    Ok(())
}

/// Until the rows have moved, only `expected_blocks` tells how many blocks will follow them.
async fn follow(session: &Session, expected_blocks: u64) -> Result<LayoutProgress> {
    let mut meter = Meter::new("block", !session.json);
    let (mut fetched_before, mut moving_at) = (None, Instant::now());
    loop {
        let progress = session.call(GetLayoutProgress).await?;
        let fetched = progress.blocks_fetched.saturating_sub(*fetched_before.get_or_insert(progress.blocks_fetched));
        let mut total = fetched.saturating_add(progress.blocks_to_fetch);
        match progress.wait.step {
            Step::Done => return Ok(progress),
            Step::Stuck if moving_at.elapsed() > STUCK_PATIENCE => {
                bail!("the layout is in force, but some blocks have no good copy; see `carport block list-errors`")
            }
            Step::Stuck => {}
            Step::Ack | Step::Sync | Step::SyncAck => (total, moving_at) = (total.max(expected_blocks), Instant::now()),
            Step::Spread | Step::Blocks | Step::Handover => moving_at = Instant::now(),
        }
        meter.show(fetched, total, &pages::waiting_for(&progress.wait)).await;
    }
}
