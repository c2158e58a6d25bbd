//! Replays hints as soon as their target is back, and expires the rest.

use std::sync::Arc;

use tokio::time::sleep;

use super::Core;
use super::settings::LONGEST_NAP;
use super::workers::POLL;
use crate::env::Time;
use crate::fault::Result;
use crate::id::NodeId;
use crate::store::Due;
use crate::table::messages::{Cause, Write};
use crate::table::{Entry, Hints};

const HINTS_AT_ONCE: usize = 512;

impl Core {
    pub(super) fn start_hint_replay(self: &Arc<Self>) {
        let idle = |core: Arc<Self>| {
            let mut peers = core.rpc.watch_peers();
            async move {
                let may_expire = !core.quorums.hints.backlogs().is_empty();
                tokio::select! {
                    biased;
                    Ok(()) = peers.changed() => {}
                    // Hints come in crowds, and their target has only just failed.
                    () = core.quorums.hints.added() => sleep(POLL).await,
                    () = sleep(LONGEST_NAP), if may_expire => {}
                }
            }
        };
        let work = |core: Arc<Self>| async move {
            let targets = core.quorums.hints.backlogs().into_keys();
            let outcomes = futures_util::future::join_all(targets.map(|target| core.replay_hints(target))).await;
            // One target that keeps failing must not slow the others down.
            match outcomes.iter().flatten().sum() {
                0 => outcomes.into_iter().sum(),
                replayed => Ok(replayed),
            }
        };
        self.spawn_worker("hint replay", work, idle);
    }

    /// Deals with one batch.
    async fn replay_hints(&self, target: NodeId) -> Result<u64> {
        let is_up = self.rpc.is_up(target);
        let until = if is_up { Time(u64::MAX - 1) } else { self.env.now() - self.settings.hint_window };
        let hints = Hints::queue(target).due(&self.store, until, HINTS_AT_ONCE).await?;
        if hints.is_empty() {
            return Ok(0);
        }
        if is_up {
            let view = self.layouts.view();
            let is_wanted = |hint: &&Due<Entry>| {
                let partition = self.replica().table(hint.item.table).map(|rows| rows.rules.partition(&hint.item.key));
                self.env.now() < hint.time + self.settings.hint_window
                    && partition.is_ok_and(|partition| view.history.replicas(partition).contains(&target))
            };
            let entries = hints.iter().filter(is_wanted).map(|hint| hint.item.clone()).collect();
            let write = Write { fence: Some(view.history.fence()), cause: Cause::Hint, entries, echo: false };
            self.paced(self.layouts.call_fenced(target, &write)).await?;
        }
        let count = hints.len() as u64;
        self.quorums.hints.remove(target, hints).await.map(|()| count)
    }
}
