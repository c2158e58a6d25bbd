//! Which nodes are connected, and which are known.
//!
//! Invariants: all links to one peer lead to one process; no link leads to a node known to be in
//! another cluster; after every change, the routes and the stored book are up to date.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::watch;
use tracing::{info, warn};

use super::book::{AddressBook, Rumour};
use super::connection::{Connection, Lane};
use super::failure::Failure;
use super::hello::{Hello, Listens, Member};
use crate::env::Env;
use crate::id::{ClusterId, NodeId};

/// The peers that are up. It is apart from [`Members`] so that a call never waits for a change of
/// membership, which may itself be waiting for a caller that has borrowed `up`.
#[derive(Default)]
pub struct Routes {
    links: RwLock<BTreeMap<NodeId, [Arc<Connection>; 2]>>,
    pub up: watch::Sender<Vec<NodeId>>,
}

impl Routes {
    /// The link on which to send, if `node` is up.
    pub fn link(&self, node: NodeId, lane: Lane) -> Option<Arc<Connection>> {
        Some(self.links.read().get(&node)?[lane as usize].clone())
    }
}

pub struct Members {
    env: Env,
    me: NodeId,
    incarnation: u64,
    /// `None` before the start and after the stop, when no link is admitted.
    pub listens: Option<Listens>,
    pub cluster: Option<ClusterId>,
    keep: Vec<NodeId>,
    peers: BTreeMap<NodeId, Peer>,
    routes: Arc<Routes>,
    book: AddressBook,
    pub stored: watch::Sender<AddressBook>,
}

struct Peer {
    incarnation: u64,
    cluster: Option<ClusterId>,
    /// By lane, then by who dialled: the lower id first. Both ends send on the first that exists.
    links: [[Option<Arc<Connection>>; 2]; 2],
}

impl Peer {
    fn link(&self, lane: Lane) -> Option<&Arc<Connection>> {
        self.links[lane as usize].iter().flatten().next()
    }

    fn is_up(&self) -> bool {
        Lane::BOTH.into_iter().all(|lane| self.link(lane).is_some())
    }
}

impl Members {
    pub fn new(env: Env, me: NodeId, routes: Arc<Routes>, mut book: AddressBook) -> Self {
        book.remove(me);
        Self {
            incarnation: env.random_u64(),
            env,
            me,
            listens: None,
            cluster: None,
            keep: Vec::new(),
            peers: BTreeMap::new(),
            routes,
            stored: watch::Sender::new(book.clone()),
            book,
        }
    }

    pub fn hello(&self, lane: Lane) -> Result<Hello, Failure> {
        let listens = self.listens.clone().ok_or(Failure::NotRunning)?;
        Ok(Hello::new(
            lane,
            Some(Member { id: self.me, incarnation: self.incarnation, listens, cluster: self.cluster }),
        ))
    }

    pub fn book(&self) -> &AddressBook {
        &self.book
    }

    pub fn has_link(&self, member: &Member, lane: Lane) -> bool {
        self.peers
            .get(&member.id)
            .is_some_and(|peer| peer.incarnation == member.incarnation && peer.link(lane).is_some())
    }

    /// Whether `member` may be linked to. Both ends reach the same verdict.
    pub fn judge(&mut self, member: &Member) -> Result<(), Failure> {
        if self.listens.is_none() {
            Err(Failure::NotRunning)
        } else if member.id == self.me {
            Err(if member.incarnation == self.incarnation { Failure::Myself } else { Failure::Twin })
        } else {
            self.check_cluster(member.id, member.cluster)
        }
    }

    /// Drops and forgets `node` if it is in another cluster.
    fn check_cluster(&mut self, node: NodeId, theirs: Option<ClusterId>) -> Result<(), Failure> {
        match (self.cluster, theirs) {
            (Some(ours), Some(theirs)) if ours != theirs => {
                let failure = Failure::OtherCluster { node, ours, theirs };
                self.drop_peer(node, &failure.to_string());
                self.book.remove(node);
                self.publish_book();
                Err(failure)
            }
            _ => Ok(()),
        }
    }

    /// `dialled` is the address, if we were the dialler. `own` is where the member says that it listens.
    pub fn add_link(&mut self, member: &Member, own: String, dialled: Option<&str>, link: Arc<Connection>) {
        let Member { id, incarnation, cluster, .. } = *member;
        if self.peers.get(&id).is_some_and(|peer| peer.incarnation != incarnation) {
            self.drop_peer(id, "it has restarted");
        }
        let peer = self.peers.entry(id).or_insert(Peer { incarnation, cluster, links: Default::default() });
        peer.cluster = cluster.or(peer.cluster);
        let was_up = peer.is_up();
        let higher_dialled = dialled.is_some() == (self.me > id);
        // A node dials a lane again only when it has given up its earlier link.
        if let Some(stale) = peer.links[link.terms.lane as usize][usize::from(higher_dialled)].replace(link) {
            stale.close();
        }
        if peer.is_up() && !was_up {
            info!("connected to node {id:.16} at {own}");
        }
        self.book.meet(id, own, dialled, self.env.now());
        self.publish_book();
        self.publish_routes();
    }

    pub fn remove_link(&mut self, link: &Arc<Connection>, why: &str) {
        let node = link.terms.peer;
        let Some(peer) = self.peers.get_mut(&node) else { return };
        let was_up = peer.is_up();
        for slot in peer.links.as_flattened_mut() {
            slot.take_if(|held| Arc::ptr_eq(held, link));
        }
        if was_up && !peer.is_up() {
            warn!("lost node {node:.16}: {why}");
            self.book.see(node, self.env.now() - link.pulse.silence());
        }
        if peer.links.as_flattened().iter().all(Option::is_none) {
            self.peers.remove(&node);
        }
        self.publish_routes();
    }

    fn drop_peer(&mut self, node: NodeId, why: &str) {
        let Some(peer) = self.peers.remove(&node) else { return };
        if peer.is_up() && self.listens.is_some() {
            warn!("dropped node {node:.16}: {why}");
        }
        self.publish_routes();
        peer.links.as_flattened().iter().flatten().for_each(|link| link.close());
    }

    pub fn stop(&mut self) {
        self.listens = None;
        while let Some(&node) = self.peers.keys().next() {
            self.drop_peer(node, "stopping");
        }
    }

    pub fn set_cluster(&mut self, cluster: ClusterId, keep: Vec<NodeId>) {
        (self.cluster, self.keep) = (Some(cluster), keep);
        let peers: Vec<_> = self.peers.iter().map(|(&node, peer)| (node, peer.cluster)).collect();
        for (node, theirs) in peers {
            self.check_cluster(node, theirs).ok();
        }
    }

    /// Only a linked member of our cluster, or of none yet, is believed.
    pub fn hear(&mut self, from: NodeId, cluster: Option<ClusterId>, rumours: Vec<Rumour>) {
        let Some(peer) = self.peers.get_mut(&from) else { return };
        peer.cluster = cluster.or(peer.cluster);
        if self.check_cluster(from, cluster).is_ok() {
            self.book.hear(rumours, |node| node == self.me || self.peers.contains_key(&node), self.env.now());
            self.publish_book();
        }
    }

    pub fn strike(&mut self, node: NodeId, addr: &str) {
        self.book.strike(node, addr);
        self.publish_book();
    }

    /// Notes that the linked peers are still here and, if `forget`, drops those that have long been gone.
    pub fn take_stock(&mut self, forget: bool) {
        let now = self.env.now();
        self.peers.keys().for_each(|&node| self.book.see(node, now));
        if forget {
            self.book.forget_unseen(&self.keep, now);
        }
        self.publish_book();
    }

    fn publish_routes(&self) {
        let route = |peer: &Peer| Some([peer.link(Lane::Control)?.clone(), peer.link(Lane::Bulk)?.clone()]);
        let links: BTreeMap<_, _> = self.peers.iter().filter_map(|(&node, peer)| Some((node, route(peer)?))).collect();
        let up: Vec<NodeId> = links.keys().copied().collect();
        *self.routes.links.write() = links;
        if *self.routes.up.borrow() != up {
            self.routes.up.send_replace(up);
        }
    }

    fn publish_book(&self) {
        if self.book.is_worth_storing_over(&self.stored.borrow()) {
            self.stored.send_replace(self.book.clone());
        }
    }
}
