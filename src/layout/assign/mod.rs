//! Chooses the replicas of every partition.
//!
//! In order of priority:
//!
//! 1. every partition spans the required number of zones;
//! 2. a partition may grow as large as possible before some node is full;
//! 3. as few replicas as possible are new to their node;
//! 4. load is proportional to capacity;
//! 5. replica sets vary, so that a lost node is rebuilt from many.
//!
//! The result depends on the arguments alone, so a preview and the apply that follows it agree.

mod flow;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use super::role::{PARTITIONS, Roles, ZoneRule};
use crate::id::NodeId;
use flow::{Edge, Network, Vertex};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    /// For each partition, as many distinct nodes as the replication factor, in order.
    pub replicas: Vec<Vec<NodeId>>,
    /// How large every partition can grow before some node is full.
    pub partition_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AssignError {
    #[error("the replication factor is 0; set it to 1 or more")]
    NoReplication,
    #[error(
        "a replication factor of {replication} needs as many storage nodes, and the layout has {nodes}; \
         assign a capacity to more nodes, or lower the replication factor"
    )]
    TooFewNodes { nodes: usize, replication: u8 },
    #[error(
        "a zone redundancy of {required} cannot be met with a replication factor of {replication}; \
         lower the zone redundancy, or raise the replication factor"
    )]
    ZonesAboveReplication { required: usize, replication: u8 },
    #[error(
        "a zone redundancy of {required} needs storage nodes in as many zones, and the layout has them in {zones}; \
         add nodes in other zones, or lower the zone redundancy"
    )]
    TooFewZones { zones: usize, required: usize },
    #[error("the capacities leave less than a byte for each partition; they are in bytes, so give a unit, as in 500G")]
    CapacityTooSmall,
}

/// In how many zones every partition must have a replica.
pub fn zones_required(roles: &Roles, replication: u8, zones: ZoneRule) -> usize {
    match zones {
        ZoneRule::Maximum => storage_zones(roles).len().min(replication.into()),
        ZoneRule::AtLeast(count) => count.max(1).into(),
    }
}

/// `previous` may have another replication factor, and may name nodes that `roles` does not.
pub fn assign(
    roles: &Roles,
    replication: u8,
    zones: ZoneRule,
    previous: Option<&[Vec<NodeId>]>,
) -> Result<Assignment, AssignError> {
    Problem::new(roles, replication, zones, PARTITIONS)?.solve(previous.unwrap_or_default())
}

fn storage_zones(roles: &Roles) -> BTreeSet<&str> {
    roles.values().filter(|role| role.capacity.is_some_and(|bytes| bytes > 0)).map(|role| role.zone.as_str()).collect()
}

struct Holder {
    id: NodeId,
    zone: usize,
    capacity: u64,
}

struct Problem {
    holders: Vec<Holder>,
    zones: usize,
    zones_required: usize,
    replication: usize,
    partitions: usize,
}

impl Problem {
    fn new(roles: &Roles, replication: u8, rule: ZoneRule, partitions: usize) -> Result<Self, AssignError> {
        let zones: BTreeMap<&str, usize> = storage_zones(roles).into_iter().zip(0..).collect();
        let holders: Vec<Holder> = (roles.iter())
            .filter_map(|(&id, role)| {
                let capacity = role.capacity.filter(|&bytes| bytes > 0)?;
                Some(Holder { id, zone: zones[role.zone.as_str()], capacity })
            })
            .collect();
        let required = zones_required(roles, replication, rule);
        if replication == 0 {
            Err(AssignError::NoReplication)
        } else if required > replication.into() {
            Err(AssignError::ZonesAboveReplication { required, replication })
        } else if holders.len() < replication.into() {
            Err(AssignError::TooFewNodes { nodes: holders.len(), replication })
        } else if zones.len() < required {
            Err(AssignError::TooFewZones { zones: zones.len(), required })
        } else {
            let replication = replication.into();
            Ok(Self { holders, zones: zones.len(), zones_required: required, replication, partitions })
        }
    }

    fn solve(&self, previous: &[Vec<NodeId>]) -> Result<Assignment, AssignError> {
        let partition_bytes = self.largest_partition().ok_or(AssignError::CapacityTooSmall)?;
        let (mut network, outlets) = self.network(previous);
        self.fill(&mut network, &outlets, partition_bytes);

        let mut replicas = vec![Vec::new(); self.partitions];
        for (holder, outlet) in self.holders.iter().zip(&outlets) {
            for &(partition, _) in outlet.edges.iter().filter(|&&(_, edge)| network.carries(edge)) {
                replicas[partition].push(holder.id);
            }
        }
        assert!(replicas.iter().all(|nodes| nodes.len() == self.replication), "`fits` promised a full flow");
        Ok(Assignment { replicas, partition_bytes })
    }

    /// How many partitions of this size `holder` has room for.
    fn slots(&self, holder: &Holder, partition_bytes: u64) -> usize {
        (holder.capacity / partition_bytes).min(self.partitions as u64) as usize
    }

    /// Counting is enough. All partitions are alike, so when the counts hold, giving each an equal
    /// share of every node is a fractional flow through `network`, and then a whole one exists too.
    fn fits(&self, partition_bytes: u64) -> bool {
        let mut zone_slots = vec![0; self.zones];
        for holder in &self.holders {
            zone_slots[holder.zone] += self.slots(holder, partition_bytes);
        }
        let spreading: usize = zone_slots.iter().map(|&slots| slots.min(self.partitions)).sum();
        zone_slots.iter().sum::<usize>() >= self.replication * self.partitions
            && spreading >= self.zones_required * self.partitions
    }

    fn largest_partition(&self) -> Option<u64> {
        let bits = (0..u64::BITS).rev().map(|bit| 1 << bit);
        let bytes = bits.fold(0, |bytes, bit| if self.fits(bytes | bit) { bytes | bit } else { bytes });
        (bytes > 0).then_some(bytes)
    }

    /// A unit of flow is a replica. It leaves a node, at a cost of 1 unless it was there before, for its
    /// partition's vertex in that node's zone. From there it reaches the sink through `spread`, which
    /// takes one replica from each of the required number of zones, or through `rest`.
    fn network(&self, previous: &[Vec<NodeId>]) -> (Network, Vec<Outlet>) {
        let mut network = Network::new();
        let spare = self.replication - self.zones_required;
        let mut in_zone = Vec::with_capacity(self.partitions * self.zones);
        for _ in 0..self.partitions {
            let (spread, rest) = (network.add_vertex(), network.add_vertex());
            network.add_edge(spread, Network::SINK, self.zones_required, 0);
            network.add_edge(rest, Network::SINK, spare, 0);
            for _ in 0..self.zones {
                let vertex = network.add_vertex();
                network.add_edge(vertex, spread, 1, 0);
                network.add_edge(vertex, rest, spare, 0);
                in_zone.push(vertex);
            }
        }
        let outlet = |holder: &Holder| {
            let vertex = network.add_vertex();
            let connect = |partition: usize| {
                let stays = previous.get(partition).is_some_and(|nodes| nodes.contains(&holder.id));
                let to = in_zone[partition * self.zones + holder.zone];
                (partition, network.add_edge(vertex, to, 1, i32::from(!stays)))
            };
            Outlet { vertex, edges: shuffled(holder.id, self.partitions).into_iter().map(connect).collect() }
        };
        let outlets = self.holders.iter().map(outlet).collect();
        (network, outlets)
    }

    /// Successive shortest paths, where a path's cost is its moves and then the fullness of the node
    /// that it starts from. Each round sends all the replicas that cost the same number of moves.
    fn fill(&self, network: &mut Network, outlets: &[Outlet], partition_bytes: u64) {
        let mut loads = vec![0; self.holders.len()];
        let has_room = |index: usize, load: usize| load < self.slots(&self.holders[index], partition_bytes);
        // Taken halfway through the next partition, which favours neither small nodes nor large ones.
        let fullness = |index: usize, load: usize| {
            let halves = 2 * load as u128 + 1;
            Reverse(((halves << 96) / u128::from(self.holders[index].capacity), index))
        };
        loop {
            let open: Vec<usize> = (0..loads.len()).filter(|&index| has_room(index, loads[index])).collect();
            let Some(mut round) = network.cheapest_paths(open.iter().map(|&index| outlets[index].vertex)) else {
                return;
            };
            let mut emptiest: BinaryHeap<_> = open.iter().map(|&index| fullness(index, loads[index])).collect();
            while let Some(Reverse((_, index))) = emptiest.pop() {
                if round.send_from(outlets[index].vertex) {
                    loads[index] += 1;
                    if has_room(index, loads[index]) {
                        emptiest.push(fullness(index, loads[index]));
                    }
                }
            }
        }
    }
}

/// A node in the network, with its edge towards each partition.
struct Outlet {
    vertex: Vertex,
    edges: Vec<(usize, Edge)>,
}

/// The order in which a node takes partitions, other things being equal. It is what varies the replica sets.
fn shuffled(node: NodeId, partitions: usize) -> Vec<usize> {
    let mut noise = vec![0; 4 * partitions];
    blake3::Hasher::new().update(&node.0).finalize_xof().fill(&mut noise);
    let mut order: Vec<usize> = (0..partitions).collect();
    for (index, &bytes) in noise.as_chunks().0.iter().enumerate() {
        order.swap(index, u32::from_le_bytes(bytes) as usize % (index + 1));
    }
    order
}
