//! Operations on the cluster's membership.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Error, Operation, Result, Timestamp};
use crate::id::NodeId;
use crate::layout::{History, Role};
use crate::repair::{GetReport, Report};
use crate::rpc::{Method, PeerAddr, Request};

#[derive(Serialize, Deserialize)]
pub(super) struct GetHost;

impl Request for GetHost {
    const METHOD: Method = Method::NodeStatus;
    type Reply = Host;
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Host {
    pub name: String,
    /// Carport's.
    pub version: String,
}

impl Host {
    pub fn this() -> Self {
        let name = rustix::system::uname().nodename().to_string_lossy().into();
        Self { name, version: env!("CARGO_PKG_VERSION").into() }
    }
}

impl Admin {
    /// This node, those that it has heard of, and those that have or are staged for a role.
    pub(super) fn known_nodes(&self, history: &History) -> BTreeSet<NodeId> {
        let heard_of = self.mesh.peers().into_iter().map(|peer| peer.id);
        heard_of.chain([self.core.rpc.me()]).chain(history.nodes()).chain(history.staged_roles().into_keys()).collect()
    }

    /// This node, or with `all` also every other that is up, or has a role and was not given up for dead.
    pub(super) fn targets(&self, all: bool) -> BTreeSet<NodeId> {
        let (rpc, history) = (&self.core.rpc, &self.core.layouts.view().history);
        let is_awaited = |node: &NodeId| history.skipped(*node) < history.fence().newest;
        let others = history.nodes().into_iter().filter(is_awaited).chain(rpc.peers());
        others.filter(|_| all).chain([rpc.me()]).collect()
    }

    /// By the start of its id. What `node id` prints works too.
    pub(super) fn find_node(&self, history: &History, pattern: &str) -> Result<NodeId> {
        let start = pattern.split('@').next().unwrap_or_default().trim().to_lowercase();
        let mut fitting = self.known_nodes(history);
        fitting.retain(|node| !start.is_empty() && node.to_string().starts_with(&start));
        match Vec::from_iter(fitting)[..] {
            [node] => Ok(node),
            [] => Err(Error::NotFound(format!(
                "no known node has an id that starts with {pattern:?}; see `carport status`, and `carport node connect`"
            ))),
            [a, b, ..] => Err(Error::Invalid(format!("{pattern:?} fits several nodes, such as {a:?} and {b:?}"))),
        }
    }

    /// From the known nodes that answer.
    pub(super) async fn reports(&self, request: GetReport) -> BTreeMap<NodeId, Report> {
        let nodes = self.known_nodes(&self.core.layouts.view().history);
        self.ask(nodes, &request).await.into_iter().filter_map(|(node, report)| Some((node, report.ok()?))).collect()
    }
}

/// Describes every known node.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetStatus;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Status {
    /// The node that was asked.
    pub node: NodeId,
    /// 0 before the first layout.
    pub layout_version: u64,
    pub live_versions: usize,
    pub nodes: Vec<NodeStatus>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NodeStatus {
    pub id: NodeId,
    pub address: Option<String>,
    pub up: bool,
    /// Of a node that is down.
    pub last_seen: Option<Timestamp>,
    pub latency_ms: Option<f64>,
    /// In the newest version.
    pub role: Option<Role>,
    pub standing: Standing,
    pub host: Option<Host>,
    pub report: Option<Report>,
    /// Why a node that is up gave no report.
    pub error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// Has a role in the newest version.
    Active,
    /// Gets a role at the next apply.
    Staged,
    /// Was removed, and still holds data that others need.
    Draining,
    /// Holds nothing that is needed.
    MaySwitchOff,
    /// Has no role, and cannot be asked what it holds.
    Unknown,
}

fn standing(history: &History, node: NodeId, report: Option<&Report>) -> Standing {
    if history.newest().is_ok_and(|newest| newest.terms.roles.contains_key(&node)) {
        Standing::Active
    } else if history.nodes().contains(&node) || report.is_some_and(|report| !report.may_switch_off) {
        Standing::Draining
    } else if history.staged_roles().contains_key(&node) {
        Standing::Staged
    } else if report.is_some() {
        Standing::MaySwitchOff
    } else {
        Standing::Unknown
    }
}

impl Operation for GetStatus {
    const NAME: &'static str = "GetStatus";
    type Reply = Status;

    async fn run(self, admin: &Admin) -> Result<Status> {
        let (rpc, request) = (&admin.core.rpc, GetReport::default());
        let ids = admin.known_nodes(&admin.core.layouts.view().history);
        let (mut hosts, reports) = tokio::join!(admin.ask(ids.clone(), &GetHost), admin.ask(ids, &request));
        let (view, peers) = (admin.core.layouts.view(), admin.mesh.peers());
        let describe = |(id, report): (NodeId, crate::fault::Result<Report>)| {
            let peer = peers.iter().find(|peer| peer.id == id);
            let up = id == rpc.me() || peer.is_some_and(|peer| peer.up);
            NodeStatus {
                id,
                address: if id == rpc.me() { Some(admin.address.clone()) } else { peer.and_then(|p| p.addr.clone()) },
                up,
                last_seen: peer.filter(|_| !up).map(|peer| peer.last_seen.into()),
                latency_ms: peer.and_then(|peer| peer.latency).map(|latency| latency.as_secs_f64() * 1000.0),
                role: view.history.newest().ok().and_then(|newest| newest.terms.roles.get(&id).cloned()),
                standing: standing(&view.history, id, report.as_ref().ok()),
                host: hosts.remove(&id).and_then(|host| host.ok()),
                error: report.as_ref().err().filter(|_| up).map(ToString::to_string),
                report: report.ok(),
            }
        };
        Ok(Status {
            node: rpc.me(),
            layout_version: view.history.fence().newest,
            live_versions: view.history.live().len(),
            nodes: reports.into_iter().map(describe).collect(),
        })
    }
}

/// Gives this node's id and RPC address.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetIdentity;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Identity {
    pub id: NodeId,
    pub address: String,
}

impl Operation for GetIdentity {
    const NAME: &'static str = "GetIdentity";
    type Reply = Identity;

    async fn run(self, admin: &Admin) -> Result<Identity> {
        Ok(Identity { id: admin.core.rpc.me(), address: admin.address.clone() })
    }
}

/// Connects to another node. Both remember it.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ConnectNode {
    /// `host:port` or `id@host:port`.
    pub address: String,
}

impl Operation for ConnectNode {
    const NAME: &'static str = "ConnectNode";
    type Reply = Identity;

    async fn run(self, admin: &Admin) -> Result<Identity> {
        let peer: PeerAddr = self.address.parse().map_err(|mistake| Error::Invalid(format!("{mistake}")))?;
        let id = admin.mesh.connect(peer.clone()).await?;
        // So that the operator's next command sees one layout, through either node.
        admin.core.layouts.exchange(id).await?;
        Ok(Identity { id, address: peer.addr })
    }
}
