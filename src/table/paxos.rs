//! Conditional writes: one Paxos instance decides the successor of each row.
//!
//! The acceptor's state is part of the row and merges by maximum, so prepare and accept are plain
//! merges whose results are sent back. A replica has promised a ballot if that is its highest
//! promise afterwards. A proposal that arrives under a higher promise is kept all the same, as a
//! sync would: it was safe to propose, so it is safe to carry on.

use std::collections::BTreeMap;
use std::future::{Future, ready};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::messages::{Cause, Write};
use super::{Durability, Entry, Rigor, Schema, Table, TableId, Value};
use crate::crdt::{Author, Ballot, Crdt, Proposal, Register, Stamp};
use crate::env::Bug;
use crate::fault::{Fault, Result};
use crate::layout::{Tally, Version};
use crate::store::decode;

const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const LONGEST_BACKOFF: Duration = Duration::from_millis(128);

/// What to do, given a row's current value.
pub enum Decision<T, R> {
    /// Write nothing, and answer this.
    Keep(R),
    /// Write the value (`None` deletes), and answer this once it is chosen.
    Write(Option<T>, R),
    /// Replace a tombstone by a vacant marker.
    Vacate(R),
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

/// Our own proposal, the base that it is for, and the answer that it earns.
struct Attempt<T, R> {
    base: Register<()>,
    proposal: Proposal<T>,
    answer: R,
    /// Once it has been sent, we must learn who won its instance before we judge again.
    sent: bool,
}

impl<T: Value, S: Schema<Row = Register<T>>> Table<S> {
    /// Reads, decides and writes as one linearizable step. `decide` may run several times.
    /// Also returns the row that resulted.
    ///
    /// After `Fault::Contended` nothing was written. After any other error it may have been.
    pub async fn update<R>(
        &self,
        key: &Bytes,
        mut decide: impl FnMut(Option<&T>) -> Decision<T, R>,
    ) -> Result<(R, Register<T>)> {
        self.update_with(key, |row, _| ready(Ok(decide(row.value.as_ref())))).await
    }

    /// Like `update`, where deciding takes I/O. `decide` gets the row, and the stamp that its value would have.
    pub async fn update_with<R, F: Future<Output = Result<Decision<T, R>>>>(
        &self,
        key: &Bytes,
        mut decide: impl FnMut(Register<T>, Stamp) -> F,
    ) -> Result<(R, Register<T>)> {
        let (env, lock) = (self.quorums.env(), self.quorums.key_locks.get(S::ID, key));
        let deadline = Instant::now() + self.quorums.settings.longest_contention;
        let _turn = timeout_at(deadline, lock.lock()).await.map_err(|_| Fault::Contended)?;
        let node = u64::from_le_bytes(self.quorums.rpc().me().0.first_chunk().copied().unwrap_or_default());
        let author = Author { node, operation: env.random_u64() };
        let (mut ballot, mut backoff) = (Ballot { round: 0, proposer: author.operation }, FIRST_BACKOFF);
        let mut last: Option<Attempt<T, R>> = None;
        while Instant::now() < deadline {
            let base = self.get(key, Rigor::Strict).await?.unwrap_or_default();
            let mut attempt = match last.take().filter(|last| last.sent) {
                Some(last) if base.is_same_base(&last.base) && base.yields_to(last.proposal.stamp) => last,
                Some(last) if base.was_won_by(author, &last.base).ok_or(Fault::Undecided)? => {
                    return Ok((last.answer, base));
                }
                _ => {
                    let vacancy = Proposal { author, ..base.vacancy(env.now()) };
                    let (proposal, answer) = match decide(base.clone(), vacancy.stamp).await? {
                        Decision::Keep(answer) => return Ok((answer, base)),
                        Decision::Write(value, answer) => (Proposal { value, vacant: None, ..vacancy }, answer),
                        Decision::Vacate(answer) => (Proposal { author, ..base.vacancy(self.marker_date()) }, answer),
                    };
                    Attempt { base: base.project(|_| None), proposal, answer, sent: false }
                }
            };
            ballot.round = base.promise.map_or(0, |promise| promise.round).max(ballot.round).saturating_add(1);
            match self.run_ballot(key, base.promising(ballot, env.now()), ballot, &mut attempt).await? {
                Some(chosen) => {
                    self.put(key, &chosen, Durability::Quorum).await?;
                    if chosen.winners.last() == Some(&author) {
                        return Ok((attempt.answer, chosen));
                    }
                }
                None => {
                    last = Some(attempt);
                    sleep(env.jitter(backoff)).await;
                    backoff = (backoff * 2).min(LONGEST_BACKOFF);
                }
            }
        }
        Err(if last.is_some_and(|last| last.sent) { Fault::Undecided } else { Fault::Contended })
    }

    /// Prepares and accepts. Returns the row that was chosen, which may be another writer's.
    async fn run_ballot<R>(
        &self,
        key: &Bytes,
        mut row: Register<T>,
        ballot: Ballot,
        ours: &mut Attempt<T, R>,
    ) -> Result<Option<Register<T>>> {
        if Bug::ConditionalWriteWithoutPaxos.is_planted() && S::ID == TableId::OBJECTS {
            return Ok(Some(row.successor(ours.proposal.clone())));
        }
        let Some(promised) = self.ask_acceptors(key, &row).await? else { return Ok(None) };
        let proposal =
            Proposal { ballot, ..promised.accepted.map_or_else(|| ours.proposal.clone(), |earlier| *earlier) };
        ours.sent |= proposal.author == ours.proposal.author;
        row.accepted = Some(Box::new(proposal.clone()));
        Ok(self.ask_acceptors(key, &row).await?.map(|_| row.successor(proposal)))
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
        Ok((merged.is_same_base(row) && merged.promise == row.promise).then_some(merged))
    }
}
