//! What an operator asks of a layout.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::id::NodeId;

pub const PARTITIONS: usize = 256;

pub type Partition = u8;

pub fn partitions() -> impl Iterator<Item = Partition> + Clone {
    0..=Partition::MAX
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Role {
    pub zone: String,
    /// In bytes. A gateway has none: it serves clients and stores no objects.
    pub capacity: Option<u64>,
    pub tags: Vec<String>,
}

pub type Roles = BTreeMap<NodeId, Role>;

/// In how many zones each partition must have a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ZoneRule {
    /// As many as there are, up to the replication factor.
    Maximum,
    AtLeast(u8),
}
