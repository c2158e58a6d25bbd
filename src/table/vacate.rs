//! Turns the tombstones of a table with conditional writes into vacant markers, which may be purged.
//!
//! Round 0 of every Paxos instance proposes nothing but the marker, so it needs no prepare, and one
//! message can propose it for many rows. A row with a higher promise takes a full ballot.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, try_join_all};

use super::messages::{Cause, Write};
use super::{Decision, Entry, Quorums, Schema, Table, Value};
use crate::crdt::{Crdt, Register};
use crate::env::Time;
use crate::fault::Result;
use crate::id::NodeId;
use crate::layout::View;
use crate::store::decode;

/// Takes rows that have rested here as tombstones, or with a proposal that nobody finished.
/// Returns the vacant markers that they now are; rows that live on are left out. The rows are sent
/// only under the given view, in which this node holds them.
pub type Vacate = fn(Arc<Quorums>, Arc<View>, Vec<Entry>) -> BoxFuture<'static, Result<Vec<Entry>>>;

pub(super) async fn vacate<T: Value, S: Schema<Row = Register<T>>>(
    quorums: Arc<Quorums>,
    view: Arc<View>,
    rested: Vec<Entry>,
) -> Result<Vec<Entry>> {
    let table = Table::<S>::new(&quorums)?;
    let date = table.marker_date();
    let (mut markers, mut proposed, mut contested) = (Vec::new(), BTreeMap::new(), Vec::new());
    for entry in rested {
        let mut row: Register<T> = decode(S::NAME, &entry.row)?;
        if row.is_vacant() && row.accepted.is_none() {
            markers.push(entry);
        } else if row.value.is_none() && row.promise.is_none() {
            row.accepted = Some(Box::new(row.vacancy(date)));
            proposed.insert(entry.key, row);
        } else {
            contested.push((entry.key, row));
        }
    }
    let answers = table.accept_everywhere(&view, &proposed).await?;
    for ((key, row), merged) in proposed.into_iter().zip(answers) {
        match merged.accepted.clone().filter(|_| merged.stamp == row.stamp && merged.promise.is_none()) {
            Some(chosen) => markers.push(Entry::new::<S>(key, &merged.successor(*chosen))?),
            None => contested.push((key, row)),
        }
    }
    for (key, rested) in contested {
        let decide = |row: Register<T>, _| {
            ready(Ok(match (row.stamp == rested.stamp, &row.accepted, &row.value) {
                // The ballot is bound to carry on what was accepted, so this value is never proposed.
                (true, Some(_), _) => Decision::Write(row.value, ()),
                (true, None, None) if !row.is_vacant() => Decision::Vacate(()),
                _ => Decision::Keep(()),
            }))
        };
        let ((), row) = table.update_with(&key, decide).await?;
        if row.is_vacant() && row.accepted.is_none() {
            markers.push(Entry::new::<S>(key, &row)?);
        }
    }
    Ok(markers)
}

impl<T: Value, S: Schema<Row = Register<T>>> Table<S> {
    /// The tombstone may have rested on one replica alone, while others took the row for missing and
    /// created it a moment ago, by a faster clock. The marker must override that too.
    pub(super) fn marker_date(&self) -> Time {
        self.quorums.env().now() + self.quorums.settings.longest_skew
    }

    /// Sends each row to all its replicas, and returns the merge of what they then hold, in order.
    async fn accept_everywhere(&self, view: &View, rows: &BTreeMap<Bytes, Register<T>>) -> Result<Vec<Register<T>>> {
        let (layouts, mut merged) = (self.quorums.layouts(), rows.clone());
        let mut requests = BTreeMap::<NodeId, Write>::new();
        for (key, row) in rows {
            for node in view.history.replicas(S::position(key).partition()) {
                let empty = || Write {
                    fence: Some(view.history.fence()),
                    cause: Cause::Client,
                    entries: Vec::new(),
                    echo: true,
                };
                requests.entry(node).or_insert_with(empty).entries.push(Entry::new::<S>(key.clone(), row)?);
            }
        }
        let calls: Vec<_> = requests.iter().map(|(&node, request)| layouts.call_fenced(node, request)).collect();
        for (request, written) in requests.values().zip(try_join_all(calls).await?) {
            for (at, entry) in request.entries.iter().enumerate() {
                let held = decode(S::NAME, written.rows.get(at).map_or(&[], |row| &row[..]))?;
                merged.entry(entry.key.clone()).or_default().merge(held);
            }
        }
        Ok(merged.into_values().collect())
    }
}
