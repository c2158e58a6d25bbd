//! `carport meta`: snapshots of a node's metadata.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use serde::Serialize;

use super::progress::Meter;
use super::session::Session;
use super::terminal::{Consent, show};
use super::text::{Page, count, short};
use super::{Options, restore};
use crate::api::admin::{GetSnapshot, SnapshotRun, StartSnapshot, Timestamp};
use crate::id::NodeId;
use crate::node::config::Config;
use crate::store::{Restore, Snapshot};

#[derive(Subcommand)]
pub enum Command {
    /// Write a consistent copy of a running node's metadata to its metadata_snapshots_dir
    Snapshot {
        /// On every node, not only this one
        #[arg(short, long)]
        all: bool,
    },
    /// List the snapshots on this machine
    List,
    /// Put a stopped node's metadata back to a snapshot; the node gets a new id
    Restore {
        /// A snapshot's folder, or `latest`
        snapshot: PathBuf,
        /// Go ahead though the data directory is lost too
        #[arg(long)]
        without_blocks: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

impl Command {
    pub async fn run(self, options: &Options) -> Result<()> {
        if let Self::Snapshot { all } = self {
            return snapshot(&Session::open(options).await?, all).await;
        }
        ensure!(options.host().is_none(), "this works on the node's own folders; run it on its machine, without -h");
        let config = options.load_config()?;
        match self {
            Self::Restore { snapshot, without_blocks, consent } => {
                let checked = Restore::check(&config.disks, find(&config, &snapshot)?, !without_blocks)?;
                restore::run(&config, checked, &consent, options.json).await
            }
            _ => list(&config, options.json),
        }
    }
}

async fn snapshot(session: &Session, all_nodes: bool) -> Result<()> {
    let mut runs = session.call(StartSnapshot { all_nodes }).await?;
    let mut meter = Meter::new("node", !session.json);
    while runs.iter().any(|run| !run.finished) {
        meter.show(0, 0, "Writing.").await;
        let running = runs.extract_if(.., |run| !run.finished).map(|run| run.node).collect();
        runs.extend(session.call(GetSnapshot { nodes: running }).await?);
    }
    drop(meter);
    runs.sort_by_key(|run| run.node);
    session.show(&runs, |runs| {
        let outcome = |run: &SnapshotRun| run.path.clone().or(run.error.as_ref().map(|why| format!("failed: {why}")));
        let mut page = Page::default();
        page.table(["Node", "Snapshot"], runs.iter().map(|run| [short(run.node), outcome(run).unwrap_or_default()]));
        page
    })?;
    let failed = runs.iter().filter(|run| run.error.is_some()).count();
    ensure!(failed == 0, "no snapshot was taken on {}", count(failed, "node"));
    Ok(())
}

#[derive(Serialize)]
struct Listed {
    path: String,
    node: NodeId,
    taken: Timestamp,
    by: &'static str,
}

fn in_folder(config: &Config) -> Result<Vec<Snapshot>> {
    let dir = &config.snapshots.dir;
    Snapshot::list(dir).with_context(|| format!("cannot read {}", dir.display()))
}

fn list(config: &Config, json: bool) -> Result<()> {
    let describe = |Snapshot { path, node, taken, origin }| Listed {
        path: path.display().to_string(),
        node,
        taken: taken.into(),
        by: origin.word(),
    };
    show(json, &Vec::from_iter(in_folder(config)?.into_iter().map(describe)), |all| {
        if all.is_empty() {
            return Page::of(format!("There is no snapshot in {}.", config.snapshots.dir.display()));
        }
        let mut page = Page::default();
        let row = |one: &Listed| [one.taken.to_string(), short(one.node), one.by.into(), one.path.clone()];
        page.table(["Taken", "Node", "By", "Folder"], all.iter().map(row));
        page
    })
}

fn find(config: &Config, named: &Path) -> Result<Snapshot> {
    let dir = &config.snapshots.dir;
    if named != Path::new("latest") {
        let in_dir = Some(dir.join(named)).filter(|path| !named.exists() && path.exists());
        return Ok(Snapshot::open(in_dir.as_deref().unwrap_or(named))?);
    }
    for snapshot in in_folder(config)?.into_iter().rev() {
        if snapshot.fits(&config.disks)? {
            return Ok(snapshot);
        }
    }
    anyhow::bail!("{} has no snapshot of this node; check metadata_snapshots_dir, or name a folder", dir.display())
}
