//! Whom to dial, and when: the remembered peers, the bootstrap list, and the node that an operator names.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, abortable, join_all};
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info};

use super::failure::{Failure, first_success, most_telling};
use super::hello::resolve;
use super::{PeerAddr, Shared};
use crate::id::NodeId;

const FIRST_PAUSE: Duration = Duration::from_millis(50);

/// With jitter, just under 2 s.
const LONGEST_PAUSE: Duration = Duration::from_millis(1300);

/// A bootstrap name that already leads to a live node may come to stand for more.
const RESOLVE_AGAIN: Duration = Duration::from_secs(60);

struct Backoff(Duration);

impl Backoff {
    async fn pause(&mut self, shared: &Shared) {
        sleep(shared.env.jitter(self.0)).await;
        self.0 = LONGEST_PAUSE.min(self.0 * 2);
    }

    /// A link that fails as soon as it is made earns no quicker retry.
    fn reset_if_lasted(&mut self, since: Instant) {
        if since.elapsed() > LONGEST_PAUSE {
            self.0 = FIRST_PAUSE;
        }
    }
}

type Outcome = Result<NodeId, Failure>;

impl Shared {
    /// Keeps one task for each peer in the address book.
    pub(super) async fn seek_known(self: Arc<Self>) {
        let mut book = self.members.lock().stored.subscribe();
        let mut tasks = BTreeMap::<NodeId, AbortHandle>::new();
        loop {
            let known: Vec<NodeId> = book.borrow_and_update().ids().collect();
            tasks.extract_if(.., |node, _| !known.contains(node)).for_each(|(_, task)| task.abort());
            for node in known {
                tasks.entry(node).or_insert_with(|| {
                    let (task, handle) = abortable(self.clone().seek(node));
                    self.spawn(task.map(drop));
                    handle
                });
            }
            if book.changed().await.is_err() {
                return;
            }
        }
    }

    async fn seek(self: Arc<Self>, node: NodeId) {
        let mut backoff = Backoff(FIRST_PAUSE);
        loop {
            if !self.is_up(node) {
                let addresses = self.members.lock().book().addresses(node);
                join_all(addresses.iter().map(|addr| self.seek_at(node, addr))).await;
            }
            let since = Instant::now();
            self.until_one_is_down(&[node]).await;
            backoff.reset_if_lasted(since);
            backoff.pause(&self).await;
        }
    }

    /// Whichever node answers is welcome: it may be the same machine with a new disk.
    async fn seek_at(self: &Arc<Self>, node: NodeId, addr: &str) {
        let outcomes = self.dial_all(addr, None).await;
        let someone_else = |outcome: &Outcome| match outcome {
            Ok(found) => *found != node,
            Err(failure) => matches!(failure, Failure::Myself | Failure::OtherCluster { .. }),
        };
        if !outcomes.contains(&Ok(node)) && outcomes.iter().any(someone_else) {
            info!("node {node:.16} is no longer at {addr}: another node answers there");
            self.members.lock().strike(node, addr);
        }
        for failure in outcomes.into_iter().filter_map(Result::err) {
            let message = format!("cannot connect to node {node:.16} at {addr}: {failure}");
            if failure.needs_operator() { self.complaints.report(message) } else { debug!("{message}") }
        }
    }

    pub(super) async fn seek_bootstrap(self: Arc<Self>, peer: PeerAddr) {
        let mut backoff = Backoff(FIRST_PAUSE);
        loop {
            let outcomes = match peer.id {
                Some(node) if self.is_up(node) => vec![Ok(node)],
                _ => self.dial_all(&peer.addr, peer.id).await,
            };
            let found: Vec<NodeId> = outcomes.iter().flatten().copied().collect();
            let failures = outcomes.into_iter().filter_map(Result::err);
            match found.is_empty().then(|| most_telling(failures)) {
                None | Some(Failure::Myself) => {
                    let since = Instant::now();
                    timeout(RESOLVE_AGAIN, self.until_one_is_down(&found)).await.ok();
                    backoff.reset_if_lasted(since);
                }
                Some(failure) => {
                    self.complaints.report(format!("cannot connect to {} of bootstrap_peers: {failure}", peer.addr));
                }
            }
            backoff.pause(&self).await;
        }
    }

    /// Returns as soon as one of the name's addresses leads to a node.
    pub(super) async fn seek_once(self: &Arc<Self>, peer: &PeerAddr) -> Outcome {
        let dial = |to| async move {
            let node = self.dial(&peer.addr, to, peer.id).await?;
            let closed = || Failure::Broken("the node closed the connection; its log says why".into());
            self.is_up(node).then_some(node).ok_or_else(closed)
        };
        first_success(resolve(&peer.addr).await?.into_iter().map(dial)).await
    }

    async fn dial_all(self: &Arc<Self>, addr: &str, expected: Option<NodeId>) -> Vec<Outcome> {
        match resolve(addr).await {
            Ok(sockets) => join_all(sockets.into_iter().map(|to| self.dial(addr, to, expected))).await,
            Err(failure) => vec![Err(failure)],
        }
    }

    async fn until_one_is_down(&self, nodes: &[NodeId]) {
        let mut up = self.routes.up.subscribe();
        up.wait_for(|up| nodes.iter().any(|node| !up.contains(node))).await.ok();
    }
}
