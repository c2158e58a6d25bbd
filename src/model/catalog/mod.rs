//! The buckets and keys, of which every node has a copy. Authorising a request costs no RPC.

mod aliases;
mod buckets;
mod cached;
mod keys;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::bucket::{BucketNames, Buckets};
use super::key::Keys;
use super::{AccessKey, Bucket, BucketId};
use crate::env::Env;
use crate::table::Quorums;
use cached::Cached;

/// Bounds the quorum reads that requests with unknown keys or buckets can cause.
const RECHECKS_A_SECOND: u32 = 500;

pub struct Catalog {
    env: Env,
    keys: Cached<Keys, AccessKey>,
    names: Cached<BucketNames, BucketId>,
    buckets: Cached<Buckets, Bucket>,
    /// When the current second began, and the rechecks in it.
    rechecks: Mutex<(Instant, u32)>,
}

impl Catalog {
    pub(super) fn new(quorums: &Arc<Quorums>) -> crate::fault::Result<Self> {
        let (keys, names, buckets) = (Cached::new(quorums)?, Cached::new(quorums)?, Cached::new(quorums)?);
        Ok(Self { env: quorums.env().clone(), keys, names, buckets, rechecks: Mutex::new((Instant::now(), 0)) })
    }

    fn may_recheck(&self) -> bool {
        let mut rechecks = self.rechecks.lock();
        if rechecks.0.elapsed() >= Duration::from_secs(1) {
            *rechecks = (Instant::now(), 0);
        }
        rechecks.1 = rechecks.1.saturating_add(1);
        rechecks.1 <= RECHECKS_A_SECOND
    }
}
