//! Whether the cluster can serve, as this node sees it. Finding out takes no call to another node.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Operation, Result};
use crate::id::NodeId;
use crate::layout::{History, PARTITIONS, Version, partitions};
use crate::table::Consistency;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Every replica is up.
    Healthy,
    /// Some replicas are down, and every partition still has its quorum.
    Degraded,
    /// Some partition lacks its quorum, or there is no layout.
    Unavailable,
}

/// Holds no name, id or address, since anyone may ask for it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Health {
    pub status: Verdict,
    /// One sentence for people.
    pub summary: String,
    /// The nodes that are a replica in some live version of the layout.
    pub storage_nodes: usize,
    pub storage_nodes_up: usize,
    pub partitions: usize,
    /// Those that can be read and written, in the configured consistency mode.
    pub partitions_with_quorum: usize,
    pub partitions_with_all_replicas: usize,
}

impl Health {
    fn judge(history: &History, up: &BTreeSet<NodeId>, mode: Consistency) -> Self {
        let storage: BTreeSet<_> = history.live().flat_map(|v| v.replica_sets().flatten().copied()).collect();
        let (storage_nodes, storage_nodes_up) = (storage.len(), storage.intersection(up).count());
        // A write goes to every live version, and no read needs more than a write.
        let having = |needed: &dyn Fn(&Version) -> usize| {
            let has = |v: &Version, p| v.replicas(p).iter().filter(|node| up.contains(node)).count() >= needed(v);
            partitions().filter(|&p| storage_nodes > 0 && history.live().all(|version| has(version, p))).count()
        };
        let with_all = having(&|version| version.terms.replication.into());
        let with_quorum = having(&|version| match mode {
            Consistency::Dangerous => 1,
            Consistency::Sloppy if up.len() >= version.quorum() => 1,
            _ => version.quorum(),
        });
        let nodes = format!("{storage_nodes_up} of {storage_nodes} storage nodes up");
        let (status, summary) = match (with_quorum, with_all) {
            _ if storage_nodes == 0 => (Verdict::Unavailable, "The cluster has no layout yet.".into()),
            (_, PARTITIONS) => (Verdict::Healthy, "Every replica is up.".into()),
            (PARTITIONS, _) => (Verdict::Degraded, format!("With {nodes}, every partition still has a quorum.")),
            _ => {
                let lacking = PARTITIONS - with_quorum;
                (Verdict::Unavailable, format!("With {nodes}, {lacking} of {PARTITIONS} partitions lack a quorum."))
            }
        };
        Self {
            status,
            summary,
            storage_nodes,
            storage_nodes_up,
            partitions: PARTITIONS,
            partitions_with_quorum: with_quorum,
            partitions_with_all_replicas: with_all,
        }
    }
}

impl Admin {
    pub(super) fn health(&self) -> Health {
        let core = &self.core;
        let up = core.rpc.peers().into_iter().chain([core.rpc.me()]).collect();
        Health::judge(&core.layouts.view().history, &up, core.settings.consistency)
    }
}

/// Tells whether this node can reach a quorum of every partition.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetHealth;

impl Operation for GetHealth {
    const NAME: &'static str = "GetHealth";
    type Reply = Health;

    async fn run(self, admin: &Admin) -> Result<Health> {
        Ok(admin.health())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::env::Time;
    use crate::id::ClusterId;
    use crate::layout::Role;

    fn apply(history: &mut History, joining: &[u8], leaving: &[u8]) {
        for &node in joining.iter().chain(leaving) {
            let role = Role { zone: node.to_string(), capacity: Some(1 << 30), tags: vec![] };
            let staged = history.staging.roles.entry(NodeId([node; 32])).or_default();
            staged.set(Time(1), joining.contains(&node).then_some(role));
        }
        history.push(ClusterId::default(), history.plan(Time(1), 3).unwrap());
    }

    fn verdict(history: &History, up: &[u8], mode: Consistency) -> Verdict {
        Health::judge(history, &up.iter().map(|&node| NodeId([node; 32])).collect(), mode).status
    }

    #[test]
    fn the_verdict_follows_the_quorums_of_the_consistency_mode() {
        let mut history = History::default();
        assert_eq!(verdict(&history, &[1], Consistency::Consistent), Verdict::Unavailable);
        apply(&mut history, &[1, 2, 3], &[]);
        assert_eq!(verdict(&history, &[1, 2, 3], Consistency::Consistent), Verdict::Healthy);
        assert_eq!(verdict(&history, &[1, 2], Consistency::Consistent), Verdict::Degraded);
        assert_eq!(verdict(&history, &[1, 9], Consistency::Degraded), Verdict::Unavailable);
        assert_eq!(verdict(&history, &[1, 9], Consistency::Sloppy), Verdict::Degraded);
        assert_eq!(verdict(&history, &[1], Consistency::Sloppy), Verdict::Unavailable);
        assert_eq!(verdict(&history, &[1], Consistency::Dangerous), Verdict::Degraded);
    }

    #[test]
    fn during_a_change_both_versions_need_their_quorum() {
        let mut history = History::default();
        apply(&mut history, &[1, 2, 3], &[]);
        apply(&mut history, &[4], &[3]);
        assert_eq!(verdict(&history, &[1, 2], Consistency::Consistent), Verdict::Degraded);
        assert_eq!(verdict(&history, &[1, 3], Consistency::Consistent), Verdict::Unavailable);
        assert_eq!(verdict(&history, &[1, 4], Consistency::Consistent), Verdict::Unavailable);
    }
}
