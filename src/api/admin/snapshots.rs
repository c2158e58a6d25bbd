//! Operations on snapshots of the metadata.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Operation, Result};
use crate::fault::{self, Fault};
use crate::id::NodeId;
use crate::repair::{AskSnapshot, SnapshotProgress};

/// The last snapshot that one node was asked for.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SnapshotRun {
    pub node: NodeId,
    pub finished: bool,
    /// On that node.
    pub path: Option<String>,
    pub error: Option<String>,
}

impl SnapshotRun {
    fn new((node, progress): (NodeId, fault::Result<SnapshotProgress>)) -> Self {
        let outcome = match progress {
            Ok(SnapshotProgress { running: true, .. }) => None,
            Ok(SnapshotProgress { last: Some(last), .. }) => Some(last),
            Ok(_) => Some(Err(Fault::Refused("none was asked for since the node last started".into()))),
            Err(fault) => Some(Err(fault)),
        };
        let error = outcome.as_ref().and_then(|outcome| outcome.as_ref().err()).map(Fault::to_string);
        Self { node, finished: outcome.is_some(), path: outcome.and_then(|outcome| outcome.ok()), error }
    }
}

/// Starts a snapshot of the metadata. `GetSnapshot` tells when it is on disk.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct StartSnapshot {
    #[serde(default)]
    pub all_nodes: bool,
}

impl Operation for StartSnapshot {
    const NAME: &'static str = "StartSnapshot";
    type Reply = Vec<SnapshotRun>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let answers = admin.ask(admin.targets(self.all_nodes), &AskSnapshot { start: true }).await;
        Ok(answers.into_iter().map(SnapshotRun::new).collect())
    }
}

/// Shows how the last snapshot by command went on each of the nodes.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetSnapshot {
    pub nodes: Vec<NodeId>,
}

impl Operation for GetSnapshot {
    const NAME: &'static str = "GetSnapshot";
    type Reply = Vec<SnapshotRun>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        Ok(admin.ask(self.nodes, &AskSnapshot { start: false }).await.into_iter().map(SnapshotRun::new).collect())
    }
}
