//! One generic replicated table. A new table is a [`Schema`] and nothing else.

#[cfg(test)]
mod checker;
mod hints;
pub mod messages;
mod page;
mod paxos;
mod quorum;
mod read;
mod replica;
mod rows;
mod scan;
mod schema;
mod tree;
mod vacate;
mod write;

use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;

use crate::crdt::{Register, Stamp};
use crate::fault::Result;
use crate::store::{KeyRange, decode};
pub use hints::{Backlog, Hints};
use messages::Source;
pub use page::Grouping;
pub use paxos::Decision;
pub use quorum::{Consistency, QuorumSettings, Quorums, ReadRepair};
pub use read::Rigor;
pub use replica::{BACKGROUND_ROWS, Replica};
pub use rows::{Digest, RowState, Rows, Stored, stored_row, tombstones};
use scan::Scanner;
pub use scan::{Item, Scanned};
pub use schema::{Entry, Position, Rules, Schema, TableId, Value};
pub use tree::{Branch, Sum};
pub use write::Durability;

pub struct Table<S> {
    quorums: Arc<Quorums>,
    rows: Arc<Rows>,
    schema: PhantomData<S>,
}

impl<S: Schema> Table<S> {
    /// The replica must have been started with `Rules::of::<S>()`.
    pub fn new(quorums: &Arc<Quorums>) -> Result<Self> {
        Ok(Self { rows: quorums.replica.table(S::ID)?.clone(), quorums: quorums.clone(), schema: PhantomData })
    }

    /// This node's copy.
    pub fn rows(&self) -> &Arc<Rows> {
        &self.rows
    }

    pub async fn get(&self, key: &Bytes, rigor: Rigor) -> Result<Option<S::Row>> {
        self.quorums.read(&self.rows, key, rigor).await?.map(|row| decode(S::NAME, &row)).transpose()
    }

    /// What this node has, which may be stale or may never have reached a quorum.
    pub async fn get_local(&self, key: &[u8]) -> Result<Option<S::Row>> {
        self.quorums.replica.get(&self.rows, key).await?.map(|stored| decode(S::NAME, &stored.row)).transpose()
    }

    pub async fn put(&self, key: &Bytes, row: &S::Row, durability: Durability) -> Result<()> {
        self.quorums.write(&[Entry::new::<S>(key.clone(), row)?], durability).await
    }

    /// Lists live rows in key order, across all partitions.
    pub async fn list(
        &self,
        range: KeyRange,
        grouping: Option<Grouping>,
        limit: usize,
        rigor: Rigor,
    ) -> Result<Scanned<S::Listed>> {
        let (quorums, rows) = (&*self.quorums, &*self.rows);
        Scanner { quorums, rows, source: Source::Index, grouping, rigor }.run(range, limit).await
    }
}

impl<T: Value, S: Schema<Row = Register<T>>> Table<S> {
    /// The first half of a plain write: the highest stamp on a quorum, if the row exists.
    pub async fn highest(&self, key: &Bytes) -> Result<Option<Stamp>> {
        Ok(self.get(key, Rigor::BeforeWrite).await?.map(|row| row.stamp))
    }

    /// The second half. `highest` must have been read after the operation began.
    pub async fn set_after(&self, key: &Bytes, highest: Option<Stamp>, value: Option<T>) -> Result<()> {
        let env = self.quorums.env();
        let stamp = Stamp::after(highest.unwrap_or_default(), env.now(), env.random_u64());
        self.put(key, &Register::new(stamp, value), Durability::Configured).await
    }

    pub async fn delete(&self, key: &Bytes) -> Result<()> {
        self.delete_after(key, self.highest(key).await?).await
    }

    /// The second half of a delete, as `set_after` is of a write.
    pub async fn delete_after(&self, key: &Bytes, highest: Option<Stamp>) -> Result<()> {
        match highest {
            // No quorum ever had the row, so the delete takes effect at the moment of that read.
            None => Ok(()),
            highest => self.set_after(key, highest, None).await,
        }
    }

    /// Up to `limit` live rows at one position, in key order, and whether more follow.
    pub async fn scan_at(
        &self,
        position: Position,
        range: KeyRange,
        limit: usize,
        rigor: Rigor,
    ) -> Result<(Vec<(Bytes, T)>, bool)> {
        let (quorums, rows, source) = (&*self.quorums, &*self.rows, Source::At(position));
        let Scanned { items, truncated } =
            Scanner { quorums, rows, source, grouping: None, rigor }.run(range, limit).await?;
        let rows =
            items.into_iter().filter_map(|item| if let Item::Row(key, row) = item { Some((key, row)) } else { None });
        Ok((rows.collect(), truncated))
    }
}
