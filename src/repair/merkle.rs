//! Makes two replicas of a table agree, at a cost that follows their difference.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join;

use super::Core;
use crate::crdt::Register;
use crate::env::Bug;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::Partition;
use crate::model::Object;
use crate::rpc::Request;
use crate::store::{decode, encode};
use crate::table::messages::{Cause, Digests, Found, MaybeFence, Read, Sums, Totals, Write};
use crate::table::{BACKGROUND_ROWS, Branch, Entry, Position, Rows, TableId};

/// Below this, listing a branch's rows costs less than comparing its sixteen children.
const FEW_ROWS: u64 = 16;
/// With the one below, what one step takes between near nodes: a millisecond or two of a core.
pub(super) const DIGESTS_AT_ONCE: usize = 256;
const BRANCHES_AT_ONCE: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    /// Afterwards the peer has all that this node had at the start.
    Push,
    Both,
}

#[derive(Clone, Copy)]
pub(super) struct Comparison<'a> {
    pub core: &'a Core,
    pub peer: NodeId,
    pub rows: &'a Rows,
    /// Of the layout by which the partitions were chosen. Any change ends the comparison, so a node
    /// that has lost a partition cannot go on pushing it.
    pub fence: MaybeFence,
    pub direction: Direction,
}

impl Comparison<'_> {
    /// Returns how many rows changed, on either side. `partitions` are in ascending order.
    pub async fn run(self, partitions: &[Partition]) -> Result<u64> {
        let Self { fence, rows, .. } = self;
        let is_compared = |&&partition: &&Partition| match self.direction {
            Direction::Push => rows.root(partition).rows > 0,
            Direction::Both => partition == 0 || !rows.rules.catalog,
        };
        let roots = partitions.iter().filter(is_compared);
        let (mut stack, mut changed) = (vec![roots.copied().map(Branch::root).collect::<Vec<_>>()], 0);
        while let Some(branches) = stack.pop().filter(|branches| !branches.is_empty()) {
            let request = Sums { fence, table: rows.rules.id, branches };
            let (ours, theirs) = self.ask_both(&request).await?;
            if (ours.len(), theirs.len()) != (request.branches.len(), request.branches.len()) {
                return Err(Fault::Corrupt("a replica's answer does not fit the comparison".into()));
            }
            let (mut deeper, mut to_list) = (Vec::new(), Vec::new());
            for (branch, (ours, theirs)) in request.branches.into_iter().zip(ours.into_iter().zip(theirs)) {
                if ours == theirs || (ours.rows == 0 && self.direction == Direction::Push) {
                    continue;
                }
                match branch.children() {
                    Some(children) if !rows.rules.catalog && ours.rows.min(theirs.rows) > FEW_ROWS => {
                        deeper.extend(children)
                    }
                    _ => to_list.push(branch),
                }
            }
            if !to_list.is_empty() {
                changed += self.exchange_rows(to_list).await?;
            }
            stack.extend(deeper.chunks(self.scaled(BRANCHES_AT_ONCE)).map(<[_]>::to_vec));
        }
        Ok(changed)
    }

    fn scaled(self, step: usize) -> usize {
        step * self.core.stride(self.peer)
    }

    /// A catalog's rows are few, and one may be a revocation.
    async fn paced<T>(self, work: impl Future<Output = T>) -> T {
        self.core.paced_move(self.rows.rules.catalog, work).await
    }

    async fn ask_both<R: Request>(self, request: &R) -> Result<(R::Reply, R::Reply)> {
        self.paced(self.core.ask_both(self.peer, request)).await
    }

    async fn exchange_rows(self, branches: Vec<Branch>) -> Result<u64> {
        let (me, mut changed) = (self.core.rpc.me(), 0);
        let (table, limit) = (self.rows.rules.id, self.scaled(DIGESTS_AT_ONCE));
        let mut request = Digests { fence: self.fence, table, branches, start: Vec::new(), limit };
        loop {
            let (ours, theirs) = self.ask_both(&request).await?;
            let next = [ours.next, theirs.next].into_iter().flatten().min();
            let covered = |rows: Vec<(Bytes, _)>| -> BTreeMap<_, _> {
                rows.into_iter().filter(|(place, _)| next.as_deref().is_none_or(|next| **place < *next)).collect()
            };
            let (ours, theirs) = (covered(ours.rows), covered(theirs.rows));
            let differing = |from: &BTreeMap<Bytes, _>, to: &BTreeMap<Bytes, _>| -> Vec<Bytes> {
                let places = from.iter().filter(|&(place, digest)| to.get(place) != Some(digest));
                places.map(|(place, _)| place.slice(size_of::<Position>().min(place.len())..)).collect()
            };
            for keys in differing(&ours, &theirs).chunks(self.scaled(BACKGROUND_ROWS)) {
                changed += self.paced(self.copy(keys, me, self.peer)).await?;
            }
            if self.direction == Direction::Both {
                for keys in differing(&theirs, &ours).chunks(self.scaled(BACKGROUND_ROWS)) {
                    changed += self.paced(self.copy(keys, self.peer, me)).await?;
                }
            }
            let Some(next) = next else { return Ok(changed) };
            request.start = next;
        }
    }

    async fn copy(self, mut keys: &[Bytes], from: NodeId, to: NodeId) -> Result<u64> {
        let (Self { fence, .. }, table, layouts, mut changed) = (self, self.rows.rules.id, &self.core.layouts, 0);
        // A replica answers for fewer keys than it was asked when their rows are large.
        while !keys.is_empty() {
            let read = Read { fence, table, keys: keys.iter().map(|key| (key.clone(), None)).collect() };
            let found = match from == self.core.rpc.me() {
                true => self.core.replica().read_own(read).await?,
                false => layouts.call_fenced(from, &read).await?,
            };
            let answered = keys.split_off(..found.len()).filter(|answered| !answered.is_empty());
            let answered = answered.ok_or_else(|| Fault::Corrupt("a replica's answer does not fit the read".into()))?;
            let entries = answered.iter().zip(found).filter_map(|(key, found)| match found {
                Found::Row(row) => Some(Entry { table, key: key.clone(), row }),
                Found::Nothing | Found::Same => None,
            });
            let mut write = Write { fence, cause: Cause::Sync, entries: entries.collect(), echo: false };
            if Bug::AcceptorLeftOutOfSync.is_planted() && (table, self.direction) == (TableId::OBJECTS, Direction::Push)
            {
                write
                    .entries
                    .iter_mut()
                    .try_for_each(|entry| without_acceptor(&entry.row).map(|row| entry.row = row))?;
            }
            changed += layouts.call_fenced(to, &write).await?.changed;
        }
        Ok(changed)
    }
}

impl Core {
    /// Compares `partitions` in every table.
    pub(super) async fn compare_all(
        &self,
        peer: NodeId,
        fence: MaybeFence,
        direction: Direction,
        partitions: &[Partition],
    ) -> Result<u64> {
        let request = Totals { fence, partitions: Bytes::copy_from_slice(partitions) };
        let ((ours, theirs), mut changed) = (self.ask_both(peer, &request).await?, 0);
        for &(table, _) in ours.iter().filter(|total| !theirs.contains(total)) {
            let rows = self.replica().table(table)?;
            changed += Comparison { core: self, peer, rows, fence, direction }.run(partitions).await?;
        }
        Ok(changed)
    }

    async fn ask_both<R: Request>(&self, peer: NodeId, request: &R) -> Result<(R::Reply, R::Reply)> {
        try_join(self.layouts.call_fenced(self.rpc.me(), request), self.layouts.call_fenced(peer, request)).await
    }
}

/// For a planted bug.
fn without_acceptor(row: &[u8]) -> Result<Bytes> {
    let row: Register<Object> = decode("an object", row)?;
    Ok(encode(&Register { promise: None, accepted: None, ..row })?.into())
}
