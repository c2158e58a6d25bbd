//! Operations that stage and apply changes to the layout.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Error, Operation, Plan, Result, Staged};
use crate::id::NodeId;
use crate::layout::{History, Role, ZoneRule};
use crate::repair::{ChangeError, GetReport, SkipRisk};

/// Roles travel in every exchange of layouts, so they are kept small.
pub const LONGEST_LABEL: usize = 128;
const MOST_TAGS: usize = 32;

impl From<ChangeError> for Error {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Fault(fault) => Self::Fault(fault),
            refusal => Self::Conflict(refusal.to_string()),
        }
    }
}

impl Admin {
    /// Stages all of `edit`, or on an error none of it.
    async fn stage(&self, edit: impl FnOnce(&mut History) -> Result<()>) -> Result<Staged> {
        let attempt = |history: &mut History| {
            let mut edited = history.clone();
            Ok(edit(&mut edited).map(|()| {
                *history = edited;
                Staged::of(history)
            }))
        };
        self.core.stage(attempt).await?
    }

    fn set_role(&self, history: &mut History, node: NodeId, role: Option<Role>) {
        history.staging.roles.entry(node).or_default().set(self.env.now(), role);
    }

    /// Stages a node's removal, and returns the role that it had.
    fn take_role(&self, history: &mut History, pattern: &str) -> Result<(NodeId, Role)> {
        let node = self.find_node(history, pattern)?;
        let role = role_of(history, node).ok_or_else(|| Error::Conflict(format!("node {node:?} has no role")))?;
        self.set_role(history, node, None);
        Ok((node, role))
    }
}

/// The staged role, or else the one in force.
fn role_of(history: &History, node: NodeId) -> Option<Role> {
    history.staged_roles().remove(&node).or_else(|| history.newest().ok()?.terms.roles.get(&node).cloned())
}

fn invalid<T>(message: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(message.into()))
}

/// Stages a role for nodes, each named by the start of its id.
/// What is not given stays as it is in each node's role.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct AssignRole {
    pub nodes: Vec<String>,
    pub zone: Option<String>,
    /// In bytes.
    pub capacity: Option<u64>,
    #[serde(default)]
    pub gateway: bool,
    #[serde(default)]
    pub tags: Vec<String>,
    /// Nodes to remove in the same step.
    #[serde(default)]
    pub replace: Vec<String>,
}

impl AssignRole {
    fn check(&self) -> Result<()> {
        let is_label = |label: &String| !label.is_empty() && label.len() <= LONGEST_LABEL && label.trim() == label;
        if !self.zone.iter().chain(&self.tags).all(is_label) {
            invalid(format!("a zone or tag must have 1 to {LONGEST_LABEL} bytes, with no space at either end"))
        } else if self.tags.len() > MOST_TAGS {
            invalid(format!("a node may have at most {MOST_TAGS} tags"))
        } else if self.capacity == Some(0) || self.capacity.is_some() && self.gateway {
            invalid("give a capacity above zero, or --gateway for a node that stores nothing")
        } else {
            Ok(())
        }
    }

    fn applied_to(&self, node: NodeId, before: Option<Role>) -> Result<Role> {
        let Some(zone) = self.zone.clone().or_else(|| Some(before.as_ref()?.zone.clone())) else {
            return invalid(format!("node {node:?} has no role yet, so it needs a zone: add --zone NAME"));
        };
        let capacity = match (self.capacity, &before) {
            _ if self.gateway => None,
            (Some(capacity), _) => Some(capacity),
            (None, Some(before)) => before.capacity,
            (None, None) => return invalid(format!("node {node:?} has no role yet: add --capacity SIZE or --gateway")),
        };
        let tags = before.filter(|_| self.tags.is_empty()).map_or_else(|| self.tags.clone(), |before| before.tags);
        Ok(Role { zone, capacity, tags })
    }
}

impl Operation for AssignRole {
    const NAME: &'static str = "AssignRole";
    type Reply = Staged;

    async fn run(self, admin: &Admin) -> Result<Staged> {
        self.check()?;
        let assign = |history: &mut History| {
            for pattern in &self.replace {
                admin.take_role(history, pattern)?;
            }
            for pattern in &self.nodes {
                let node = admin.find_node(history, pattern)?;
                let role = self.applied_to(node, role_of(history, node))?;
                admin.set_role(history, node, Some(role));
            }
            Ok(())
        };
        admin.stage(assign).await
    }
}

/// Stages the removal of nodes.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RemoveRole {
    pub nodes: Vec<String>,
}

impl Operation for RemoveRole {
    const NAME: &'static str = "RemoveRole";
    type Reply = Staged;

    async fn run(self, admin: &Admin) -> Result<Staged> {
        admin.stage(|history| self.nodes.iter().try_for_each(|node| admin.take_role(history, node).map(drop))).await
    }
}

/// Stages a new node to take over the role of an old one.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ReplaceNode {
    pub old: String,
    pub new: String,
}

impl Operation for ReplaceNode {
    const NAME: &'static str = "ReplaceNode";
    type Reply = Staged;

    async fn run(self, admin: &Admin) -> Result<Staged> {
        let replace = |history: &mut History| {
            let new = admin.find_node(history, &self.new)?;
            if history.staged_roles().contains_key(&new) {
                return Err(Error::Conflict(format!("node {new:?} has a role already; the new node comes second")));
            }
            let (_, role) = admin.take_role(history, &self.old)?;
            admin.set_role(history, new, Some(role));
            Ok(())
        };
        admin.stage(replace).await
    }
}

/// Stages a replication factor or a zone redundancy.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ConfigureLayout {
    pub replication_factor: Option<u8>,
    /// "maximum" or a number.
    pub zone_redundancy: Option<String>,
}

impl Operation for ConfigureLayout {
    const NAME: &'static str = "ConfigureLayout";
    type Reply = Staged;

    async fn run(self, admin: &Admin) -> Result<Staged> {
        if self.replication_factor == Some(0) {
            return invalid("the replication factor must be 1 or more");
        }
        let zones = match self.zone_redundancy.as_deref().map(|rule| (rule, rule.parse())) {
            None => None,
            Some(("max" | "maximum", _)) => Some(ZoneRule::Maximum),
            Some(("none", _)) => Some(ZoneRule::AtLeast(1)),
            Some((_, Ok(zones @ 1..))) => Some(ZoneRule::AtLeast(zones)),
            Some(_) => return invalid("the zone redundancy must be \"maximum\" or a number of zones, 1 or more"),
        };
        let configure = |history: &mut History| {
            if self.replication_factor.is_some() {
                history.staging.replication.set(admin.env.now(), self.replication_factor);
            }
            if zones.is_some() {
                history.staging.zones.set(admin.env.now(), zones);
            }
            Ok(())
        };
        admin.stage(configure).await
    }
}

/// Discards all that is staged.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RevertLayout;

impl Operation for RevertLayout {
    const NAME: &'static str = "RevertLayout";
    type Reply = Staged;

    async fn run(self, admin: &Admin) -> Result<Staged> {
        let revert = |history: &mut History| {
            history.staging.revert();
            Ok(())
        };
        admin.stage(revert).await
    }
}

/// Makes what is staged the next version of the layout. Data then moves in the background.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ApplyLayout {
    /// The number that the new version must get.
    pub version: Option<u64>,
}

impl Operation for ApplyLayout {
    const NAME: &'static str = "ApplyLayout";
    type Reply = Plan;

    async fn run(self, admin: &Admin) -> Result<Plan> {
        admin.core.layouts.exchange_with_all().await;
        let (before, reports) = (admin.core.layouts.view(), admin.reports(GetReport::default()).await);
        let applied = admin.core.apply_layout(self.version).await?;
        Ok(admin.describe_plan(&applied, &before.history, &reports))
    }
}

/// Tells what giving up on the nodes that are down would risk.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetSkipRisk;

impl Operation for GetSkipRisk {
    const NAME: &'static str = "GetSkipRisk";
    type Reply = SkipRisk;

    async fn run(self, admin: &Admin) -> Result<SkipRisk> {
        Ok(admin.core.skip_risk().await?)
    }
}

/// Lets a layout change go on without nodes that are lost. Data may be lost with them.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SkipDeadNodes {
    /// Exactly those that `GetSkipRisk` named.
    pub dead: BTreeSet<NodeId>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Skipped {
    pub version: u64,
    pub dead: BTreeSet<NodeId>,
}

impl Operation for SkipDeadNodes {
    const NAME: &'static str = "SkipDeadNodes";
    type Reply = Skipped;

    async fn run(self, admin: &Admin) -> Result<Skipped> {
        Ok(Skipped { version: admin.core.skip_dead_nodes(&self.dead).await?, dead: self.dead })
    }
}
