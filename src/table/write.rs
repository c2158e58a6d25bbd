//! Quorum writes: to every replica of every live version, succeeding on a quorum of each.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::OwnedSemaphorePermit;

use super::messages::{Cause, KeepHint, Write};
use super::{Consistency, Entry, Quorums};
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::{Fence, Partition, Tally, Version, View};
use crate::rpc::Call;

/// About what the tasks and futures of one write cost, whatever its size.
const STRAGGLER_OVERHEAD_BYTES: usize = 4096;
const GROUPS_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// For a client's write, as the settings say.
    Configured,
    Quorum,
    Unanimous,
}

fn plain_write(fence: Fence, entries: &[Entry]) -> Result<Call> {
    let request = Write { fence: Some(fence), cause: Cause::Client, entries: entries.to_vec(), echo: false };
    Call::new(&request, Default::default())
}

impl Quorums {
    pub async fn write(self: &Arc<Self>, entries: &[Entry], durability: Durability) -> Result<()> {
        self.write_with(entries, durability, plain_write).await
    }

    /// For rows from this node's own disk. Under a later layout than `view` they may be long out of
    /// date, so a fence ends the write.
    pub async fn write_under(self: &Arc<Self>, view: &View, entries: &[Entry], durability: Durability) -> Result<()> {
        self.write_round(view, entries, durability, &plain_write).await
    }

    /// Writes `entries` through a request of the caller's, which must make a replica merge them.
    /// Entries with the same replicas share a call; the write is not atomic across calls.
    pub async fn write_with(
        self: &Arc<Self>,
        entries: &[Entry],
        durability: Durability,
        make_call: impl Fn(Fence, &[Entry]) -> Result<Call> + Sync,
    ) -> Result<()> {
        let make_call = &make_call;
        self.rounds(|view| async move { self.write_round(&view, entries, durability, make_call).await }).await
    }

    async fn write_round(
        self: &Arc<Self>,
        view: &View,
        entries: &[Entry],
        durability: Durability,
        make_call: &(impl Fn(Fence, &[Entry]) -> Result<Call> + Sync),
    ) -> Result<()> {
        let send = async |partition, entries: Vec<Entry>| {
            let call = make_call(view.history.fence(), &entries)?;
            self.broadcast(view, partition, durability, call, entries).await
        };
        if let [entry] = entries {
            return send(self.partition(entry)?, vec![entry.clone()]).await;
        }
        let mut groups = BTreeMap::<Vec<&[NodeId]>, (Partition, Vec<Entry>)>::new();
        for entry in entries {
            let partition = self.partition(entry)?;
            let replicas = view.history.live().map(|version| version.replicas(partition)).collect();
            groups.entry(replicas).or_insert((partition, Vec::new())).1.push(entry.clone());
        }
        let sends: Vec<_> = groups.into_values().map(|(partition, entries)| send(partition, entries)).collect();
        stream::iter(sends).buffer_unordered(GROUPS_AT_ONCE).try_collect().await
    }

    fn partition(&self, entry: &Entry) -> Result<Partition> {
        Ok(self.replica.table(entry.table)?.rules.partition(&entry.key))
    }

    async fn broadcast(
        self: &Arc<Self>,
        view: &View,
        partition: Partition,
        durability: Durability,
        call: Call,
        entries: Vec<Entry>,
    ) -> Result<()> {
        let mode =
            if durability == Durability::Configured { self.settings.consistency } else { Consistency::Consistent };
        let mut tally = Tally::of_live(&view.history, partition, |version: &Version| match (durability, mode) {
            (Durability::Unanimous, _) => version.terms.replication.into(),
            (_, Consistency::Dangerous) => 1,
            _ => version.quorum(),
        })?;
        let (mut pending, mut missed) = (tally.nodes(), Vec::new());
        let send = |&node: &NodeId| {
            let (layouts, call) = (self.layouts().clone(), call.clone());
            async move { (node, layouts.send_fenced(node, call).await.map(drop)) }
        };
        let mut calls: FuturesUnordered<_> = pending.iter().map(send).collect();
        while !tally.is_met()
            && (!tally.is_lost() || mode == Consistency::Sloppy)
            && let Some((node, answer)) = calls.next().await
        {
            pending.retain(|&other| other != node);
            match answer {
                Ok(()) => tally.succeed(node),
                Err(Fault::Fenced) => return Err(Fault::NoQuorum(Box::new(Fault::Fenced))),
                Err(fault) => {
                    tally.fail(node, fault);
                    missed.push(node);
                }
            }
        }
        if mode == Consistency::Sloppy && !tally.is_met() {
            Box::pin(self.use_stand_ins(&mut tally, &mut missed, &entries)).await;
        }
        tally.outcome()?;

        self.hint(&missed, &entries);
        if !pending.is_empty() {
            match self.straggler_permit(call.message.len()) {
                None => self.hint(&pending, &entries),
                Some(permit) => {
                    let this = self.clone();
                    self.env().spawn(async move {
                        while let Some((node, answer)) = calls.next().await {
                            if answer.is_err() {
                                this.hint(&[node], &entries);
                            }
                        }
                        drop(permit);
                    });
                }
            }
        }
        Ok(())
    }

    pub(super) fn straggler_permit(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.stragglers.clone().try_acquire_many_owned((bytes + STRAGGLER_OVERHEAD_BYTES).try_into().ok()?).ok()
    }

    fn hint(&self, targets: &[NodeId], entries: &[Entry]) {
        for &target in targets.iter().filter(|&&target| target != self.rpc().me()) {
            // A hint is a short cut. Anti-entropy delivers the rows if it is refused or lost.
            drop(self.hints.keep(target, entries.to_vec()));
        }
    }

    /// Lets a different node that is no replica keep a hint for each of `missed`, in its name.
    /// At least one real replica must have the write, or no read could find it.
    async fn use_stand_ins(&self, tally: &mut Tally, missed: &mut Vec<NodeId>, entries: &[Entry]) {
        let replicas = tally.nodes();
        if missed.len() == replicas.len() {
            return;
        }
        let mut stand_ins: Vec<_> = self.layouts().view().history.nodes().into_iter().collect();
        stand_ins.retain(|&node| self.rpc().is_up(node) && !replicas.contains(&node));
        self.rpc().sort_by_distance(&mut stand_ins);
        for stand_in in stand_ins {
            let Some(&target) = missed.last().filter(|_| !tally.is_met()) else { break };
            if self.rpc().call(stand_in, &KeepHint { target, entries: entries.to_vec() }).await.is_ok() {
                tally.succeed(target);
                missed.pop();
            }
        }
    }

    /// Gives a catalog row to `nodes`, and waits until each has it or is found to be down.
    /// Those that miss it get it from anti-entropy.
    pub async fn announce(&self, nodes: &[NodeId], entry: Entry) {
        let request = Write { fence: None, cause: Cause::Client, entries: vec![entry], echo: false };
        join_all(nodes.iter().map(|&node| self.rpc().call(node, &request))).await;
    }
}
