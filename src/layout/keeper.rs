//! Keeps this node's view of the layout durable, and publishes it.
//!
//! A view is published only after it is durable. Replicas check fences inside the store's commit
//! queue, and `ack` is raised by a later commit than the one that stored the version. So once `ack`
//! is durable, every write that got past the old fence is durable too, and a sync will see it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::sleep;

use super::gossip::Gossip;
use super::{Fence, History, Partition, Tracker, View};
use crate::crdt::Crdt;
use crate::env::Env;
use crate::fault::Result;
use crate::rpc::Rpc;
use crate::store::{Space, Store, Txn, decode, encode};

const RECORD: &str = "layout";
/// For a disk that refuses the record.
const RETRY: Duration = Duration::from_secs(1);

pub struct Layouts {
    store: Store,
    pub(super) rpc: Rpc,
    grace: Duration,
    view: watch::Sender<Arc<View>>,
    changing: Mutex<()>,
    pub(super) gossip: Gossip,
}

fn stored(txn: &Txn) -> Result<View> {
    txn.get(Space::State, RECORD.as_bytes())?.map_or_else(|| Ok(View::default()), |bytes| decode(RECORD, &bytes))
}

impl Layouts {
    pub async fn start(store: Store, rpc: Rpc, grace: Duration) -> Result<Arc<Self>> {
        let view: View = store.load(RECORD).await?.unwrap_or_default();
        view.history.check(None)?;
        let view = watch::Sender::new(Arc::new(view));
        let layouts = Arc::new(Self { store, rpc, grace, view, changing: Mutex::default(), gossip: Gossip::default() });
        layouts.update(|_| Ok(())).await?;
        layouts.start_gossip();
        layouts.env().spawn(layouts.clone().finish_updates());
        Ok(layouts)
    }

    /// An update that is cancelled, or whose second commit fails, has published a version without
    /// raising `ack`. If the peers then agree with us, no further update would come to raise it.
    async fn finish_updates(self: Arc<Self>) {
        let mut views = self.watch();
        while views.changed().await.is_ok() {
            while self.owes_ack() && self.update(|_| Ok(())).await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    fn owes_ack(&self) -> bool {
        let (history, me) = (&self.view().history, self.rpc.me());
        history.tracked(Tracker::Ack, me) < history.fence().newest && history.nodes().contains(&me)
    }

    /// Makes the stored view that of a node restored from a snapshot. Returns the history that it had.
    pub fn forget(txn: &mut Txn) -> Result<History> {
        let old = stored(txn)?;
        txn.put(Space::State, RECORD.into(), encode(&View::restored())?);
        Ok(old.history)
    }

    pub fn env(&self) -> &Env {
        self.store.env()
    }

    /// Hold it for one quorum round, never for a whole upload.
    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// The current view, if it agrees with a sender's fence.
    pub fn admit(&self, sender: Fence) -> Result<Arc<View>> {
        let view = self.view();
        view.history.fence().admit(sender)?;
        Ok(view)
    }

    /// For a change that must be over before a newer view is published. `admit` would let it through while that
    /// view is stored but not yet published.
    pub fn admit_as_stored(txn: &Txn, fence: Fence) -> Result<()> {
        stored(txn)?.history.fence().admit(fence)
    }

    /// Edits the history, durably. Gossip then spreads it.
    pub async fn update<T>(&self, edit: impl FnOnce(&mut History) -> Result<T>) -> Result<T> {
        self.update_view(|view| edit(&mut view.history)).await
    }

    pub(super) async fn merge(&self, theirs: History) -> Result<()> {
        self.update(|ours| theirs.check(ours.cluster()).map(|()| ours.merge(theirs))).await
    }

    /// Records that the leftover rows of `partitions` were found, under `fence`, to be gone or fit to be served.
    pub async fn close_tenures(&self, fence: Fence, partitions: &[Partition]) -> Result<()> {
        self.update_view(|view| {
            view.history.fence().admit(fence)?;
            view.tenures.retain(|partition, tenure| !(tenure.ended && partitions.contains(partition)));
            view.follow_history(self.rpc.me(), self.env().now(), self.grace);
            Ok(())
        })
        .await
    }

    async fn update_view<T>(&self, edit: impl FnOnce(&mut View) -> Result<T>) -> Result<T> {
        let _alone = self.changing.lock().await;
        let mut next = View::clone(&self.view());
        let result = edit(&mut next)?;
        loop {
            let (current, me, now) = (self.view(), self.rpc.me(), self.env().now());
            let follow = |next: &mut View| {
                if !next.history.live().eq(current.history.live()) {
                    next.follow_history(me, now, self.grace);
                }
            };
            // Before pruning as well, so that a tenure sees the version that ends it.
            follow(&mut next);
            next.history.advance(me, current.history.fence().newest);
            follow(&mut next);
            if next == *current {
                return Ok(result);
            }
            self.store.save(RECORD, &next).await?;
            let fence @ Fence { newest, read, oldest } = next.history.fence();
            if fence != current.history.fence() {
                tracing::info!(newest, read, oldest, "the layout has advanced");
            }
            self.view.send_replace(Arc::new(next.clone()));
        }
    }
}
