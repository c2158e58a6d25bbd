//! What each node holds, and what it has served.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Operation, Result};
use crate::id::NodeId;
use crate::meter::Counts;
use crate::repair::{GetReport, Report};
use crate::rpc::{Method, Request};

#[derive(Serialize, Deserialize)]
pub(super) struct GetActivity;

impl Request for GetActivity {
    const METHOD: Method = Method::NodeActivity;
    type Reply = Activity;
}

/// What a node has done since it started.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Activity {
    pub uptime_seconds: f64,
    /// By operation.
    pub s3_requests: BTreeMap<String, Counts>,
}

impl Admin {
    pub(super) fn activity(&self) -> Activity {
        Activity {
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            s3_requests: self.s3.meters.read().into_iter().map(|(name, reading)| (name, reading.counts)).collect(),
        }
    }
}

/// Tells what each reachable node holds, has repaired and has served.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetStats;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NodeStats {
    #[serde(flatten)]
    pub report: Report,
    pub activity: Option<Activity>,
}

impl Operation for GetStats {
    const NAME: &'static str = "GetStats";
    type Reply = BTreeMap<NodeId, NodeStats>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let reports = admin.reports(GetReport::default()).await;
        let mut activities = admin.ask(Vec::from_iter(reports.keys().copied()), &GetActivity).await;
        let mut activity = |node| activities.remove(&node)?.ok();
        Ok(reports.into_iter().map(|(node, report)| (node, NodeStats { report, activity: activity(node) })).collect())
    }
}
