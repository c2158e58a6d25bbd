//! Forms a cluster with no operator, from the roles that its nodes declare.
//!
//! This ends for good at the first layout, whoever applies it. So it never undoes a later change, and a node that
//! comes back with empty disks never takes a role unasked.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tracing::info;

use super::config::FirstLayout;
use crate::fault::Result;
use crate::layout::{History, Role, Roles};
use crate::repair::{ChangeError, Core};
use crate::rpc::{Method, Request};

const RETRY: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize)]
struct AskDeclaration;

#[derive(Clone, Serialize, Deserialize)]
struct Declaration {
    nodes: usize,
    replication: u8,
    role: Role,
}

impl Request for AskDeclaration {
    const METHOD: Method = Method::LayoutDeclaration;
    type Reply = Declaration;
}

/// Returns at once.
pub async fn start(core: &Arc<Core>, FirstLayout { nodes, zone, capacity }: FirstLayout) -> Result<()> {
    if core.layouts.view().history.cluster().is_some() {
        return Ok(());
    }
    let capacity = Some(capacity.unwrap_or(core.blocks.local.room().await?.total_bytes));
    let role = Role { zone, capacity, tags: Vec::new() };
    let ours = Arc::new(Declaration { nodes, replication: core.settings.replication, role });
    core.rpc.router().serve(&ours, |ours, _, AskDeclaration| async move { Ok(Declaration::clone(&ours)) });
    core.env.spawn(form(core.clone(), ours));
    Ok(())
}

async fn form(core: Arc<Core>, ours: Arc<Declaration>) {
    let mut told = String::new();
    while core.layouts.view().history.cluster().is_none() {
        let obstacle = attempt(&core, &ours).await.unwrap_or_else(|error| Some(error.to_string()));
        if let Some(obstacle) = obstacle.filter(|obstacle| *obstacle != told) {
            info!("the first layout waits: {obstacle}");
            told = obstacle;
        }
        tokio::time::sleep(core.env.jitter(RETRY)).await;
    }
    if !core.layouts.view().history.nodes().contains(&core.rpc.me()) {
        info!("the cluster has a layout already; give this node a role with `carport layout assign` or `replace`");
    }
}

/// Returns what stands in the way, if anything does.
async fn attempt(core: &Core, ours: &Declaration) -> Result<Option<String>, ChangeError> {
    let me = core.rpc.me();
    let ask = |node| async move { Some((node, core.rpc.call(node, &AskDeclaration).await.ok()?)) };
    let declared = join_all(core.rpc.peers().into_iter().chain([me]).map(ask)).await;
    let mut roles = Roles::new();
    for (node, theirs) in declared.into_iter().flatten() {
        if (theirs.nodes, theirs.replication) != (ours.nodes, ours.replication) {
            return Ok(Some(format!("node {node:?} has another `nodes` or `replication_factor`; make them the same")));
        }
        roles.insert(node, theirs.role);
    }
    if roles.len() < ours.nodes {
        return Ok(Some(format!("{} of {} nodes are here", roles.len(), ours.nodes)));
    }
    // Only to spare the others a lost race. The claim on version 1 is what keeps two layouts apart.
    if roles.keys().next() != Some(&me) {
        return Ok(None);
    }
    let stage = |history: &mut History| {
        let is_ours = history.cluster().is_none()
            && history
                .staging
                .roles
                .iter()
                .all(|(node, role)| role.value.is_some() && role.value.as_ref() == roles.get(node));
        for (&node, role) in roles.iter().filter(|_| is_ours) {
            history.staging.roles.entry(node).or_default().set(core.env.now(), Some(role.clone()));
        }
        Ok(is_ours)
    };
    if core.stage(stage).await? {
        core.apply_layout(Some(1)).await?;
        info!("applied a first layout of {} nodes", roles.len());
        return Ok(None);
    }
    let is_waiting = core.layouts.view().history.cluster().is_none();
    Ok(is_waiting.then(|| "other roles are staged; run `carport layout apply` or `carport layout revert`".into()))
}
