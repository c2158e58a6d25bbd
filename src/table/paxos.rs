//! Conditional writes: one Paxos instance decides the successor of each stamp.
//!
//! The acceptor's state is part of the row and merges by maximum, so prepare and accept are plain
//! merges whose results are sent back. A replica has promised a ballot if that is its highest
//! promise afterwards. A proposal that arrives under a higher promise is kept all the same, as a
//! sync would: it was safe to propose, so it is safe to carry on.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::messages::{Cause, Write};
use super::{Durability, Entry, Rigor, Schema, Table, TableId, Value};
use crate::crdt::{Ballot, Crdt, Proposal, Register, Stamp};
use crate::fault::{Fault, Result};
use crate::layout::{Tally, Version};
use crate::store::decode;

const GIVE_UP_AFTER: Duration = Duration::from_secs(20);
const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

/// What to do, given a row's current value.
pub enum Decision<T, R> {
    /// Write nothing, and answer this.
    Keep(R),
    /// Write the value (`None` deletes), and answer this once it is chosen.
    Write(Option<T>, R),
}

type KeyLock = tokio::sync::Mutex<()>;

/// Makes one node's writers of a key take turns, so that only nodes contend.
#[derive(Default)]
pub(super) struct KeyLocks(Mutex<BTreeMap<(TableId, Bytes), Weak<KeyLock>>>);

impl KeyLocks {
    fn get(&self, table: TableId, key: &Bytes) -> Arc<KeyLock> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let slot = locks.entry((table, key.clone())).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let lock = Arc::default();
            *slot = Arc::downgrade(&lock);
            lock
        })
    }
}

impl<T: Value, S: Schema<Row = Register<T>>> Table<S> {
    /// Reads, decides and writes as one linearizable step. `decide` may run several times.
    /// After an error the write may or may not take effect. Also returns the row that resulted.
    pub async fn update<R>(
        &self,
        key: &Bytes,
        mut decide: impl FnMut(Option<&T>) -> Decision<T, R>,
    ) -> Result<(R, Register<T>)> {
        let (deadline, lock) = (Instant::now() + GIVE_UP_AFTER, self.quorums.key_locks.get(S::ID, key));
        let _turn = timeout_at(deadline, lock.lock()).await.map_err(|_| Fault::Contended)?;
        let me = self.quorums.env().random_u64();
        let (mut round, mut backoff) = (0, FIRST_BACKOFF);
        // Once our value has been sent, we must learn who won its instance before we judge again.
        let mut sent: Option<(Stamp, Option<T>, R)> = None;
        while Instant::now() < deadline {
            let base = self.get(key, Rigor::Strict).await?.unwrap_or_default();
            let (was_sent, value, answer) = match sent.take() {
                Some((stamp, value, answer)) if stamp == base.stamp => (true, value, answer),
                Some((stamp, _, answer)) if base.winner_after(stamp).ok_or(Fault::Undecided)? == me => {
                    return Ok((answer, base));
                }
                _ => match decide(base.value.as_ref()) {
                    Decision::Keep(answer) => return Ok((answer, base)),
                    Decision::Write(value, answer) => (false, value, answer),
                },
            };
            round = base.promise.map_or(round, |promise| promise.round.max(round)).saturating_add(1);
            let ballot = Ballot { round, proposer: me };
            let mut row = Register { promise: Some(ballot), ..base };
            let (mut is_ours, mut chosen) = (false, None);
            if let Some(promised) = self.ask_acceptors(key, &row).await? {
                let proposal = match promised.accepted {
                    Some(earlier) => Proposal { ballot, ..*earlier },
                    None => Proposal { ballot, author: me, value: value.clone() },
                };
                is_ours = proposal.author == me;
                row.accepted = Some(Box::new(proposal.clone()));
                chosen = self.ask_acceptors(key, &row).await?.map(|_| row.successor(proposal));
            }
            match chosen {
                Some(successor) => {
                    self.put(key, &successor, Durability::Quorum).await?;
                    if is_ours {
                        return Ok((answer, successor));
                    }
                }
                None => {
                    sent = (was_sent || is_ours).then_some((row.stamp, value, answer));
                    sleep(self.quorums.env().jitter(backoff)).await;
                    backoff = (backoff * 2).min(LONGEST_BACKOFF);
                }
            }
        }
        Err(if sent.is_some() { Fault::Undecided } else { Fault::Contended })
    }

    /// The merge of the acceptors' rows, if a quorum of every live version stands by `row`'s promise.
    async fn ask_acceptors(&self, key: &Bytes, row: &Register<T>) -> Result<Option<Register<T>>> {
        let (quorums, entry) = (&self.quorums, &Entry::new::<S>(key.clone(), row)?);
        let answers = quorums.rounds(|view| async move {
            let mut tally = Tally::of_live(&view.history, S::position(key).partition(), Version::quorum)?;
            let fence = Some(view.history.fence());
            let request = Write { fence, cause: Cause::Client, entries: vec![entry.clone()], echo: true };
            let candidates = quorums.nearest_first(&tally);
            quorums.gather(&mut tally, candidates, |node| quorums.layouts().call_fenced(node, &request)).await
        });
        let mut merged = row.clone();
        for (_, written) in answers.await? {
            merged.merge(decode(S::NAME, written.rows.first().map_or(&[], |row| &row[..]))?);
        }
        Ok(((merged.stamp, merged.promise) == (row.stamp, row.promise)).then_some(merged))
    }
}
