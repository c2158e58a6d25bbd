//! One version of the layout: fixed once it is applied.

use serde::{Deserialize, Serialize};

use super::{PARTITIONS, Partition, Roles, ZoneRule, partitions};
use crate::env::Time;
use crate::id::NodeId;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Terms {
    /// Applied without a quorum. First, so that it wins if an operator forced a number that was already taken.
    pub forced: bool,
    pub number: u64,
    pub applied_at: Time,
    /// The oldest version that was live when this one was planned.
    pub oldest_live: u64,
    pub replication: u8,
    pub zones: ZoneRule,
    pub roles: Roles,
    /// What one partition may hold before some node is over its capacity.
    pub partition_bytes: u64,
}

/// Every partition has `terms.replication` distinct replicas, in order, each with a role.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Packed", into = "Packed")]
pub struct Version {
    pub terms: Terms,
    replicas: Vec<Vec<NodeId>>,
    /// For each replica, the version since which it has held the partition without a break.
    since: Vec<Vec<u64>>,
}

impl Version {
    /// `live` are the versions from which unbroken tenures carry on.
    pub(super) fn new(terms: Terms, replicas: Vec<Vec<NodeId>>, live: &[&Version]) -> Self {
        let tenure = |partition, node| live.iter().find_map(|v| v.since(partition, node)).unwrap_or(terms.number);
        let since = partitions().zip(&replicas).map(|(p, nodes)| nodes.iter().map(|&n| tenure(p, n)).collect());
        Self { since: since.collect(), terms, replicas }
    }

    pub fn number(&self) -> u64 {
        self.terms.number
    }

    pub fn replicas(&self, partition: Partition) -> &[NodeId] {
        &self.replicas[usize::from(partition)]
    }

    pub fn assignment(&self) -> &[Vec<NodeId>] {
        &self.replicas
    }

    /// A majority of a partition's replicas.
    pub fn quorum(&self) -> usize {
        usize::from(self.terms.replication) / 2 + 1
    }

    pub fn since(&self, partition: Partition, node: NodeId) -> Option<u64> {
        let seat = self.replicas(partition).iter().position(|&replica| replica == node)?;
        self.since[usize::from(partition)].get(seat).copied()
    }

    pub fn partitions_of(&self, node: NodeId) -> usize {
        self.replicas.iter().filter(|replicas| replicas.contains(&node)).count()
    }

    pub fn usable_bytes(&self) -> u64 {
        self.terms.partition_bytes.saturating_mul(PARTITIONS as u64)
    }

    /// How many partition replicas have to be copied to get here from `previous`.
    pub fn moves_from(&self, previous: &Version) -> usize {
        partitions().map(|p| self.replicas(p).iter().filter(|node| !previous.replicas(p).contains(node)).count()).sum()
    }
}

/// Names each replica by its place among the roles, which makes a version a tenth of the size.
#[derive(Serialize, Deserialize)]
struct Packed {
    terms: Terms,
    seats: Vec<Vec<(usize, u64)>>,
}

impl From<Version> for Packed {
    fn from(Version { terms, replicas, since }: Version) -> Self {
        let place = |node: &NodeId| terms.roles.range(..node).count();
        let seats = replicas.iter().zip(since).map(|(nodes, since)| nodes.iter().map(place).zip(since).collect());
        Self { seats: seats.collect(), terms }
    }
}

impl TryFrom<Packed> for Version {
    type Error = &'static str;

    fn try_from(Packed { terms, seats }: Packed) -> Result<Self, Self::Error> {
        let nodes: Vec<NodeId> = terms.roles.keys().copied().collect();
        let is_sound = |seats: &Vec<(usize, u64)>| {
            seats.len() == usize::from(terms.replication)
                && seats.is_sorted_by(|a, b| a.0 < b.0)
                && seats.last().is_some_and(|&(place, _)| place < nodes.len())
        };
        if seats.len() != PARTITIONS || !seats.iter().all(is_sound) || !(1..=terms.number).contains(&terms.oldest_live)
        {
            return Err("the layout version is malformed");
        }
        let replicas = seats.iter().map(|seats| seats.iter().map(|&(place, _)| nodes[place]).collect()).collect();
        let since = seats.iter().map(|seats| seats.iter().map(|&(_, since)| since).collect()).collect();
        Ok(Self { terms, replicas, since })
    }
}
