//! The requests that a replica serves.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::page::{Grouping, Page};
use super::{Branch, Digest, Entry, Position, RowState, Stored, Sum, TableId};
use crate::layout::Fence;
use crate::rpc::{Method, Request};
use crate::store::KeyRange;

/// Only catalog rows, which every node keeps, may travel without a fence.
pub type MaybeFence = Option<Fence>;

/// The reply may cover only the first keys, if their rows are large.
#[derive(Serialize, Deserialize)]
pub struct Read {
    pub fence: MaybeFence,
    pub table: TableId,
    /// Each with the digest of the row that the sender already has.
    pub keys: Vec<(Bytes, Option<Digest>)>,
}

#[derive(Serialize, Deserialize)]
pub enum Found {
    Nothing,
    Same,
    Row(Bytes),
}

impl Found {
    /// `known` is the digest that came with the key.
    pub(super) fn new(stored: Option<Stored>, known: Option<Digest>) -> Self {
        match stored {
            None => Found::Nothing,
            Some(stored) if Some(stored.digest) == known => Found::Same,
            Some(stored) => Found::Row(stored.row),
        }
    }
}

impl Request for Read {
    const METHOD: Method = Method::TableRead;
    type Reply = Vec<Found>;

    fn reply_bytes(&self) -> usize {
        self.keys.len() * 4096
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    Client,
    ReadRepair,
    Hint,
    Sync,
}

/// Merges rows: all or none, unless they come from hints or a sync.
#[derive(Serialize, Deserialize)]
pub struct Write {
    pub fence: MaybeFence,
    pub cause: Cause,
    pub entries: Vec<Entry>,
    /// Whether to send back the merged rows.
    pub echo: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Written {
    pub changed: u64,
    pub rows: Vec<Bytes>,
}

impl Request for Write {
    const METHOD: Method = Method::TableWrite;
    type Reply = Written;
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Source {
    /// The listed forms of the live rows, in all partitions that the replica holds in the read version.
    Index,
    /// The whole rows at one position, tombstones too.
    At(Position),
}

#[derive(Serialize, Deserialize)]
pub struct Scan {
    pub fence: Fence,
    pub table: TableId,
    pub source: Source,
    pub range: KeyRange,
    pub grouping: Option<Grouping>,
    pub limit: usize,
}

impl Request for Scan {
    const METHOD: Method = Method::TableScan;
    type Reply = Page;

    fn reply_bytes(&self) -> usize {
        self.limit.saturating_mul(100)
    }
}

/// Drops tombstones that have not changed.
#[derive(Serialize, Deserialize)]
pub struct Purge {
    pub fence: Fence,
    pub rows: Vec<RowState>,
}

impl Request for Purge {
    const METHOD: Method = Method::TablePurge;
    type Reply = ();
}

/// For each table, the sum of the roots of `partitions`. Replicas that agree need to exchange nothing else.
#[derive(Serialize, Deserialize)]
pub struct Totals {
    /// Without one, only the catalog tables are summed.
    pub fence: MaybeFence,
    pub partitions: Bytes,
}

impl Request for Totals {
    const METHOD: Method = Method::TableTotals;
    type Reply = Vec<(TableId, Sum)>;
}

#[derive(Serialize, Deserialize)]
pub struct Sums {
    pub fence: MaybeFence,
    pub table: TableId,
    pub branches: Vec<Branch>,
}

impl Request for Sums {
    const METHOD: Method = Method::TableTree;
    type Reply = Vec<Sum>;
}

/// Lists the rows of ascending branches, from the place `start` on.
#[derive(Serialize, Deserialize)]
pub struct Digests {
    pub fence: MaybeFence,
    pub table: TableId,
    pub branches: Vec<Branch>,
    pub start: Vec<u8>,
    /// The most rows in the page. A replica has a limit of its own too.
    pub limit: usize,
}

#[derive(Serialize, Deserialize)]
pub struct DigestPage {
    /// By place: a row's position, then its key.
    pub rows: Vec<(Bytes, Digest)>,
    /// The first place that the page does not cover.
    pub next: Option<Vec<u8>>,
}

impl Request for Digests {
    const METHOD: Method = Method::TableDigests;
    type Reply = DigestPage;

    fn reply_bytes(&self) -> usize {
        self.limit.saturating_mul(128)
    }
}

/// Asks a node to keep rows for a replica that is down.
#[derive(Serialize, Deserialize)]
pub struct KeepHint {
    pub target: crate::id::NodeId,
    pub entries: Vec<Entry>,
}

impl Request for KeepHint {
    const METHOD: Method = Method::TableHint;
    type Reply = ();
}
