//! Carries out `carport meta restore`, and tells the operator what to do next.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::terminal::{Consent, show};
use super::text::{Page, count, quoted, short, span};
use crate::api::admin::Timestamp;
use crate::env::Env;
use crate::id::NodeId;
use crate::layout::Role;
use crate::node::config::Config;
use crate::repair::{self, Restored};
use crate::store::{Restore, Snapshot};

#[derive(Serialize)]
struct Outcome {
    node: NodeId,
    old_node: NodeId,
    taken: Timestamp,
    role: Option<Role>,
    blocks_vanished: u64,
    replaced: Option<String>,
}

pub async fn run(config: &Config, restore: Restore, consent: &Consent, json: bool) -> Result<()> {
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
