//! The table in which a conditional write decides each layout version after the first.
//!
//! A version that was planned while older ones were live trusts the rows of their replicas. If its applier dies, it
//! could surface after tombstones that those replicas missed have been purged. So nothing is purged under a version
//! until the row of the next is *sealed*: replaced by a tombstone, which voids every earlier proposal.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use tokio::time::sleep;

use super::Core;
use crate::crdt::Register;
use crate::fault::Result;
use crate::id::ClusterId;
use crate::layout::{History, Version, View};
use crate::table::{Decision, Quorums, Schema, Table, TableId};

pub(super) struct Decided;

impl Schema for Decided {
    const ID: TableId = TableId::LAYOUTS;
    const NAME: &'static str = "layouts";
    const CATALOG: bool = true;
    type Row = Register<Version>;
    type Listed = ();
}

pub(super) enum Verdict {
    Won(Version),
    Lost(Version),
    /// A version has been pruned since the plan was made. Nothing was proposed.
    Outdated,
}

pub(super) struct Decisions {
    table: Table<Decided>,
    /// The newest version whose successor this node knows to be sealed.
    sealed: AtomicU64,
}

impl Decisions {
    pub fn new(quorums: &Arc<Quorums>) -> Result<Self> {
        // No version is older than the first, so the second needs no seal.
        Ok(Self { table: Table::new(quorums)?, sealed: 1.into() })
    }
}

fn key(number: u64) -> Bytes {
    Bytes::copy_from_slice(&number.to_be_bytes())
}

impl Core {
    pub(super) fn start_sealing(self: &Arc<Self>) {
        let idle = |core: Arc<Self>| sleep(core.settings.settled_poll());
        self.spawn_worker("layout seal", |core| async move { core.seal().await }, idle);
    }

    pub(super) async fn decide(&self, planned: &Version) -> Result<Verdict> {
        let create = |decided: Option<&Version>| match decided {
            Some(other) => Decision::Keep(Verdict::Lost(other.clone())),
            // Whoever has read a seal has met the fence of the layout under which it was written.
            None if self.layouts.view().history.fence().oldest > planned.terms.oldest_live => {
                Decision::Keep(Verdict::Outdated)
            }
            None => Decision::Write(Some(planned.clone()), Verdict::Won(planned.clone())),
        };
        Ok(self.decisions.table.update(&key(planned.number()), create).await?.0)
    }

    /// Adds a version to the history, and spreads it. Returns whether the history is that of `cluster`.
    pub(super) async fn install(&self, cluster: ClusterId, version: Version) -> Result<bool> {
        let push = |history: &mut History| {
            history.push(cluster, version);
            Ok(history.cluster() == Some(cluster))
        };
        let installed = self.layouts.update(push).await?;
        self.layouts.exchange_with_all().await;
        Ok(installed)
    }

    /// Seals the next number, or installs the version that turns out to have it.
    async fn seal(&self) -> Result<u64> {
        let view = self.layouts.view();
        // Waiting keeps it out of the way of an operator who makes several changes in a row.
        let is_due = view.is_settled_for(self.env.now(), self.settings.grace / 2) && !self.is_sealed(&view);
        let Some(cluster) = view.history.cluster().filter(|_| is_due) else { return Ok(0) };
        let newest = view.history.fence().newest;
        let seal = |row: Register<Version>, _| {
            ready(Ok(if row.is_vacant() { Decision::Write(None, ()) } else { Decision::Keep(()) }))
        };
        match self.decisions.table.update_with(&key(newest.saturating_add(1)), seal).await?.1.value {
            Some(version) => drop(self.install(cluster, version).await?),
            None => self.decisions.sealed.store(newest, Relaxed),
        }
        Ok(1)
    }

    pub(super) fn is_sealed(&self, view: &View) -> bool {
        self.decisions.sealed.load(Relaxed) >= view.history.fence().newest
    }
}
