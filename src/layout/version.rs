//! One version of the layout: fixed once it is applied.

use std::sync::Arc;

use bytes::Bytes;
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
    /// Partitions that have the same replicas, since the same versions, share a crew.
    crews: Arc<[Crew]>,
    /// For each partition, its place in `crews`.
    crew_of: Bytes,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Crew {
    replicas: Vec<NodeId>,
    /// For each replica, the version since which it has held the partition without a break.
    since: Vec<u64>,
}

impl Version {
    /// `live` are the versions from which unbroken tenures carry on.
    pub(super) fn new(terms: Terms, replicas: Vec<Vec<NodeId>>, live: &[&Version]) -> Self {
        let tenure = |partition, node| live.iter().find_map(|v| v.since(partition, node)).unwrap_or(terms.number);
        let (mut crews, mut crew_of) = (Vec::new(), Vec::new());
        for (partition, replicas) in partitions().zip(replicas) {
            let crew = Crew { since: replicas.iter().map(|&node| tenure(partition, node)).collect(), replicas };
            let known = crews.iter().position(|known| *known == crew);
            crew_of.push(known.unwrap_or(crews.len()) as u8);
            crews.extend(known.is_none().then_some(crew));
        }
        Self { terms, crews: crews.into(), crew_of: crew_of.into() }
    }

    fn crew(&self, partition: Partition) -> &Crew {
        &self.crews[usize::from(self.crew_of[usize::from(partition)])]
    }

    pub fn number(&self) -> u64 {
        self.terms.number
    }

    pub fn replicas(&self, partition: Partition) -> &[NodeId] {
        &self.crew(partition).replicas
    }

    /// The replicas of every partition, without most of the repeats.
    pub fn replica_sets(&self) -> impl Iterator<Item = &[NodeId]> {
        self.crews.iter().map(|crew| &crew.replicas[..])
    }

    /// A majority of a partition's replicas.
    pub fn quorum(&self) -> usize {
        usize::from(self.terms.replication) / 2 + 1
    }

    pub fn since(&self, partition: Partition, node: NodeId) -> Option<u64> {
        let Crew { replicas, since } = self.crew(partition);
        replicas.iter().zip(since).find_map(|(&replica, &since)| (replica == node).then_some(since))
    }

    pub fn partitions_of(&self, node: NodeId) -> usize {
        let is_member: Vec<_> = self.replica_sets().map(|replicas| replicas.contains(&node)).collect();
        self.crew_of.iter().filter(|&&crew| is_member[usize::from(crew)]).count()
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
    crews: Vec<Vec<(usize, u64)>>,
    crew_of: Bytes,
}

impl From<Version> for Packed {
    fn from(Version { terms, crews, crew_of }: Version) -> Self {
        let nodes: Vec<NodeId> = terms.roles.keys().copied().collect();
        let place = |node: &NodeId| nodes.partition_point(|other| other < node);
        let crews = crews.iter().map(|crew| crew.replicas.iter().map(place).zip(crew.since.iter().copied()).collect());
        Self { crews: crews.collect(), terms, crew_of }
    }
}

impl TryFrom<Packed> for Version {
    type Error = &'static str;

    fn try_from(Packed { terms, crews, crew_of }: Packed) -> Result<Self, Self::Error> {
        let nodes: Vec<NodeId> = terms.roles.keys().copied().collect();
        let is_sound = |seats: &Vec<(usize, u64)>| {
            seats.len() == usize::from(terms.replication)
                && seats.is_sorted_by(|a, b| a.0 < b.0)
                && seats.last().is_some_and(|&(place, _)| place < nodes.len())
        };
        let covers_all = crew_of.len() == PARTITIONS && crew_of.iter().all(|&crew| usize::from(crew) < crews.len());
        if !covers_all || !crews.iter().all(is_sound) || !(1..=terms.number).contains(&terms.oldest_live) {
            return Err("the layout version is malformed");
        }
        let crew = |seats: Vec<(usize, u64)>| {
            let (replicas, since) = seats.into_iter().map(|(place, since)| (nodes[place], since)).unzip();
            Crew { replicas, since }
        };
        Ok(Self { terms, crews: crews.into_iter().map(crew).collect(), crew_of })
    }
}
