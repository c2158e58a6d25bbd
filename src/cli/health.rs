//! `carport health`.

use anyhow::{Result, ensure};

use super::session::Session;
use super::text::Page;
use crate::api::admin::{GetHealth, Health, Verdict};

pub async fn health(session: &Session) -> Result<()> {
    let health = session.call(GetHealth).await?;
    session.show(&health, health_page)?;
    ensure!(health.status != Verdict::Unavailable, "the cluster is unavailable; see `carport status`");
    Ok(())
}

fn health_page(health: &Health) -> Page {
    let mut page = Page::of(format!("{:?}. {}", health.status, health.summary));
    page.line("").fields([
        ("Storage nodes up", format!("{} of {}", health.storage_nodes_up, health.storage_nodes)),
        ("Partitions with a quorum", format!("{} of {}", health.partitions_with_quorum, health.partitions)),
        ("Partitions with all replicas", format!("{} of {}", health.partitions_with_all_replicas, health.partitions)),
    ]);
    page
}
