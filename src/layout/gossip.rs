//! Spreads the layout: whenever it changes, when a peer comes up, and when a fence refuses a call.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::{History, Layouts};
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::rpc::{Call, Message, Method, Request};
use crate::store::encode;

/// Lets a burst of tracker changes travel as one.
const GATHER: Duration = Duration::from_millis(20);
/// For peers whose last exchange failed. Peers that agree get no messages.
const RETRY: Duration = Duration::from_secs(1);

type Digest = [u8; 32];

fn digest(history: &History) -> Result<Digest> {
    Ok(blake3::hash(&encode(history)?).into())
}

#[derive(Serialize, Deserialize)]
struct GetDigest;

impl Request for GetDigest {
    const METHOD: Method = Method::LayoutDigest;
    type Reply = Digest;
}

#[derive(Serialize, Deserialize)]
struct Exchange(History);

impl Request for Exchange {
    const METHOD: Method = Method::LayoutExchange;
    type Reply = History;
}

/// The last exchange that succeeded: when it began, and the history that the peer then had.
type Peer = tokio::sync::Mutex<Option<(Instant, Digest)>>;

#[derive(Default)]
pub(super) struct Gossip(Mutex<BTreeMap<NodeId, Arc<Peer>>>);

impl Gossip {
    fn peer(&self, node: NodeId) -> Arc<Peer> {
        self.0.lock().entry(node).or_default().clone()
    }
}

impl Layouts {
    pub(super) fn start_gossip(self: &Arc<Self>) {
        let router = self.rpc.router();
        router.serve(self, |this, _, GetDigest| async move { digest(&this.view().history) });
        router.serve(self, |this, _, Exchange(theirs)| async move {
            this.merge(theirs).await?;
            Ok(this.view().history.clone())
        });
        self.env().spawn(self.clone().gossip());
    }

    async fn gossip(self: Arc<Self>) {
        let (mut views, mut peers) = (self.watch(), self.rpc.watch_peers());
        let mut ours = None;
        loop {
            if views.has_changed().unwrap_or(false) || ours.is_none() {
                ours = digest(&views.borrow_and_update().history).ok();
            }
            let up = peers.borrow_and_update().clone();
            self.gossip.0.lock().retain(|node, _| up.contains(node));
            let mut all_agree = true;
            for node in up {
                let agrees = self.gossip.peer(node).try_lock().map(|last| last.map(|(_, theirs)| theirs) == ours).ok();
                all_agree &= agrees == Some(true);
                if agrees == Some(false) {
                    let this = self.clone();
                    self.env().spawn(async move {
                        if let Err(fault) = this.exchange(node).await {
                            tracing::debug!(?node, %fault, "cannot exchange layouts");
                        }
                    });
                }
            }
            tokio::select! {
                biased;
                Ok(()) = views.changed() => views.mark_changed(),
                Ok(()) = peers.changed() => {}
                () = sleep(RETRY), if !all_agree => {}
                else => return,
            }
            sleep(GATHER).await;
        }
    }

    /// Afterwards each side has all that the other had. Concurrent callers share one exchange.
    pub async fn exchange(&self, node: NodeId) -> Result<()> {
        let (asked, peer) = (Instant::now(), self.gossip.peer(node));
        let mut last = peer.lock().await;
        if node == self.rpc.me() || last.is_some_and(|(began, _)| began > asked) {
            return Ok(());
        }
        let began = Instant::now();
        let mut theirs = self.rpc.call(node, &GetDigest).await?;
        if theirs != digest(&self.view().history)? {
            let history = self.rpc.call(node, &Exchange(self.view().history.clone())).await?;
            theirs = digest(&history)?;
            self.merge(history).await?;
        }
        *last = Some((began, theirs));
        Ok(())
    }

    /// Exchanges with every node that is up; those that fail catch up by gossip.
    pub async fn exchange_with_all(&self) {
        futures_util::future::join_all(self.rpc.peers().into_iter().map(|node| self.exchange(node))).await;
    }

    /// Sends a call that carries a fence. A replica that is behind is brought up to date and asked
    /// again. After `Fault::Fenced` this node has the newer layout, and the caller repeats its round.
    pub async fn send_fenced(&self, node: NodeId, call: Call) -> Result<Message> {
        let mut reply = self.rpc.send(node, call.clone()).await;
        if matches!(reply, Err(Fault::Behind)) {
            Box::pin(self.exchange(node)).await?;
            reply = self.rpc.send(node, call).await;
        }
        if matches!(reply, Err(Fault::Fenced)) {
            Box::pin(self.exchange(node)).await?;
        }
        reply
    }

    pub async fn call_fenced<R: Request>(&self, node: NodeId, request: &R) -> Result<R::Reply> {
        self.send_fenced(node, Call::new(request, Default::default())?).await?.decode()
    }
}
