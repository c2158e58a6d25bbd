//! Tells every peer of every other, so that one address is enough to join a cluster.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Shared;
use super::book::Rumour;
use crate::fault::Result;
use crate::id::{ClusterId, NodeId};
use crate::rpc::{Call, Method, Request};

/// Every change is told at once. The timer only makes up for a lost message.
const INTERVAL: Duration = Duration::from_secs(60);

/// Gathers a burst of changes, as when a cluster starts, into one round.
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// A node that was itself switched off for a week must look for its peers before it forgets them.
const FORGET_AFTER_UPTIME: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
pub struct Peers {
    cluster: Option<ClusterId>,
    rumours: Vec<Rumour>,
}

impl Request for Peers {
    const METHOD: Method = Method::Peers;
    type Reply = ();
}

impl Shared {
    pub(super) async fn gossip(self: Arc<Self>) {
        let started = Instant::now();
        let mut up = self.routes.up.subscribe();
        loop {
            let nodes = up.borrow_and_update().clone();
            let news = {
                let mut members = self.members.lock();
                members.take_stock(started.elapsed() > FORGET_AFTER_UPTIME);
                Peers { cluster: members.cluster, rumours: members.book().rumours(&nodes, self.env.now()) }
            };
            if let Ok(call) = Call::new(&news, Bytes::new()) {
                for node in nodes {
                    let (this, call) = (self.clone(), call.clone());
                    self.spawn(async move { drop(this.call(node, call).await) });
                }
            }
            sleep(MIN_INTERVAL).await;
            tokio::select! {
                _ = up.changed() => {}
                () = self.cluster_changed.notified() => {}
                () = sleep(self.env.jitter(INTERVAL)) => {}
            }
        }
    }

    pub(super) async fn hear_gossip(self: Arc<Self>, from: NodeId, news: Peers) -> Result<()> {
        self.members.lock().hear(from, news.cluster, news.rumours);
        Ok(())
    }
}
