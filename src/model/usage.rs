//! What each bucket holds, and its quotas.
//!
//! A replica counts its own rows by bucket and partition, in the transaction that changes them. So the counts follow
//! the rows through crashes, repairs and layout changes, and need no repair of their own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::{Bucket, BucketId, Error, Model, Result};
use crate::crdt::Register;
use crate::fault::{self, Fault};
use crate::layout::{Partition, partitions};
use crate::rpc::{Method, Request};
use crate::store::{KeyRange, Kv, Space, Step, Txn, decode, encode};
use crate::table::{Quorums, Schema};

const RECORD: &str = "bucket usage/";
/// A node that is slower is left out of the count.
const PATIENCE: Duration = Duration::from_secs(2);
/// A count is reused for this long, while the bucket is further from its quotas than clients can write meanwhile.
const REUSE: Duration = Duration::from_secs(1);
const MARGIN: Usage = Usage { objects: 20_000, bytes: 2 << 30, uploads: 0, upload_bytes: 2 << 30 };

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Usage {
    /// The keys that a listing shows.
    pub objects: u64,
    /// Of all versions, before compression and replication.
    pub bytes: u64,
    /// Unfinished multipart uploads, and the bytes of their parts.
    pub uploads: u64,
    pub upload_bytes: u64,
}

impl Usage {
    fn combine(self, other: Self, each: fn(u64, u64) -> u64) -> Self {
        Self {
            objects: each(self.objects, other.objects),
            bytes: each(self.bytes, other.bytes),
            uploads: each(self.uploads, other.uploads),
            upload_bytes: each(self.upload_bytes, other.upload_bytes),
        }
    }

    fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    /// A replica that missed a write or a delete is outvoted.
    fn median(counts: &[Self]) -> Option<Self> {
        let of = |field: fn(&Self) -> u64| {
            let mut values: Vec<_> = counts.iter().map(field).collect();
            values.sort_unstable();
            values.get(values.len() / 2).copied()
        };
        let (objects, bytes) = (of(|count| count.objects)?, of(|count| count.bytes)?);
        Some(Self {
            objects,
            bytes,
            uploads: of(|count| count.uploads)?,
            upload_bytes: of(|count| count.upload_bytes)?,
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Quotas {
    pub max_objects: Option<u64>,
    /// Bounds the versions, and apart from them the parts of unfinished uploads.
    pub max_bytes: Option<u64>,
}

impl Quotas {
    /// Only what grows is checked, so a bucket that is over its quota can be brought back under it.
    fn check(self, used: Usage, added: Usage) -> Result<()> {
        let after = used.plus(added);
        let limits = [
            (self.max_objects, added.objects, after.objects, "objects"),
            (self.max_bytes, added.bytes, after.bytes, "bytes"),
            (self.max_bytes, added.upload_bytes, after.upload_bytes, "bytes in unfinished uploads"),
        ];
        limits.into_iter().try_for_each(|(limit, added, after, unit)| match limit {
            Some(limit) if added > 0 && after > limit => Err(Error::QuotaExceeded { limit, unit }),
            _ => Ok(()),
        })
    }
}

/// The hook of every table whose rows count. Their keys start with the bucket's id.
pub(super) fn count<T, S: Schema<Row = Register<T>>>(
    txn: &mut Txn,
    key: &[u8],
    rows: [Option<&Register<T>>; 2],
    weigh: fn(&T) -> Usage,
) -> fault::Result<()> {
    let [old, new] = rows.map(|row| row.and_then(|row| row.value.as_ref()).map(weigh).unwrap_or_default());
    if old == new {
        return Ok(());
    }
    let slot = [prefix(BucketId::of_row(key)), vec![S::position(key).partition()]].concat();
    let before: Option<Usage> = txn.get(Space::State, &slot)?.map(|bytes| decode(RECORD, &bytes)).transpose()?;
    match before.unwrap_or_default().plus(new).combine(old, u64::saturating_sub) {
        after if after == Usage::default() => txn.delete(Space::State, slot),
        after => txn.put(Space::State, slot, encode(&after)?),
    }
    Ok(())
}

fn prefix(bucket: BucketId) -> Vec<u8> {
    [RECORD.as_bytes(), &bucket.0].concat()
}

fn counts_in(kv: &dyn Kv, bucket: BucketId) -> fault::Result<BTreeMap<Partition, Usage>> {
    let mut counts = BTreeMap::new();
    kv.scan(Space::State, &KeyRange::prefix(&prefix(bucket)), &mut |slot, value| {
        counts.insert(slot.last().copied().unwrap_or_default(), decode(RECORD, value)?);
        Ok(Step::Next)
    })?;
    Ok(counts)
}

#[derive(Serialize, Deserialize)]
struct GetUsage(BucketId);

impl Request for GetUsage {
    const METHOD: Method = Method::BucketUsage;
    type Reply = BTreeMap<Partition, Usage>;
}

/// The counts of the last second, with what this node has admitted since.
#[derive(Default)]
pub(super) struct RecentUsage(Mutex<BTreeMap<BucketId, (Instant, Usage)>>);

pub(super) fn serve(quorums: &Arc<Quorums>) {
    quorums
        .rpc()
        .router()
        .serve(quorums, |quorums, _, GetUsage(bucket)| quorums.replica.store.read(move |kv| counts_in(kv, bucket)));
}

impl Model {
    /// Exact while the replicas agree. It needs one replica of each partition.
    pub async fn usage(&self, bucket: BucketId) -> Result<Usage> {
        let (view, rpc) = (self.quorums.replica.layouts.view(), self.quorums.rpc());
        let version = view.history.read_version()?;
        let ask =
            |node| async move { Some((node, timeout(PATIENCE, rpc.call(node, &GetUsage(bucket))).await.ok()?.ok()?)) };
        let holders = view.history.nodes().into_iter().filter(|&node| version.partitions_of(node) > 0);
        let answers: BTreeMap<_, _> = join_all(holders.map(ask)).await.into_iter().flatten().collect();
        partitions().try_fold(Usage::default(), |total, partition| {
            let answered = version.replicas(partition).iter().filter_map(|node| answers.get(node));
            let counts: Vec<_> = answered.map(|counts| counts.get(&partition).copied().unwrap_or_default()).collect();
            Ok(total.plus(Usage::median(&counts).ok_or_else(|| Fault::NoQuorum(Fault::Unreachable.into()))?))
        })
    }

    /// Writes that run at the same time are each checked without the others, so together they may pass a quota.
    pub(super) async fn check_quotas(&self, bucket: &Bucket, added: Usage) -> Result<()> {
        if bucket.quotas == Quotas::default() || added == Usage::default() {
            return Ok(());
        }
        if let Some((counted, used)) = self.recent_usage.0.lock().get_mut(&bucket.id)
            && counted.elapsed() < REUSE
            && bucket.quotas.check(used.plus(MARGIN), added).is_ok()
        {
            *used = used.plus(added);
            return Ok(());
        }
        let used = Box::pin(self.usage(bucket.id)).await?;
        let mut recent = self.recent_usage.0.lock();
        recent.retain(|_, (counted, _)| counted.elapsed() < REUSE);
        recent.insert(bucket.id, (Instant::now(), used.plus(added)));
        bucket.quotas.check(used, added)
    }
}
