//! Ordered scans over a quorum of every partition that they touch.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::messages::{Scan, Source};
use super::page::{Candidate, Grouping, Page, candidates, horizon};
use super::{Quorums, Rigor, Rows, Value};
use crate::crdt::Register;
use crate::fault::Result;
use crate::id::NodeId;
use crate::layout::{PARTITIONS, Tally, View};
use crate::store::{KeyRange, after, decode, prefix_end};

/// Pages grow to this while they hold little but deleted rows.
const LARGEST_PAGE: usize = 20_000;
/// Of rows on which the replicas disagree.
const READS_AT_ONCE: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub enum Item<T> {
    Row(Bytes, T),
    /// Stands for all the live rows whose keys start with it.
    Group(Bytes),
}

pub struct Scanned<T> {
    pub items: Vec<Item<T>>,
    /// Whether another live item follows.
    pub truncated: bool,
}

/// What to scan, and how.
pub(super) struct Scanner<'a> {
    pub quorums: &'a Quorums,
    pub rows: &'a Rows,
    pub source: Source,
    pub grouping: Option<Grouping>,
    pub rigor: Rigor,
}

impl Scanner<'_> {
    /// The first `limit` live items. They reflect every write acknowledged before the scan began.
    pub async fn run<T: Value>(&self, mut range: KeyRange, limit: usize) -> Result<Scanned<T>> {
        let (mut items, mut page_rows) = (Vec::new(), limit.saturating_add(1).min(LARGEST_PAGE));
        while items.len() <= limit && !range.is_empty() {
            let (pages, quorum) = self.quorums.rounds(|view| self.fetch(view, range.clone(), page_rows)).await?;
            let Some(next) = self.collect(&pages, quorum, &mut items, limit).await? else { break };
            range.start = next;
            page_rows = (page_rows * 2).min(LARGEST_PAGE);
        }
        let truncated = items.len() > limit;
        items.truncate(limit);
        Ok(Scanned { items, truncated })
    }

    /// Appends the live items of `pages`, until there are more than `limit`. Returns where to resume, if anywhere.
    async fn collect<T: Value>(
        &self,
        pages: &[Page],
        quorum: usize,
        items: &mut Vec<Item<T>>,
        limit: usize,
    ) -> Result<Option<Vec<u8>>> {
        let candidates = candidates::<T>(pages, self.grouping.as_ref())?;
        let disputed = candidates.iter().filter(|candidate| candidate.copies < quorum);
        let disputed: Vec<_> = disputed.map(|candidate| Bytes::copy_from_slice(candidate.key)).collect();
        let mut reads = stream::iter(disputed).map(|key| Box::pin(self.read::<T>(key))).buffered(READS_AT_ONCE);
        let mut next = horizon(pages).map(<[u8]>::to_vec);
        for Candidate { key, group, copies, value } in candidates {
            let value = if copies < quorum { reads.try_next().await?.flatten() } else { value };
            match (value, group) {
                (Some(value), None) => items.push(Item::Row(Bytes::copy_from_slice(key), value)),
                (Some(_), Some(group)) => {
                    items.push(Item::Group(Bytes::copy_from_slice(group)));
                    if next.as_ref().is_some_and(|next| next.starts_with(group)) {
                        next = prefix_end(group);
                    }
                }
                // The replica that sent it has skipped the rest of the group.
                (None, Some(_)) => return Ok(Some(after(key))),
                (None, None) => {}
            }
            if items.len() > limit {
                return Ok(None);
            }
        }
        Ok(next)
    }

    async fn read<T: Value>(&self, key: Bytes) -> Result<Option<T>> {
        let Some(row) = self.quorums.read(self.rows, &key, self.rigor).await? else { return Ok(None) };
        let Some(listed) = (self.rows.rules.listed)(&row)? else { return Ok(None) };
        Ok(decode::<Register<T>>("a listing", &listed)?.value)
    }

    /// Pages from a quorum of every partition, and how many of them must have a row for it to need no read.
    async fn fetch(&self, view: Arc<View>, range: KeyRange, mut limit: usize) -> Result<(Vec<Page>, usize)> {
        let (Self { quorums, source, .. }, version) = (self, view.history.read_version()?);
        let touched: BTreeSet<_> = match source {
            Source::Index => version.replica_sets().collect(),
            Source::At(position) => [version.replicas(position.partition())].into(),
        };
        let needed = |replicas: &[NodeId]| (replicas.to_vec(), quorums.answers_needed(version, replicas, self.rigor));
        let needed: Vec<_> = touched.into_iter().map(needed).collect();
        let quorum = match source {
            Source::Index => needed.iter().map(|&(_, answers)| answers).max().unwrap_or_default(),
            // These pages have their tombstones.
            Source::At(_) => 1,
        };
        let mut tally = Tally::new(needed);
        let nodes = quorums.nearest_first(&tally);
        if matches!(source, Source::Index) && self.grouping.is_none() {
            // A node has only its share of the keys. The margin makes a second round rare.
            let share = nodes.iter().map(|&node| version.partitions_of(node)).max().unwrap_or(PARTITIONS);
            limit = limit.min(limit * share / PARTITIONS * 5 / 4 + 32);
        }
        let (fence, table, grouping) = (view.history.fence(), self.rows.rules.id, self.grouping.clone());
        let request = Scan { fence, table, source: *source, range, grouping, limit };
        let pages = quorums.gather(&mut tally, nodes, |node| quorums.layouts().call_fenced(node, &request)).await?;
        Ok((pages.into_iter().map(|(_, page)| page).collect(), quorum))
    }
}
