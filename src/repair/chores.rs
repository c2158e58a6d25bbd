//! Clears up after ended uploads, deleted buckets and removed versions.

use std::sync::Arc;

use super::Core;
use super::workers::QueueWorker;
use crate::fault::{Fault, Result};
use crate::model::{BucketId, deleted_buckets, ended_uploads, part_audits, version_chores};

impl Core {
    pub(super) fn start_chores(self: &Arc<Self>) {
        let (grace, soon) = (self.settings.grace, self.settings.settling_time());
        let clear_parts = |core: Arc<Self>, upload| async move { core.model.clear_parts_if_ended(&upload).await };
        self.spawn_queue(QueueWorker::new("ended uploads", ended_uploads, soon), clear_parts);
        self.spawn_queue(QueueWorker::new("part audit", part_audits, grace), clear_parts);
        self.spawn_queue(QueueWorker::new("deleted buckets", deleted_buckets, soon), Self::clear_deleted_bucket);
        self.spawn_queue(QueueWorker::new("versions", version_chores, soon), |core, chore| async move {
            // The row that queued it may be only on new replicas, where no read looks yet.
            let fence = core.layouts.view().history.fence();
            if fence.read == fence.newest { core.model.do_version_chore(&chore).await } else { Err(Fault::NotReady) }
        });
    }

    /// Sweeps twice, because a write that began before the delete may land as late as half the grace period after it.
    async fn clear_deleted_bucket(self: Arc<Self>, (bucket, is_last): (BucketId, bool)) -> Result<()> {
        self.model.clear_deleted_bucket(bucket).await?;
        let later = self.env.now() + self.settings.grace;
        self.store
            .commit(0, move |txn| if is_last { Ok(()) } else { deleted_buckets().push(txn, later, &(bucket, true)) })
            .await
    }
}
