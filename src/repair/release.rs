//! Decides that a body is no longer needed. This is where data could be lost.
//!
//! A reference is released only on one of two proofs, and then only after `release_delay`:
//!
//! - A blocking read shows the owner at a higher stamp than the one that held the body. That row
//!   is then on a quorum, so no later read can return the body.
//! - The body is older than the grace period, so it can no longer be committed, and *every* replica
//!   of its owner lacks it, under a settled layout. A quorum would not do: a write that reached only
//!   the third replica may still take effect.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::Core;
use super::workers::QueueWorker;
use crate::block::{BlockRefs, BodyId, Owner, ref_audits};
use crate::crdt::Claim;
use crate::env::Bug;
use crate::fault::{Fault, Result};
use crate::model::Ownership;
use crate::model::body::{Superseded, Unneeded, piece_audits, releases, superseded};
use crate::table::{Rigor, Table};

const OWNERS_AT_ONCE: usize = 16;
const REFERENCES_IN_A_WRITE: usize = 256;

impl Core {
    pub(super) fn start_release(self: &Arc<Self>) {
        let (grace, delay) = (self.settings.grace, self.settings.release_delay);
        let soon = self.settings.settling_time();
        self.spawn_queue(QueueWorker::new("superseded bodies", superseded, soon), Self::confirm_superseded);
        self.spawn_batch_queue(QueueWorker::new("release", releases, delay), Self::release_all);

        let ref_audit = QueueWorker::new("reference audit", ref_audits, grace).once_settled();
        self.spawn_batch_queue(ref_audit, |core, references| async move {
            core.audit(references.into_iter().map(Unneeded::Reference).collect()).await
        });
        let piece_audit = QueueWorker::new("piece audit", piece_audits, grace).once_settled();
        self.spawn_batch_queue(piece_audit, |core, pieces| async move {
            core.audit(pieces.into_iter().map(Unneeded::Piece).collect()).await
        });
    }

    async fn confirm_superseded(self: Arc<Self>, suspect: Superseded) -> Result<()> {
        let Some(id) = suspect.body.id() else { return Ok(()) };
        if Bug::ReleaseOnOneReplicasWord.is_planted() {
            return self.queue_release(Unneeded::Body(suspect.body)).await;
        }
        let is_passed = |seen: &Ownership| suspect.stamp.is_some_and(|stamp| seen.stamp > stamp);
        let mut seen = self.model.ownership(&suspect.owner, id, Rigor::Strict).await?;
        if !is_passed(&seen) {
            // What replaced it here has not reached a quorum, or has been purged, or it was only proposed.
            let can_audit = self.is_settled() && self.env.now() > id.began() + 2 * self.settings.grace;
            seen = self.model.ownership(&suspect.owner, id, Rigor::Unanimous).await?;
            if !(is_passed(&seen) || seen.holds || can_audit) {
                let later = self.env.now() + self.settings.grace / 4;
                return self.store.commit(0, move |txn| superseded().push(txn, later, &suspect)).await;
            }
        }
        // If the body is still held, whichever replica sees it go will queue it again.
        if seen.holds { Ok(()) } else { self.queue_release(Unneeded::Body(suspect.body)).await }
    }

    async fn queue_release(&self, unneeded: Unneeded) -> Result<()> {
        self.store.commit(0, move |txn| releases().push(txn, txn.now(), &unneeded)).await
    }

    /// Short bodies share their writes. If one fails each has its own, so that one partition holds up no other.
    async fn release_all(self: Arc<Self>, batch: Vec<Unneeded>) -> Vec<Result<()>> {
        let references: Vec<_> = batch.iter().filter_map(Unneeded::listed_references).flatten().collect();
        let (core, mut are_released) = (&*self, true);
        for references in references.chunks(REFERENCES_IN_A_WRITE) {
            are_released = are_released && self.blocks.release(references.iter().copied()).await.is_ok();
        }
        let release = |unneeded: Unneeded| async move {
            if are_released && unneeded.listed_references().is_some() { Ok(()) } else { core.release(unneeded).await }
        };
        stream::iter(batch).map(release).buffered(OWNERS_AT_ONCE).collect().await
    }

    async fn release(&self, unneeded: Unneeded) -> Result<()> {
        // A clock that jumped ahead has audited uploads that were still running. Most have ended by now.
        if let Some((owner, body)) = self.claimant(&unneeded).await?
            && self.model.ownership(&owner, body, Rigor::Strict).await?.holds
        {
            return Ok(());
        }
        self.model.bodies.release(&unneeded).await
    }

    /// For a reference or a piece that is held here, the row and the body that it was taken for.
    async fn claimant(&self, suspect: &Unneeded) -> Result<Option<(Owner, BodyId)>> {
        Ok(match suspect {
            Unneeded::Reference(reference) => {
                let claim = Table::<BlockRefs>::new(&self.quorums)?.get_local(&reference.key()).await?;
                claim.as_ref().and_then(Claim::held).map(|owner| (owner.clone(), reference.body))
            }
            Unneeded::Piece(id) => {
                let claim = self.model.bodies.pieces.get_local(&id.key()).await?;
                claim.as_ref().and_then(Claim::held).map(|piece| (piece.owner.clone(), id.body))
            }
            Unneeded::Body(_) => None,
        })
    }

    async fn audit(&self, suspects: Vec<Unneeded>) -> Vec<Result<()>> {
        let mut claimants = Vec::new();
        for suspect in &suspects {
            claimants.push(self.claimant(suspect).await);
        }
        let subjects: BTreeSet<_> = claimants.iter().flatten().flatten().cloned().collect();
        let read = |(owner, body): (Owner, BodyId)| async move {
            let seen = self.model.ownership(&owner, body, Rigor::Unanimous).await;
            ((owner, body), seen.and_then(|seen| if self.is_settled() { Ok(seen.holds) } else { Err(Fault::NotReady) }))
        };
        let held: BTreeMap<_, _> = stream::iter(subjects).map(read).buffer_unordered(OWNERS_AT_ONCE).collect().await;
        let held = &held;
        let judge = |(suspect, claimant): (Unneeded, Result<Option<(Owner, BodyId)>>)| async move {
            match claimant?.and_then(|claimant| held.get(&claimant)).cloned().transpose()? {
                Some(false) => self.queue_release(suspect).await,
                _ => Ok(()),
            }
        };
        futures_util::future::join_all(suspects.into_iter().zip(claimants).map(judge)).await
    }
}
