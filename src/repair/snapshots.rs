//! Takes snapshots of the metadata, on command and on a timer.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::Core;
use crate::fault::{Fault, Result};
use crate::rpc::{Method, Request};
use crate::store::{Origin, Snapshot};

/// A wait for the wall clock is cut into pieces, since the clock may jump. Also the pause after a failure.
const LONGEST_NAP: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct SnapshotSettings {
    pub dir: PathBuf,
    /// `None` takes them only on command.
    pub interval: Option<Duration>,
    /// Of those by the timer, and as many of those by command.
    pub kept: usize,
}

/// With `start`, asks for a snapshot of a moment after this request. Copying one can outlast a call, so callers poll.
#[derive(Serialize, Deserialize)]
pub struct AskSnapshot {
    pub start: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SnapshotProgress {
    pub running: bool,
    /// The path of the last one by command since the node started.
    pub last: Option<Result<String>>,
}

impl Request for AskSnapshot {
    const METHOD: Method = Method::Snapshot;
    type Reply = SnapshotProgress;
}

#[derive(Default)]
struct Commands {
    /// Requests so far, how many of them a snapshot has answered, and how it went.
    state: Mutex<(u64, u64, Option<Result<String>>)>,
    arrived: Notify,
}

impl Core {
    pub fn start_snapshots(self: &Arc<Self>, settings: SnapshotSettings) {
        let commands = Arc::<Commands>::default();
        self.rpc.router().serve(&commands, |commands, _, AskSnapshot { start }| async move {
            let (asked, answered, last) = &mut *commands.state.lock();
            if start {
                *asked += 1;
                commands.arrived.notify_one();
            }
            Ok(SnapshotProgress { running: *asked > *answered, last: last.clone() })
        });
        let core = self.clone();
        // One task takes them all, so that no two share the draft's name.
        self.env.spawn(async move {
            let mut nap = Duration::ZERO;
            loop {
                tokio::select! {
                    () = commands.arrived.notified() => {
                        let asked = commands.state.lock().0;
                        let taken = core.snapshot(&settings, Origin::Command).await;
                        let (_, answered, last) = &mut *commands.state.lock();
                        (*answered, *last) = (asked, Some(taken));
                        nap = Duration::ZERO;
                    }
                    () = sleep(nap), if settings.interval.is_some() => {
                        let interval = settings.interval.unwrap_or(LONGEST_NAP);
                        nap = core.snapshot_if_due(&settings, interval).await.unwrap_or(interval).min(LONGEST_NAP);
                    }
                }
            }
        });
    }

    /// Returns the time until the next. It follows from the snapshots on disk, so restarts do not put it off.
    async fn snapshot_if_due(&self, settings: &SnapshotSettings, interval: Duration) -> Result<Duration> {
        let (dir, me, view) = (settings.dir.clone(), self.rpc.me(), self.layouts.view());
        if view.history.cluster().is_none() || view.awaits_restore_choice() {
            return Err(Fault::NotReady);
        }
        // If the folder cannot be read, taking a snapshot says so.
        let all = self.env.blocking(move || Snapshot::list(&dir)).await.unwrap_or_default();
        let now = self.env.now();
        let last = all.iter().rfind(|s| s.node == me && s.origin == Origin::Timer && s.taken <= now);
        match last.map(|last| (last.taken + interval).since(now)).filter(|left| !left.is_zero()) {
            Some(left) => Ok(left),
            None => self.snapshot(settings, Origin::Timer).await.map(|_| interval),
        }
    }

    async fn snapshot(&self, settings: &SnapshotSettings, origin: Origin) -> Result<String> {
        let (snapshot, kept) = (Snapshot::plan(&settings.dir, self.rpc.me(), self.env.now(), origin), settings.kept);
        let path = std::path::absolute(&snapshot.path)?.display().to_string();
        let take = async {
            let taken = self.store.read(move |kv| snapshot.take(kv).and_then(|()| snapshot.prune_others(kept))).await;
            taken.map(|()| 1).map_err(|fault| Fault::Refused(format!("cannot write the snapshot {path}: {fault}")))
        };
        self.step("metadata snapshot", take).await?;
        tracing::info!(path, "took a snapshot of the metadata");
        Ok(path)
    }
}
