//! Describes the layout, and previews what is staged.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Operation, Result, Timestamp};
use crate::id::NodeId;
use crate::layout::{History, PARTITIONS, Role, Version, ZoneRule, zones_required};
use crate::repair::{ChangeError, GetReport, Report};

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct VersionInfo {
    pub version: u64,
    pub applied_at: Timestamp,
    pub replication_factor: u8,
    /// The rule: "maximum" or a number.
    pub zone_redundancy: String,
    /// In how many zones the rule puts every partition.
    pub zones: usize,
    /// For objects, counting each once.
    pub usable_bytes: u64,
    pub nodes: Vec<Seat>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Seat {
    pub id: NodeId,
    #[serde(flatten)]
    pub role: Role,
    pub partitions: usize,
    /// How much of its capacity is in use when the cluster is full.
    pub used_capacity: u64,
}

impl From<&Version> for VersionInfo {
    fn from(version: &Version) -> Self {
        let terms = &version.terms;
        let seat = |(&id, role): (&NodeId, &Role)| {
            let partitions = version.partitions_of(id);
            let used_capacity = terms.partition_bytes.saturating_mul(partitions as u64);
            Seat { id, role: role.clone(), partitions, used_capacity }
        };
        Self {
            version: terms.number,
            applied_at: terms.applied_at.into(),
            replication_factor: terms.replication,
            zone_redundancy: zone_rule_name(terms.zones),
            zones: zones_required(&terms.roles, terms.replication, terms.zones),
            usable_bytes: version.usable_bytes(),
            nodes: terms.roles.iter().map(seat).collect(),
        }
    }
}

fn zone_rule_name(rule: ZoneRule) -> String {
    match rule {
        ZoneRule::Maximum => "maximum".into(),
        ZoneRule::AtLeast(zones) => zones.to_string(),
    }
}

/// Only what differs from the newest version.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Staged {
    /// The number that applying them would give.
    pub next_version: u64,
    pub roles: Vec<RoleChange>,
    pub replication_factor: Option<u8>,
    pub zone_redundancy: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RoleChange {
    pub id: NodeId,
    pub before: Option<Role>,
    pub after: Option<Role>,
}

impl Staged {
    pub(super) fn of(history: &History) -> Self {
        let (terms, staging) = (history.newest().ok().map(|newest| &newest.terms), &history.staging);
        let changes = staging.roles.iter().map(|(&id, after)| RoleChange {
            id,
            before: terms.and_then(|terms| terms.roles.get(&id).cloned()),
            after: after.value.clone(),
        });
        Self {
            next_version: history.fence().newest.saturating_add(1),
            roles: changes.filter(|change| change.before != change.after).collect(),
            replication_factor: staging.replication.value.filter(|&new| terms.is_none_or(|t| t.replication != new)),
            zone_redundancy: staging
                .zones
                .value
                .filter(|&new| terms.is_none_or(|t| t.zones != new))
                .map(zone_rule_name),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.roles.is_empty() && self.replication_factor.is_none() && self.zone_redundancy.is_none()
    }
}

/// A new version, and what it takes to get there.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Plan {
    #[serde(flatten)]
    pub layout: VersionInfo,
    /// Replicas of partitions that are new to their node, out of `replicas`.
    pub replicas_to_move: usize,
    pub replicas: usize,
    /// Estimated from what the nodes that are up hold. Objects that are small enough to stay in their row
    /// are not counted.
    pub bytes_to_move: u64,
    pub blocks_to_move: u64,
    pub warnings: Vec<String>,
}

impl Admin {
    /// `history` and `reports` are from before `next`.
    pub(super) fn describe_plan(&self, next: &Version, history: &History, reports: &BTreeMap<NodeId, Report>) -> Plan {
        let replicas_to_move = history.newest().map_or(0, |newest| next.moves_from(newest));
        // Placement is by hash, so all partitions are about the same size.
        let holders = reports.iter().map(|(&node, r)| (history.read_version().map_or(0, |v| v.partitions_of(node)), r));
        let holders = holders.filter(|&(partitions, _)| partitions > 0);
        let estimate = |measure: fn(&Report) -> u64| {
            let partitions: u128 = holders.clone().map(|(partitions, _)| partitions as u128).sum();
            let held: u128 = holders.clone().map(|(_, report)| u128::from(measure(report))).sum();
            (held * replicas_to_move as u128 / partitions.max(1)).try_into().unwrap_or(u64::MAX)
        };
        Plan {
            layout: next.into(),
            replicas_to_move,
            replicas: PARTITIONS * usize::from(next.terms.replication),
            bytes_to_move: estimate(|report| report.blocks.bytes),
            blocks_to_move: estimate(|report| report.blocks.blocks),
            warnings: self.warnings(next),
        }
    }

    fn warnings(&self, version: &Version) -> Vec<String> {
        let (factor, configured) = (version.terms.replication, self.core.settings.replication);
        let holders: BTreeSet<_> = version.replica_sets().flatten().collect();
        let advice = |to| format!("`carport layout config --replication-factor {to}` changes that");
        let mut warnings = Vec::new();
        if factor < configured {
            let kept = format!("the layout's replication factor is {factor}, though the config file says {configured}");
            warnings.push(format!("{kept}; {}", advice(configured)));
        } else if factor == 1 && holders.len() > 1 {
            warnings.push(format!("each object has one copy, so losing any node loses data; {}", advice(3)));
        }
        if factor == 2 {
            warnings.push("with a replication factor of 2, both replicas must be up to serve a request".into());
        }
        warnings
    }
}

/// Describes the layout, what is staged, and what applying it would move.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetLayout;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LayoutInfo {
    /// 0 before the first layout.
    pub version: u64,
    pub current: Option<VersionInfo>,
    pub warnings: Vec<String>,
    pub staged: Staged,
    pub preview: Option<Plan>,
    /// Why the staged changes cannot be applied.
    pub problem: Option<String>,
}

impl Operation for GetLayout {
    const NAME: &'static str = "GetLayout";
    type Reply = LayoutInfo;

    async fn run(self, admin: &Admin) -> Result<LayoutInfo> {
        admin.core.layouts.exchange_with_all().await;
        let view = admin.core.layouts.view();
        let (history, newest) = (&view.history, view.history.newest().ok());
        let (preview, problem) = match admin.core.plan_layout().await {
            Ok(next) => (Some(admin.describe_plan(&next, history, &admin.reports(GetReport::default()).await)), None),
            Err(ChangeError::NothingStaged) => (None, None),
            Err(ChangeError::Fault(fault)) => return Err(fault.into()),
            Err(problem) => (None, Some(problem.to_string())),
        };
        Ok(LayoutInfo {
            version: history.fence().newest,
            current: newest.map(Into::into),
            warnings: newest.map(|newest| admin.warnings(newest)).unwrap_or_default(),
            staged: Staged::of(history),
            preview,
            problem,
        })
    }
}
