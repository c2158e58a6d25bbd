//! A node's local storage: an ordered key-value database with group commit, and a volume for blocks.

mod dirs;
mod disk;
mod files;
mod group;
mod queue;
mod record;
mod reserve;
mod rocks;
mod snapshot;
#[cfg(test)]
mod tests;
mod txn;
mod volumes;

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::env::{Env, Started};
use crate::fault::Result;
pub use dirs::{DiskConfig, Disks, Draft, Restore, RestoreError};
#[cfg(test)]
pub use disk::Visitor;
pub use disk::{Batch, KeyRange, Kv, Room, SegmentId, Space, Step, Volume, after, prefix_end};
pub use group::Group;
pub use queue::{Due, Queue, QueueId};
pub use record::{decode, encode};
pub use snapshot::{Origin, Snapshot};
#[cfg(test)]
pub use tests::on_real_disks;
pub use txn::Txn;
pub use volumes::{DataDir, DirUse};

/// Large enough that a sync is shared widely, small enough that no one waits long behind it.
const COMMIT_BYTES: usize = 4 << 20;

/// All changes run one after another, and nobody can read a change before it is durable.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    env: Env,
    kv: Arc<dyn Kv>,
    commits: Group<txn::Job>,
    queue_heads: Arc<queue::Heads>,
}

impl Store {
    pub fn new(env: Env, kv: Arc<dyn Kv>) -> Self {
        let queue_heads = Arc::<queue::Heads>::default();
        let (clock, db, heads) = (env.clone(), kv.clone(), queue_heads.clone());
        let commits = Group::new(env.clone(), COMMIT_BYTES, move |jobs| txn::commit(&*db, &heads, clock.now(), jobs));
        Self(Arc::new(Shared { env, kv, commits, queue_heads }))
    }

    pub fn env(&self) -> &Env {
        &self.0.env
    }

    pub async fn get(&self, space: Space, key: Vec<u8>) -> Result<Option<Vec<u8>>> {
        match self.0.kv.get_cached(space, &key) {
            Some(found) => found,
            None => self.read(move |kv| kv.get(space, &key)).await,
        }
    }

    /// Runs reads that may wait for the disk.
    pub fn read<T, F>(&self, read: F) -> Started<T>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Kv) -> Result<T> + Send + 'static,
    {
        let kv = self.0.kv.clone();
        self.0.env.blocking(move || read(&*kv))
    }

    /// Queues `change`, which writes about `bytes`, behind all changes queued so far. It takes
    /// effect whole or not at all, and is durable when the result arrives.
    pub fn commit<T, F>(&self, bytes: usize, change: F) -> Started<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Txn) -> Result<T> + Send + 'static,
    {
        let (job, result) = txn::job(change);
        self.0.commits.submit(bytes, job);
        result
    }

    /// Loads one of the node's own records.
    pub async fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.get(Space::State, name.into()).await?.map(|bytes| decode(name, &bytes)).transpose()
    }

    pub async fn save(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let (key, bytes) = (name.into(), encode(value)?);
        self.commit(bytes.len(), |txn| {
            txn.put(Space::State, key, bytes);
            Ok(())
        })
        .await
    }
}
