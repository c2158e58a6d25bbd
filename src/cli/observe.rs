//! `carport health`, `carport console` and `carport completions`.

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;
use clap_complete::Shell;

use super::session::{Session, show};
use super::text::Page;
use super::{Cli, Options};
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

pub fn console(options: &Options) -> Result<()> {
    let link = options.load_config()?.console_link()?.context(
        "found no console. Name a config file whose [admin] table has `api_bind_addr` and `admin_token`, or run this \
         in the folder where `carport server` was started",
    )?;
    show(options.json, &serde_json::json!({ "url": link }), |_| Page::of(&link))
}

pub fn completions(shell: Shell) -> Result<()> {
    // The generator would panic if it wrote to a pipe that has closed.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "carport", &mut script);
    super::session::print(&String::from_utf8_lossy(&script))
}
