//! `carport meta`: snapshots of a node's metadata.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::Options;
use super::progress::Meter;
use super::session::{Consent, Session, show};
use super::text::{Page, count, quoted, short, span};
use crate::api::admin::{GetSnapshot, SnapshotRun, StartSnapshot, Timestamp};
use crate::env::Env;
use crate::id::NodeId;
use crate::layout::Role;
use crate::node::config::Config;
use crate::repair::{self, Restored};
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
                let restore = Restore::check(&config.disks, find(&config, &snapshot)?, !without_blocks)?;
                run_restore(&config, restore, &consent, options.json).await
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

#[derive(Serialize)]
struct Outcome {
    node: NodeId,
    old_node: NodeId,
    taken: Timestamp,
    role: Option<Role>,
    blocks_vanished: u64,
    replaced: Option<String>,
}

async fn run_restore(config: &Config, restore: Restore, consent: &Consent, json: bool) -> Result<()> {
    let (env, Snapshot { node: old_node, taken, .. }) = (Env::system(), restore.snapshot.clone());
    let (age, taken) = (span(env.now().since(taken)), Timestamp::from(taken));
    consent.require(&format!("put this node back to {taken}, {age} ago, under a new id"))?;

    let style = ProgressStyle::with_template("Checked {human_pos} blocks")?;
    let bar = if json { ProgressBar::hidden() } else { ProgressBar::no_length().with_style(style) };
    let work = env.clone().blocking(move || {
        let restored = repair::restore(&env, restore, || bar.inc(1));
        bar.finish_and_clear();
        Ok(restored)
    });
    let Restored { node, role, was_alone, blocks_vanished, replaced } = work.await??;
    let replaced = replaced.map(|path| path.display().to_string());
    let outcome = Outcome { node, old_node, taken, role, blocks_vanished, replaced };
    show(json, &outcome, |outcome| outcome_page(outcome, was_alone && config.single_node))
}

fn outcome_page(outcome: &Outcome, stands_alone: bool) -> Page {
    let (old, new, taken) = (short(outcome.old_node), short(outcome.node), &outcome.taken);
    let mut page = Page::of(format!("Node {old} is back at {taken}, and is now node {new}."));
    if let Some(path) = &outcome.replaced {
        page.line(format!("The metadata that it had is kept, as the snapshot {path}."));
    }
    page.paragraph("Unless another node still has them:");
    page.line(format!("- Objects, buckets, keys and grants that were made or changed after {taken} are lost."));
    page.line("- Those that were deleted or revoked since then come back.");
    if outcome.blocks_vanished > 0 {
        page.line(format!(
            "- {} of objects that were deleted or replaced since cannot be read: `carport block list-errors` will \
             name the objects.",
            count(outcome.blocks_vanished, "block")
        ));
    }
    page.paragraph("The node serves no object and frees no space until you choose. Start it, and then run:");
    if stands_alone {
        page.line("  carport repair salvage");
        return page;
    }
    page.paragraph("If the rest of the cluster works, so that it has all the data:");
    page.line(format!("  carport layout replace {old} {new}"));
    page.line("  carport layout apply --wait").line("  carport repair salvage --discard");
    page.paragraph("If every node lost its metadata, once all are restored and running:");
    if let Some(Role { zone, capacity, .. }) = &outcome.role {
        let size = capacity.map_or_else(|| "--gateway".into(), |bytes| format!("-c {bytes}"));
        page.line(format!("  carport layout assign {new} -z {} {size}    # and so for each node", quoted(zone)));
    }
    page.line("  carport layout apply").line("  carport repair -a salvage").line("  carport repair -a tables");
    page.paragraph("docs/recovery.md also covers a cluster that lost its quorum.");
    page
}
