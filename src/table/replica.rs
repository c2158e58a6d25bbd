//! This node's copy of every table, served to coordinators behind the layout's fences.
//!
//! A write checks its fence inside the commit queue. A read checks it again after reading, so
//! that it never returns a row which arrived under a newer layout than the sender's.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use super::messages::*;
use super::page::{Page, PageBuilder};
use super::{Branch, Digest, Entry, Rows, Rules, Stored, Sum, TableId};
use crate::env::Bug;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::{Fence, Layouts, Partition, View, partitions};
use crate::rpc::Rpc;
use crate::store::{Kv, Space, Step, Store, Txn};

const MOST_DIGESTS_IN_PAGE: usize = 2048;
/// Rows that a hint, a sync or a handoff changes in one commit, which clients' writes have to wait for.
pub const BACKGROUND_ROWS: usize = 32;
const REPLY_BYTES: usize = 1 << 20;

pub struct Replica {
    pub store: Store,
    pub layouts: Arc<Layouts>,
    pub rpc: Rpc,
    tables: BTreeMap<TableId, Arc<Rows>>,
    /// Rows changed since the node started, by `Cause`.
    changed: [AtomicU64; 4],
}

impl Replica {
    pub async fn start(store: Store, layouts: Arc<Layouts>, rpc: Rpc, schemas: Vec<Rules>) -> Result<Arc<Self>> {
        let open =
            store.read(|kv| schemas.into_iter().map(|rules| Ok((rules.id, Rows::open(kv, rules)?.into()))).collect());
        let replica = Arc::new(Self { tables: open.await?, store, layouts, rpc, changed: Default::default() });
        let router = replica.rpc.router();
        router.serve(&replica, |this, _, request| async move { this.read(request, false).await });
        router.serve(&replica, |this, _, request| this.write(request));
        router.serve(&replica, |this, _, request| this.scan(request));
        router.serve(&replica, |this, _, request| this.purge(request));
        router.serve(&replica, Self::totals);
        router.serve(&replica, Self::sums);
        router.serve(&replica, Self::digests);
        Ok(replica)
    }

    pub fn table(&self, id: TableId) -> Result<&Arc<Rows>> {
        self.tables.get(&id).ok_or_else(|| Fault::TooNew(format!("table {}", id.0)))
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<Rows>> {
        self.tables.values()
    }

    pub fn rows_changed_by(&self, cause: Cause) -> u64 {
        self.changed[cause as usize].load(Relaxed)
    }

    /// This replica's row, with no regard to the layout.
    pub async fn get(&self, rows: &Rows, key: &[u8]) -> Result<Option<Stored>> {
        let value = self.store.get(Space::Rows, rows.slot_of(key)).await?;
        value.map(|value| Stored::parse(value.into())).transpose()
    }

    pub fn admit(&self, fence: MaybeFence) -> Result<Admitted> {
        let view = fence.map_or_else(|| Ok(self.layouts.view()), |fence| self.layouts.admit(fence))?;
        view.history.newest()?;
        Ok(Admitted { view, fenced: fence.is_some() })
    }

    /// Merges a row that a coordinator sent.
    pub fn merge(&self, txn: &mut Txn, admitted: &Admitted, entry: &Entry, cause: Cause) -> Result<bool> {
        let rows = self.table(entry.table)?;
        admitted.check(rows, rows.rules.partition(&entry.key))?;
        // A full disk goes on serving reads, and a read may have to write back.
        let (needs_room, mut derived) = (cause != Cause::ReadRepair, Vec::new());
        let changed = rows.merge(txn, &entry.key, &entry.row, needs_room, &mut derived)?;
        derived.iter().try_for_each(|entry| self.merge(txn, admitted, entry, cause).map(drop))?;
        Ok(changed)
    }

    /// Reads rows for this node to push. Unlike a read for a quorum, it includes leftover rows.
    pub async fn read_own(&self, request: Read) -> Result<Vec<Found>> {
        self.read(request, true).await
    }

    async fn read(&self, Read { fence, table, keys }: Read, with_leftovers: bool) -> Result<Vec<Found>> {
        let (admitted, rows) = (self.admit(fence)?, self.table(table)?);
        // A replica that has been pruned refuses too, which would hide a missing fence.
        let is_aimed_at_older = |fence: Fence| fence.read < admitted.view.history.fence().read;
        let with_leftovers =
            with_leftovers || (Bug::NoSyncAckFence.is_planted() && fence.is_some_and(is_aimed_at_older));
        if !with_leftovers {
            keys.iter().try_for_each(|(key, _)| admitted.check(rows, rows.rules.partition(key)))?;
        }
        let found = match &keys[..] {
            [(key, known)] => vec![Found::new(self.get(rows, key).await?, *known)],
            _ => {
                let rows = rows.clone();
                self.store.read(move |kv| find_all(kv, &rows, keys)).await?
            }
        };
        self.admit(fence)?;
        Ok(found)
    }

    async fn write(self: Arc<Self>, request: Write) -> Result<Written> {
        if self.is_needless_write_back(&request).await? {
            return Ok(Written { changed: 0, rows: Vec::new() });
        }
        if request.echo
            || request.entries.len() <= BACKGROUND_ROWS
            || !matches!(request.cause, Cause::Hint | Cause::Sync)
        {
            return self.commit(request).await;
        }
        let mut changed = 0;
        for entries in request.entries.chunks(BACKGROUND_ROWS) {
            changed += self.commit(Write { entries: entries.to_vec(), ..request }).await?.changed;
        }
        Ok(Written { changed, rows: Vec::new() })
    }

    /// While the layout changes, most write-backs bring a row that is here already. A read proves as much, and does
    /// not wait behind a sync.
    async fn is_needless_write_back(&self, Write { fence, cause, entries, echo }: &Write) -> Result<bool> {
        let (Cause::ReadRepair, [entry], false) = (cause, &entries[..], echo) else { return Ok(false) };
        if !self.layouts.view().history.is_changing() {
            return Ok(false);
        }
        let read = Read { fence: *fence, table: entry.table, keys: vec![(entry.key.clone(), None)] };
        Ok(matches!(&self.read(read, false).await?[..], [Found::Row(row)] if *row == entry.row))
    }

    async fn commit(self: &Arc<Self>, Write { fence, cause, entries, echo }: Write) -> Result<Written> {
        let (this, bytes) = (self.clone(), entries.iter().map(Entry::len).sum());
        let merge_all = move |txn: &mut Txn| {
            let admitted = this.admit(fence)?;
            let (mut changed, mut rows) = (0, Vec::new());
            for entry in &entries {
                changed += u64::from(this.merge(txn, &admitted, entry, cause)?);
                if echo {
                    rows.extend(this.table(entry.table)?.get(txn, &entry.key)?.map(|stored| stored.row));
                }
            }
            txn.on_commit(move || _ = this.changed[cause as usize].fetch_add(changed, Relaxed));
            Ok(Written { changed, rows })
        };
        self.store.commit(bytes, merge_all).await
    }

    async fn purge(self: Arc<Self>, Purge { fence, rows }: Purge) -> Result<()> {
        let this = self.clone();
        let purge_all = move |txn: &mut Txn| {
            this.admit(Some(fence))?;
            rows.iter().try_for_each(|row| this.table(row.table)?.remove(txn, &row.key, row.digest).map(drop))
        };
        self.store.commit(0, purge_all).await
    }

    async fn scan(self: Arc<Self>, Scan { fence, table, source, range, grouping, limit }: Scan) -> Result<Page> {
        let (admitted, rows) = (self.admit(Some(fence))?, self.table(table)?.clone());
        let mut page = PageBuilder::new(limit, grouping);
        let page = match source {
            Source::At(position) => {
                admitted.check(&rows, position.partition())?;
                self.store.read(move |kv| {
                    let places = range.under(&position.0);
                    rows.scan(kv, &places, |row| Ok(!matches!(page.add(row.key, row.row), Step::Stop)))?;
                    Ok(page.finish())
                })
            }
            Source::Index => {
                let version = admitted.view.history.read_version()?;
                let held: Vec<bool> = partitions().map(|p| version.replicas(p).contains(&self.rpc.me())).collect();
                partitions().filter(|&p| held[usize::from(p)]).try_for_each(|p| admitted.check(&rows, p))?;
                self.store.read(move |kv| {
                    kv.scan(Space::Index, &range.under(&[table.0]), &mut |slot, value| match (slot, value) {
                        ([_, key @ ..], [partition, listed @ ..]) => {
                            let step =
                                if held[usize::from(*partition)] { page.add(key, listed) } else { page.pass(key) };
                            Ok(if let Step::Seek(key) = step {
                                Step::Seek([&[table.0], &key[..]].concat())
                            } else {
                                step
                            })
                        }
                        _ => Err(Fault::Corrupt("an index entry is too short".into())),
                    })?;
                    Ok(page.finish())
                })
            }
        };
        let page = page.await?;
        self.admit(Some(fence))?;
        Ok(page)
    }

    /// Leftover rows are about to be dropped, so only this node may compare against them.
    fn admit_comparison(
        &self,
        from: NodeId,
        fence: MaybeFence,
        table: TableId,
        branches: &[Branch],
    ) -> Result<Arc<Rows>> {
        let (admitted, rows) = (self.admit(fence)?, self.table(table)?);
        if from != self.rpc.me() {
            branches.iter().try_for_each(|branch| admitted.check(rows, branch.partition()))?;
        }
        Ok(rows.clone())
    }

    async fn totals(self: Arc<Self>, from: NodeId, request: Totals) -> Result<Vec<(TableId, Sum)>> {
        let (Totals { fence, partitions }, is_own) = (request, from == self.rpc.me());
        let admitted = self.admit(fence)?;
        if fence.is_some() && !is_own {
            partitions.iter().try_for_each(|&partition| admitted.view.require_serves(partition))?;
        }
        let tables = self.tables().filter(|rows| fence.is_some() || rows.rules.catalog);
        Ok(tables.map(|rows| (rows.rules.id, rows.total(&partitions))).collect())
    }

    async fn sums(self: Arc<Self>, from: NodeId, Sums { fence, table, branches }: Sums) -> Result<Vec<Sum>> {
        let rows = self.admit_comparison(from, fence, table, &branches)?;
        self.store.read(move |kv| branches.into_iter().map(|branch| rows.sum(kv, branch)).collect()).await
    }

    async fn digests(self: Arc<Self>, from: NodeId, request: Digests) -> Result<DigestPage> {
        let Digests { fence, table, branches, start, limit } = request;
        let rows = self.admit_comparison(from, fence, table, &branches)?;
        let list = self.store.read(move |kv| {
            let mut page = DigestPage { rows: Vec::new(), next: None };
            for branch in branches {
                rows.scan(kv, &branch.places().starting_at(start.clone()), |row| {
                    if page.rows.len() < limit.clamp(1, MOST_DIGESTS_IN_PAGE) {
                        page.rows.push((Bytes::copy_from_slice(row.place), row.digest));
                    } else {
                        page.next = Some(row.place.to_vec());
                    }
                    Ok(page.next.is_none())
                })?;
                if page.next.is_some() {
                    break;
                }
            }
            Ok(page)
        });
        list.await
    }
}

/// Stops once the reply is large.
fn find_all(kv: &dyn Kv, rows: &Rows, keys: Vec<(Bytes, Option<Digest>)>) -> Result<Vec<Found>> {
    let (mut found, mut bytes) = (Vec::with_capacity(keys.len()), 0);
    for (key, known) in keys {
        let stored = kv.get(Space::Rows, &rows.slot_of(&key))?.map(|value| Stored::parse(value.into())).transpose()?;
        bytes += stored.as_ref().map_or(0, |stored| stored.row.len());
        found.push(Found::new(stored, known));
        if bytes >= REPLY_BYTES {
            break;
        }
    }
    Ok(found)
}

/// A request that got past the fence.
pub struct Admitted {
    view: Arc<View>,
    fenced: bool,
}

impl Admitted {
    pub(super) fn check(&self, rows: &Rows, partition: Partition) -> Result<()> {
        match (rows.rules.catalog, self.fenced) {
            (true, _) => Ok(()),
            (false, true) => self.view.require_serves(partition),
            (false, false) => Err(Fault::Refused(format!("a request for {} has no fence", rows.rules.name))),
        }
    }
}
