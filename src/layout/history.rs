//! The live versions and their trackers: the state that nodes gossip. All rules here are pure.
//!
//! Invariants: the live versions are numbered without gaps from `oldest`; `read` is one of them;
//! and a tracker holds no entry at or below `oldest`, where it could no longer matter.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{AssignError, Partition, Roles, Staging, Terms, Version, ZoneRule, assign, partitions};
use crate::crdt::Crdt;
use crate::env::{Bug, Time};
use crate::fault::{Fault, Result};
use crate::id::{ClusterId, NodeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tracker {
    /// The node has stored the version, and refuses every request that omits it.
    Ack,
    /// The node has pushed every row it holds to a quorum of each version up to this one.
    Sync,
    /// The node reads from the version, and refuses reads aimed at older ones.
    SyncAck,
}

impl Tracker {
    pub const ALL: [Tracker; 3] = [Tracker::Ack, Tracker::Sync, Tracker::SyncAck];
}

/// How far a node's layout has come. Every quorum request carries its sender's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Fence {
    pub newest: u64,
    pub read: u64,
    pub oldest: u64,
}

impl Fence {
    /// A replica serves only senders that see the same versions as it does.
    pub fn admit(self, sender: Fence) -> Result<()> {
        let ack_fence = self.newest > sender.newest && !Bug::NoAckFence.is_planted();
        let sync_ack_fence =
            (self.read > sender.read || self.oldest > sender.oldest) && !Bug::NoSyncAckFence.is_planted();
        if ack_fence || sync_ack_fence {
            Err(Fault::Fenced)
        } else if sender.newest > self.newest || sender.read > self.read || sender.oldest > self.oldest {
            Err(Fault::Behind)
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    cluster: Option<ClusterId>,
    versions: BTreeMap<u64, Arc<Version>>,
    oldest: u64,
    read: u64,
    trackers: BTreeMap<(Tracker, NodeId), u64>,
    /// Nodes that an operator gave up on, each with the version up to which nobody waits for it.
    skipped: BTreeMap<NodeId, u64>,
    pub staging: Staging,
}

impl History {
    pub fn cluster(&self) -> Option<ClusterId> {
        self.cluster
    }

    /// Oldest first.
    pub fn live(&self) -> impl DoubleEndedIterator<Item = &Version> + ExactSizeIterator + Clone {
        self.versions.values().map(|version| &**version)
    }

    pub fn is_changing(&self) -> bool {
        self.versions.len() > 1
    }

    pub fn version(&self, number: u64) -> Option<&Version> {
        self.versions.get(&number).map(|version| &**version)
    }

    pub fn newest(&self) -> Result<&Version> {
        self.live().next_back().ok_or(Fault::NoLayout)
    }

    pub fn read_version(&self) -> Result<&Version> {
        self.version(self.read).ok_or(Fault::NoLayout)
    }

    pub fn fence(&self) -> Fence {
        Fence { newest: self.newest().map_or(0, Version::number), read: self.read, oldest: self.oldest }
    }

    /// Every node with a role in a live version.
    pub fn nodes(&self) -> BTreeSet<NodeId> {
        self.live().flat_map(|version| version.terms.roles.keys().copied()).collect()
    }

    /// The partition's replicas in all live versions, those of the newest first.
    pub fn replicas(&self, partition: Partition) -> Vec<NodeId> {
        let mut nodes = Vec::new();
        for node in self.live().rev().flat_map(|version| version.replicas(partition)) {
            if !nodes.contains(node) {
                nodes.push(*node);
            }
        }
        nodes
    }

    /// Never less than the oldest live version, which needs no tracking.
    pub fn tracked(&self, tracker: Tracker, node: NodeId) -> u64 {
        self.trackers.get(&(tracker, node)).copied().unwrap_or(self.oldest)
    }

    pub fn track(&mut self, tracker: Tracker, node: NodeId, number: u64) {
        if number > self.tracked(tracker, node) {
            self.trackers.insert((tracker, node), number);
        }
    }

    /// The version up to which nobody waits for `node`, or 0.
    pub fn skipped(&self, node: NodeId) -> u64 {
        self.skipped.get(&node).copied().unwrap_or(0)
    }

    pub fn skip(&mut self, node: NodeId, number: u64) {
        self.skipped.entry(node).or_default().merge(number);
    }

    /// Those of one partition's `replicas` that count on the way to version `goal`, and how many of
    /// them must take part: a quorum, or all survivors where skipping has left fewer.
    pub fn voters(&self, replicas: &[NodeId], goal: u64) -> (Vec<NodeId>, usize) {
        let voters: Vec<_> = replicas.iter().copied().filter(|&node| self.skipped(node) < goal).collect();
        let needed = (replicas.len() / 2 + 1).min(voters.len());
        (voters, needed)
    }

    /// The nodes that keep `tracker` from reaching `number`. It has reached it when, in every
    /// partition of every older live version, a quorum is there.
    pub fn awaited(&self, tracker: Tracker, number: u64) -> BTreeSet<NodeId> {
        let mut awaited = BTreeSet::new();
        for version in self.live().take_while(|version| version.number() < number) {
            for replicas in version.replica_sets() {
                let (voters, mut needed) = self.voters(replicas, number);
                if tracker == Tracker::Sync && Bug::ReadVersionAdvancedByOneReplica.is_planted() {
                    needed = needed.min(1);
                }
                let late: Vec<_> = voters.iter().filter(|&&node| self.tracked(tracker, node) < number).collect();
                if voters.len() - late.len() < needed {
                    awaited.extend(late);
                }
            }
        }
        awaited
    }

    /// The newest version that `tracker` has reached.
    pub fn reached(&self, tracker: Tracker) -> u64 {
        self.versions.keys().rev().copied().find(|&number| self.awaited(tracker, number).is_empty()).unwrap_or(0)
    }

    /// Draws the consequences of the trackers. `fenced` is the newest version for which `me`
    /// already refuses older requests.
    pub(super) fn advance(&mut self, me: NodeId, fenced: u64) {
        self.read.merge(self.reached(Tracker::Sync));
        if self.nodes().contains(&me) {
            self.track(Tracker::Ack, me, fenced);
            self.track(Tracker::SyncAck, me, self.read);
        }
        self.oldest.merge(self.reached(Tracker::SyncAck).min(self.read));
        self.prune();
    }

    /// The roles that the next version would have.
    pub fn staged_roles(&self) -> Roles {
        self.staging.applied_to(self.newest().map(|newest| newest.terms.roles.clone()).unwrap_or_default())
    }

    /// The version that applying the staged changes would make. May take a good part of a second.
    pub fn plan(&self, now: Time, first_replication: u8) -> Result<Version, AssignError> {
        let newest = self.newest().ok();
        let (replication, zones) =
            newest.map_or((first_replication, ZoneRule::Maximum), |v| (v.terms.replication, v.terms.zones));
        let replication = self.staging.replication.value.unwrap_or(replication);
        let zones = self.staging.zones.value.unwrap_or(zones);
        let roles = self.staged_roles();
        let previous = newest.map(|newest| Vec::from_iter(partitions().map(|p| newest.replicas(p).to_vec())));
        let assignment = assign(&roles, replication, zones, previous.as_deref())?;
        let terms = Terms {
            forced: false,
            number: self.fence().newest.saturating_add(1),
            applied_at: now,
            oldest_live: self.oldest.max(1),
            replication,
            zones,
            roles,
            partition_bytes: assignment.partition_bytes,
        };
        Ok(Version::new(terms, assignment.replicas, &self.live().collect::<Vec<_>>()))
    }

    /// Adds a version that has been decided. It is ignored unless it is the next.
    pub fn push(&mut self, cluster: ClusterId, version: Version) {
        let (number, oldest) = (version.number(), version.terms.oldest_live);
        if number - 1 == self.fence().newest && self.cluster.is_none_or(|ours| ours == cluster) {
            let (versions, staging) = ([(number, Arc::new(version))].into(), Staging::on(number));
            self.merge(Self { cluster: Some(cluster), versions, oldest, read: oldest, staging, ..Self::default() });
        }
    }

    /// Checks a history that came from a disk or a peer, before it is merged into one of `cluster`.
    pub fn check(&self, cluster: Option<ClusterId>) -> Result<()> {
        if self.cluster.zip(cluster).is_some_and(|(theirs, ours)| theirs != ours) {
            return Err(Fault::Refused("the node belongs to another cluster".into()));
        }
        let is_sound = match self.cluster {
            None => self.versions.is_empty() && self.fence() == Fence::default(),
            Some(_) => {
                let mut numbered = self.versions.iter().zip(self.oldest..=u64::MAX);
                numbered.all(|((&key, version), number)| key == number && version.number() == number)
                    && self.versions.contains_key(&self.read)
            }
        };
        if is_sound { Ok(()) } else { Err(Fault::Corrupt("the layout's versions do not fit together".into())) }
    }

    fn prune(&mut self) {
        self.versions.retain(|&number, _| number >= self.oldest);
        self.trackers.retain(|_, &mut number| number > self.oldest);
    }
}

impl Crdt for History {
    fn merge(&mut self, other: Self) {
        self.cluster = self.cluster.max(other.cluster);
        for (number, theirs) in other.versions {
            if self.versions.get(&number).is_none_or(|ours| *ours < theirs) {
                self.versions.insert(number, theirs);
            }
        }
        self.oldest.merge(other.oldest);
        self.read.merge(other.read);
        Crdt::merge(&mut self.trackers, other.trackers);
        Crdt::merge(&mut self.skipped, other.skipped);
        self.staging.merge(other.staging);
        self.prune();
    }
}
