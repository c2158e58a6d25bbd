//! Changes that operators have asked for and not yet applied.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Role, Roles, ZoneRule};
use crate::crdt::{Crdt, Lww};
use crate::id::NodeId;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staging {
    /// The version that the changes build on, and the reverts since. A later epoch replaces an earlier one.
    epoch: (u64, u64),
    /// `None` removes the node.
    pub roles: BTreeMap<NodeId, Lww<Option<Role>>>,
    pub replication: Lww<Option<u8>>,
    pub zones: Lww<Option<ZoneRule>>,
}

impl Staging {
    pub(super) fn on(version: u64) -> Self {
        Self { epoch: (version, 0), ..Self::default() }
    }

    pub fn revert(&mut self) {
        *self = Self { epoch: (self.epoch.0, self.epoch.1.saturating_add(1)), ..Self::default() };
    }

    pub fn applied_to(&self, mut roles: Roles) -> Roles {
        for (node, role) in &self.roles {
            match &role.value {
                Some(role) => roles.insert(*node, role.clone()),
                None => roles.remove(node),
            };
        }
        roles
    }
}

impl Crdt for Staging {
    fn merge(&mut self, other: Self) {
        if other.epoch > self.epoch {
            *self = other;
        } else if other.epoch == self.epoch {
            Crdt::merge(&mut self.roles, other.roles);
            self.replication.merge(other.replication);
            self.zones.merge(other.zones);
        }
    }
}
