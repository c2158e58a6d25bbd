//! Ordered scans over a quorum of every partition that they touch.

use std::collections::BTreeSet;

use super::merge::{Grouping, Item, Page, merge_pages};
use super::messages::{Scan, Source};
use super::{Quorums, Rigor, TableId, Value};
use crate::fault::Result;
use crate::id::NodeId;
use crate::layout::{PARTITIONS, Tally, View};
use crate::store::KeyRange;

/// Pages grow to this while they hold little but tombstones.
const LARGEST_PAGE: usize = 20_000;

pub struct Scanned<T> {
    pub items: Vec<Item<T>>,
    /// Whether another live item follows.
    pub truncated: bool,
}

impl Quorums {
    /// The first `limit` live items. They reflect every write acknowledged before the scan began.
    pub(super) async fn scan<T: Value>(
        &self,
        (table, source): (TableId, Source),
        mut range: KeyRange,
        grouping: Option<Grouping>,
        limit: usize,
        rigor: Rigor,
    ) -> Result<Scanned<T>> {
        let (mut items, mut page_rows) = (Vec::new(), limit.saturating_add(1).min(LARGEST_PAGE));
        while items.len() <= limit && !range.is_empty() {
            let pages = self.rounds(|view| {
                let (fence, range, grouping) = (view.history.fence(), range.clone(), grouping.clone());
                async move {
                    self.scan_round(&view, Scan { fence, table, source, range, grouping, limit: page_rows }, rigor)
                        .await
                }
            });
            let Some(next) = merge_pages(pages.await?, grouping.as_ref(), &mut items)? else { break };
            range.start = next;
            page_rows = (page_rows * 2).min(LARGEST_PAGE);
        }
        let truncated = items.len() > limit;
        items.truncate(limit);
        Ok(Scanned { items, truncated })
    }

    async fn scan_round(&self, view: &View, mut request: Scan, rigor: Rigor) -> Result<Vec<Page>> {
        let version = view.history.read_version()?;
        let touched: BTreeSet<_> = match request.source {
            Source::Index => version.replica_sets().collect(),
            Source::At(position) => [version.replicas(position.partition())].into(),
        };
        let quorum = |replicas: &[NodeId]| (replicas.to_vec(), self.answers_needed(version, replicas, rigor));
        let mut tally = Tally::new(touched.into_iter().map(quorum).collect());
        let candidates = self.nearest_first(&tally);
        if matches!(request.source, Source::Index) && request.grouping.is_none() {
            // A node has only its share of the keys. The margin makes a second round rare.
            let share = candidates.iter().map(|&node| version.partitions_of(node)).max().unwrap_or(PARTITIONS);
            request.limit = request.limit.min(request.limit * share / PARTITIONS * 5 / 4 + 32);
        }
        let pages = self.gather(&mut tally, candidates, |node| self.layouts().call_fenced(node, &request)).await?;
        Ok(pages.into_iter().map(|(_, page)| page).collect())
    }
}
