//! Counts answers towards one or more quorums.

use super::{History, Partition, Version};
use crate::fault::{Fault, Result};
use crate::id::NodeId;

#[derive(Clone, Debug)]
pub struct Tally {
    /// Sets of nodes, and how many of each must succeed.
    quorums: Vec<(Vec<NodeId>, usize)>,
    succeeded: Vec<NodeId>,
    failed: Vec<NodeId>,
    fault: Option<Fault>,
}

impl Tally {
    pub fn new(quorums: Vec<(Vec<NodeId>, usize)>) -> Self {
        Self { quorums, succeeded: Vec::new(), failed: Vec::new(), fault: None }
    }

    /// `needed` of the partition's replicas, in each live version.
    pub fn of_live(history: &History, partition: Partition, needed: impl Fn(&Version) -> usize) -> Result<Self> {
        history.newest()?;
        Ok(Self::new(history.live().map(|version| (version.replicas(partition).to_vec(), needed(version))).collect()))
    }

    /// Each node once.
    pub fn nodes(&self) -> Vec<NodeId> {
        let mut nodes: Vec<_> = self.quorums.iter().flat_map(|(nodes, _)| nodes).copied().collect();
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }

    /// How many of the quorums `node` belongs to.
    pub fn seats(&self, node: NodeId) -> usize {
        self.quorums.iter().filter(|(nodes, _)| nodes.contains(&node)).count()
    }

    pub fn succeed(&mut self, node: NodeId) {
        self.succeeded.push(node);
    }

    pub fn fail(&mut self, node: NodeId, fault: Fault) {
        self.failed.push(node);
        // An outage hides behind anything that an operator or a retry could act on.
        if matches!(self.fault, None | Some(Fault::Unreachable)) || fault == Fault::Fenced {
            self.fault = Some(fault);
        }
    }

    pub fn has_succeeded(&self, node: NodeId) -> bool {
        self.succeeded.contains(&node)
    }

    pub fn is_met(&self) -> bool {
        self.is_met_by(|node| self.has_succeeded(node))
    }

    /// Whether the quorums would be met if `pending` all succeeded.
    pub fn is_met_with(&self, pending: &[NodeId]) -> bool {
        self.is_met_by(|node| self.has_succeeded(node) || pending.contains(&node))
    }

    /// Whether `node` belongs to a quorum that `pending` would leave short.
    pub fn would_gain(&self, node: NodeId, pending: &[NodeId]) -> bool {
        let counted = |node: &&NodeId| self.has_succeeded(**node) || pending.contains(node);
        self.quorums
            .iter()
            .any(|(nodes, needed)| nodes.contains(&node) && nodes.iter().filter(counted).count() < *needed)
    }

    pub fn is_lost(&self) -> bool {
        !self.is_met_by(|node| !self.failed.contains(&node))
    }

    fn is_met_by(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        self.quorums.iter().all(|(nodes, needed)| nodes.iter().filter(|&&node| counts(node)).count() >= *needed)
    }

    /// Why the quorums were not met.
    pub fn failure(&self) -> Fault {
        Fault::NoQuorum(Box::new(self.fault.clone().unwrap_or(Fault::Unreachable)))
    }

    pub fn outcome(&self) -> Result<()> {
        if self.is_met() { Ok(()) } else { Err(self.failure()) }
    }
}
