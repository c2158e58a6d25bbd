//! Everything that an operator can ask of a cluster, as typed operations that any node runs.
//!
//! Whoever reaches this service has proved that they know `rpc_secret`.

mod buckets;
mod cluster;
mod keys;
mod layout_change;
mod layout_history;
mod layout_info;
mod protocol;
mod repair;
mod timestamp;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};

use crate::env::Env;
use crate::fault::{self, Fault};
use crate::id::NodeId;
use crate::model::Catalog;
use crate::repair::Core;
use crate::rpc::{Mesh, Request};
pub use buckets::*;
pub use cluster::*;
pub use keys::*;
pub use layout_change::*;
pub use layout_history::*;
pub use layout_info::*;
pub use protocol::{AdminClient, Error, Operation, Result};
use protocol::{Envelope, from_json, to_json};
pub use repair::*;
pub use timestamp::Timestamp;

type Runner = for<'a> fn(&'a Admin, &'a str) -> BoxFuture<'a, Result<String>>;

const fn entry<O: Operation>() -> (&'static str, Runner) {
    (O::NAME, |admin, json| async move { to_json(&from_json::<O>(json)?.run(admin).await?) }.boxed())
}

const OPERATIONS: &[(&str, Runner)] = &[
    entry::<GetStatus>(),
    entry::<GetStats>(),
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
    entry::<ListKeys>(),
    entry::<GetKey>(),
    entry::<CreateKey>(),
    entry::<ImportKey>(),
    entry::<UpdateKey>(),
    entry::<DeleteKey>(),
    entry::<ProvideAccess>(),
    entry::<StartRepair>(),
    entry::<GetRepair>(),
    entry::<ListWorkers>(),
    entry::<ListLostBlocks>(),
];

pub struct Admin {
    env: Env,
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    /// Where other nodes can reach this one.
    address: String,
}

impl Admin {
    /// Serves for as long as the result is kept.
    pub fn start(core: Arc<Core>, mesh: Arc<Mesh>, address: String) -> Arc<Self> {
        let admin = Arc::new(Self { env: core.env.clone(), core, mesh, address });
        let router = admin.core.rpc.router();
        router.serve(&admin, |_, _, GetHost| async { Ok(Host::this()) });
        // An operator's Ctrl-C must not cut a change short.
        router.serve(&admin, |admin, _, Envelope { operation, json }| {
            admin.env.clone().start(async move { Ok(admin.dispatch(&operation, &json).await) })
        });
        admin
    }

    pub async fn dispatch(&self, operation: &str, json: &str) -> Result<String> {
        match OPERATIONS.iter().find(|(name, _)| *name == operation) {
            Some((_, run)) => run(self, json).await,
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
        assert_eq!(OPERATIONS.iter().map(|(name, _)| name).collect::<BTreeSet<_>>().len(), OPERATIONS.len());
    }
}
