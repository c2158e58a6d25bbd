//! Everything that an operator can ask of a cluster, as typed operations that any node runs.
//!
//! Whoever reaches this service has proved that they know `rpc_secret`, or on the admin port `admin_token`.

mod bucket_settings;
mod buckets;
mod cluster;
mod endpoint;
mod health;
mod keys;
mod layout_change;
mod layout_history;
mod layout_info;
mod metrics;
mod objects;
pub mod port;
mod protocol;
mod registry;
mod repair;
mod setting;
mod snapshots;
mod stats;
mod timestamp;
mod website;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::Instant;

use crate::env::Env;
use crate::fault::{self, Fault};
use crate::id::NodeId;
use crate::model::Catalog;
use crate::repair::Core;
use crate::rpc::{Mesh, Request};
pub use bucket_settings::*;
pub use buckets::*;
pub use cluster::*;
pub use endpoint::*;
pub use health::*;
pub use keys::*;
pub use layout_change::*;
pub use layout_history::*;
pub use layout_info::*;
pub use objects::*;
use protocol::Envelope;
pub use protocol::{AdminClient, Error, Operation, Result};
use registry::{Entry, entry};
pub use repair::*;
pub use setting::Change;
pub use snapshots::*;
pub use stats::*;
pub use timestamp::Timestamp;
pub use website::*;

const OPERATIONS: &[Entry] = &[
    entry::<GetStatus>(),
    entry::<GetHealth>(),
    entry::<GetStats>(),
    entry::<GetEndpoint>(),
    entry::<GetIdentity>(),
    entry::<ConnectNode>(),
    entry::<GetLayout>(),
    entry::<AssignRole>(),
    entry::<RemoveRole>(),
    entry::<ReplaceNode>(),
    entry::<ConfigureLayout>(),
    entry::<RevertLayout>(),
    entry::<ApplyLayout>(),
    entry::<GetLayoutHistory>(),
    entry::<GetLayoutProgress>(),
    entry::<GetSkipRisk>(),
    entry::<SkipDeadNodes>(),
    entry::<ListBuckets>(),
    entry::<GetBucket>(),
    entry::<CreateBucket>(),
    entry::<DeleteBucket>(),
    entry::<ChangeGrant>(),
    entry::<AliasBucket>(),
    entry::<UnaliasBucket>(),
    entry::<SetQuotas>(),
    entry::<SetWebsite>(),
    entry::<ListKeys>(),
    entry::<GetKey>(),
    entry::<CreateKey>(),
    entry::<ImportKey>(),
    entry::<SetKeyRights>(),
    entry::<SetKey>(),
    entry::<DeleteKey>(),
    entry::<DeleteExpiredKeys>(),
    entry::<ProvideAccess>(),
    entry::<ListObjects>(),
    entry::<DeleteObject>(),
    entry::<ShareObject>(),
    entry::<StartRepair>(),
    entry::<GetRepair>(),
    entry::<ListWorkers>(),
    entry::<ListLostBlocks>(),
    entry::<StartSnapshot>(),
    entry::<GetSnapshot>(),
];

fn find_operation(name: &str) -> Option<&'static Entry> {
    OPERATIONS.iter().find(|entry| entry.name == name)
}

pub struct Admin {
    env: Env,
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    /// Where other nodes can reach this one.
    address: String,
    pub s3: S3Port,
    started: Instant,
}

impl Admin {
    /// Serves for as long as the result is kept.
    pub fn start(core: Arc<Core>, mesh: Arc<Mesh>, address: String, s3: S3Port) -> Arc<Self> {
        let admin = Arc::new(Self { env: core.env.clone(), core, mesh, address, s3, started: Instant::now() });
        let router = admin.core.rpc.router();
        router.serve(&admin, |_, _, GetHost| async { Ok(Host::this()) });
        router.serve(&admin, |admin, _, GetActivity| async move { Ok(admin.activity()) });
        // An operator's Ctrl-C must not cut a change short.
        router.serve(&admin, |admin, _, Envelope { operation, json }| {
            admin.env.clone().start(async move { Ok(admin.dispatch(&operation, &json).await) })
        });
        admin
    }

    async fn dispatch(&self, operation: &str, json: &str) -> Result<String> {
        match find_operation(operation) {
            Some(entry) => (entry.run)(self, json).await,
            None => Err(Fault::TooNew(format!("the operation {operation:?}")).into()),
        }
    }

    fn catalog(&self) -> &Catalog {
        &self.core.model.catalog
    }

    /// Asks all of `nodes` at once. One that is down fails without delay.
    async fn ask<R: Request>(
        &self,
        nodes: impl IntoIterator<Item = NodeId>,
        request: &R,
    ) -> BTreeMap<NodeId, fault::Result<R::Reply>> {
        let mut calls = Vec::new();
        for node in nodes {
            calls.push(async move { (node, self.core.rpc.call(node, request).await) });
        }
        join_all(calls).await.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_operation_has_a_name_of_its_own() {
        assert_eq!(OPERATIONS.iter().map(|entry| entry.name).collect::<BTreeSet<_>>().len(), OPERATIONS.len());
    }
}
