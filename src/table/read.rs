//! Quorum reads of one row, and read repair.

use std::sync::Arc;

use bytes::Bytes;

use super::messages::{Cause, Found, Read, Write};
use super::{Consistency, Entry, Quorums, ReadRepair, Rows, Stored};
use crate::env::Bug;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::{Partition, Tally, Version, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rigor {
    /// For a client's read, as the settings say.
    Configured,
    /// For the stamp that a write must exceed. It repairs nothing.
    BeforeWrite,
    /// A quorum and a blocking repair, whatever the settings.
    Strict,
    /// Every replica, so that even a write which reached only one is seen.
    Unanimous,
}

impl Quorums {
    /// How many of a partition's replicas must answer.
    pub(super) fn answers_needed(&self, version: &Version, replicas: &[NodeId], rigor: Rigor) -> usize {
        match (rigor, self.settings.consistency) {
            (Rigor::Unanimous, _) => replicas.len(),
            (Rigor::Strict, _) | (_, Consistency::Consistent) | (Rigor::BeforeWrite, Consistency::Degraded) => {
                version.quorum()
            }
            (_, Consistency::Degraded | Consistency::Dangerous) => 1,
            (_, Consistency::Sloppy) => {
                replicas.iter().filter(|&&n| self.rpc().is_up(n)).count().clamp(1, version.quorum())
            }
        }
    }

    fn repair_mode(&self, rigor: Rigor) -> ReadRepair {
        match (rigor, self.settings.read_repair, self.settings.consistency) {
            (Rigor::BeforeWrite, ..) => ReadRepair::None,
            _ if Bug::NoWriteBack.is_planted() => ReadRepair::None,
            (Rigor::Strict | Rigor::Unanimous, ..) => ReadRepair::Blocking,
            (_, mode @ ReadRepair::None, _) | (_, mode, Consistency::Consistent) => mode,
            _ => ReadRepair::Background,
        }
    }

    /// The merge of the replicas' rows.
    pub async fn read(&self, rows: &Rows, key: &Bytes, rigor: Rigor) -> Result<Option<Bytes>> {
        self.rounds(|view| self.read_round(view, rows, key, rigor)).await
    }

    async fn read_round(&self, view: Arc<View>, rows: &Rows, key: &Bytes, rigor: Rigor) -> Result<Option<Bytes>> {
        let (fence, partition, me) = (Some(view.history.fence()), rows.rules.partition(key), self.rpc().me());
        let version = view.history.read_version()?;
        let replicas = version.replicas(partition);
        let mut tally = Tally::new(vec![(replicas.to_vec(), self.answers_needed(version, replicas, rigor))]);
        let mut candidates = self.nearest_first(&tally);
        let (mode, is_changing) = (self.repair_mode(rigor), view.history.is_changing());
        let mut keepers = None;
        if mode == ReadRepair::Blocking && is_changing {
            self.prefer_staying(&mut candidates, keepers.insert(write_back_tally(&view, partition)?));
        }
        let (mut answers, mut local) = (Vec::new(), None::<Stored>);

        // The local row goes first, so that replicas which agree with it need only say so.
        if candidates.first() == Some(&me) {
            candidates.remove(0);
            let stored = self.replica.get(rows, key).await;
            match self.replica.admit(fence).and_then(|admitted| admitted.check(rows, partition)).and(stored) {
                Ok(stored) => {
                    tally.succeed(me);
                    answers.push((me, stored.as_ref().map(|stored| stored.row.clone())));
                    local = stored;
                }
                Err(fault) => tally.fail(me, fault),
            }
        }
        let request = Read { fence, table: rows.rules.id, keys: vec![(key.clone(), local.as_ref().map(|s| s.digest))] };
        for (node, mut found) in
            self.gather(&mut tally, candidates, |n| self.layouts().call_fenced(n, &request)).await?
        {
            let row = match (found.pop(), &local) {
                (Some(Found::Nothing), _) => None,
                (Some(Found::Same), Some(local)) => Some(local.row.clone()),
                (Some(Found::Row(row)), _) => Some(row),
                _ => return Err(Fault::Corrupt("a replica's answer does not fit the read".into())),
            };
            answers.push((node, row));
        }

        let mut found = answers.iter().filter_map(|(_, row)| row.as_ref());
        let Some(mut merged) = found.next().cloned() else { return Ok(None) };
        for row in found {
            if *row != merged {
                merged = (rows.rules.merge)(&merged, row)?.into();
            }
        }
        let agree = answers.iter().all(|(_, row)| row.as_ref() == Some(&merged));
        if mode != ReadRepair::None && (is_changing || !agree) {
            let entry = Entry { table: rows.rules.id, key: key.clone(), row: merged.clone() };
            let keepers = keepers.map_or_else(|| write_back_tally(&view, partition), Ok)?;
            Box::pin(self.write_back(&view, keepers, entry, answers, mode)).await?;
        }
        Ok(Some(merged))
    }

    /// Sends the merged row, with its own stamp, to the replicas that answered with less. When
    /// blocking, also to as many others as it takes to have it on a quorum of every live version.
    async fn write_back(
        &self,
        view: &View,
        mut tally: Tally,
        entry: Entry,
        answers: Vec<(NodeId, Option<Bytes>)>,
        mode: ReadRepair,
    ) -> Result<()> {
        let mut stale = Vec::new();
        for (node, row) in answers {
            if row.as_ref() == Some(&entry.row) { tally.succeed(node) } else { stale.push(node) }
        }
        let fence = Some(view.history.fence());
        let request = Arc::new(Write { fence, cause: Cause::ReadRepair, entries: vec![entry], echo: false });
        if mode == ReadRepair::Blocking {
            let mut candidates = self.nearest_first(&tally);
            candidates.retain(|&node| !tally.has_succeeded(node));
            self.prefer_staying(&mut candidates, &tally);
            candidates.sort_by_key(|node| !stale.contains(node));
            self.gather(&mut tally, candidates, |node| self.layouts().call_fenced(node, &*request)).await?;
        }
        for node in stale.into_iter().filter(|&node| !tally.has_succeeded(node)) {
            let Some(permit) = self.straggler_permit(request.entries[0].len()) else { break };
            let (layouts, request) = (self.layouts().clone(), request.clone());
            self.env().spawn(async move {
                // A failure leaves the replica to the next read, or to anti-entropy.
                drop((layouts.call_fenced(node, &*request).await, permit));
            });
        }
        Ok(())
    }
}

/// The quorums that must have a row before a read may return it.
fn write_back_tally(view: &View, partition: Partition) -> Result<Tally> {
    if Bug::WriteBackToReadVersionOnly.is_planted() {
        let version = view.history.read_version()?;
        return Ok(Tally::new(vec![(version.replicas(partition).to_vec(), version.quorum())]));
    }
    Tally::of_live(&view.history, partition, Version::quorum)
}
