//! `carport block`.

use anyhow::Result;
use clap::Subcommand;

use super::session::Session;
use super::text::{Page, joined, short};
use crate::api::admin::{ListLostBlocks, LostBlocks};

#[derive(Subcommand)]
pub enum Command {
    /// List the blocks with no good copy, and the objects that they affect
    ListErrors,
}

impl Command {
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
