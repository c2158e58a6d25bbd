//! The layout as one node has it: the shared history, and what that means for the rows on its disk.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{History, Partition, partitions};
use crate::env::Time;
use crate::fault::{Fault, Result};
use crate::id::NodeId;

/// Why a node has rows of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    since: u64,
    /// The last version in which the node was a replica.
    until: u64,
    /// When the version after that was applied, if the node ever saw it.
    replaced_at: Option<Time>,
    /// The partition has been written without this node, so tombstones may have come and gone
    /// unseen. Its rows are not served, even if a later version makes it a replica again, unless that is soon.
    pub ended: bool,
}

impl Tenure {
    /// Of rows that came from a snapshot. No layout revives it; only an operator closes it.
    const RESTORED: Tenure = Tenure { since: 0, until: 0, replaced_at: None, ended: true };

    pub fn is_restored(&self) -> bool {
        self.since == 0
    }

    /// Whether the rows are too recent to bring anything back. No tombstone is purged until the
    /// layout has been settled for the grace period; the other half allows for clock skew.
    pub fn is_recent(&self, now: Time, grace: Duration) -> bool {
        self.stays_recent_for(now, grace).is_some()
    }

    pub fn stays_recent_for(&self, now: Time, grace: Duration) -> Option<Duration> {
        self.replaced_at.map(|time| time + grace / 2).filter(|&end| now < end).map(|end| end.since(now))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub history: History,
    pub(super) tenures: BTreeMap<Partition, Tenure>,
    /// The only live version, and since when it has been so.
    settled: Option<(u64, Time)>,
    was_restored: bool,
}

impl View {
    /// For a node that starts again from a snapshot: no layout, and all its rows left over.
    pub(super) fn restored() -> Self {
        let tenures = partitions().map(|partition| (partition, Tenure::RESTORED)).collect();
        Self { tenures, was_restored: true, ..Self::default() }
    }

    /// Whether an operator has yet to salvage or discard the rows of a snapshot.
    pub fn awaits_restore_choice(&self) -> bool {
        self.was_restored && self.tenures.values().any(Tenure::is_restored)
    }

    /// Whether this node is a replica of `partition`, with rows that may be served.
    pub fn serves(&self, partition: Partition) -> bool {
        self.tenures.get(&partition).is_some_and(|tenure| !tenure.ended)
    }

    pub fn require_serves(&self, partition: Partition) -> Result<()> {
        if self.serves(partition) { Ok(()) } else { Err(Fault::NotReady) }
    }

    /// The partitions whose rows are left over from an ended tenure.
    pub fn leftovers(&self) -> impl Iterator<Item = (Partition, Tenure)> {
        self.tenures.iter().filter(|(_, tenure)| tenure.ended).map(|(&partition, &tenure)| (partition, tenure))
    }

    /// Whether an operator gave up on `me` during `tenure`, so that its rows may be the only copy.
    pub fn was_skipped(&self, me: NodeId, tenure: Tenure) -> bool {
        self.history.skipped(me) > tenure.until
    }

    /// Whether one version has been the only live one for `duration`.
    pub fn is_settled_for(&self, now: Time, duration: Duration) -> bool {
        // The first version had no earlier holders, unless they are other nodes' snapshots.
        self.settled.is_some_and(|(number, since)| number == 1 && !self.was_restored || now >= since + duration)
    }

    pub(super) fn follow_history(&mut self, me: NodeId, now: Time, grace: Duration) {
        let fence = self.history.fence();
        self.settled = match self.settled {
            _ if self.awaits_restore_choice() => None,
            Some((number, since)) if number == fence.newest => Some((number, since)),
            _ => (self.history.live().len() == 1).then_some((fence.newest, now)),
        };
        for partition in partitions() {
            if self.tenures.get(&partition).is_some_and(Tenure::is_restored) {
                continue;
            }
            let seat = self.history.live().rev().find_map(|v| Some((v.since(partition, me)?, v.number())));
            if let Some((since, until)) = seat {
                let fresh = Tenure { since, until, replaced_at: None, ended: false };
                let skipped_until = self.history.skipped(me);
                let tenure = self.tenures.entry(partition).or_insert(fresh);
                // Rows that are fit to be pushed to others are fit to be served, so no request need wait.
                let was_broken = tenure.ended || tenure.since != since;
                if was_broken && tenure.is_recent(now, grace) && skipped_until <= tenure.until {
                    *tenure = fresh;
                }
            }
            let Some(tenure) = self.tenures.get_mut(&partition) else { continue };
            match seat {
                Some((since, until)) if since == tenure.since && !tenure.ended => {
                    *tenure = Tenure { until, replaced_at: None, ..*tenure };
                }
                _ => tenure.ended = true,
            }
            if let Some(next) = self.history.version(tenure.until.saturating_add(1)) {
                tenure.replaced_at = Some(next.terms.applied_at);
            }
        }
    }
}
