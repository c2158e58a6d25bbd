//! What the store needs of a disk. Every method may block.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::fault::Result;

/// A separate key space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Space {
    /// The node's own records: identity, layout, peers, progress of background work.
    State,
    /// Rows of every table, by position.
    Rows,
    /// Summaries of the rows that can be listed, by key.
    Index,
    /// Leaves of the Merkle trees.
    Tree,
    /// Where each block lies in the volume.
    Blocks,
    /// Durable work queues and hints.
    Queues,
}

impl Space {
    pub const ALL: [Space; 6] = [Space::State, Space::Rows, Space::Index, Space::Tree, Space::Blocks, Space::Queues];
}

/// `None` deletes.
pub type Batch = BTreeMap<(Space, Vec<u8>), Option<Bytes>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Vec<u8>,
    /// Exclusive; `None` is unbounded.
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    pub fn prefix(prefix: &[u8]) -> Self {
        Self { start: prefix.to_vec(), end: prefix_end(prefix) }
    }

    /// Leaves out the keys before `start`.
    pub fn starting_at(mut self, start: Vec<u8>) -> Self {
        self.start = self.start.max(start);
        self
    }

    /// The same keys, each with `prefix` before it.
    pub fn under(&self, prefix: &[u8]) -> Self {
        let end = self.end.as_ref().map_or_else(|| prefix_end(prefix), |end| Some([prefix, end].concat()));
        Self { start: [prefix, &self.start].concat(), end }
    }

    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_deref().is_none_or(|end| key < end)
    }

    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }
}

/// The least key greater than every key that starts with `prefix`.
pub fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}

/// The least key greater than `key`.
pub fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Where a scan goes next.
pub enum Step {
    Next,
    /// Forward, to the first key at or after this one.
    Seek(Vec<u8>),
    Stop,
}

impl Step {
    pub fn next_if(more: bool) -> Self {
        if more { Step::Next } else { Step::Stop }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Room {
    pub free_bytes: u64,
    pub total_bytes: u64,
}

impl Room {
    /// New data is refused before the disk is really full, since deleting needs room for the log
    /// and for compaction.
    pub fn is_low(self) -> bool {
        self.free_bytes < (self.total_bytes / 20).clamp(64 << 20, 1 << 30)
    }
}

pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<Step> + 'a;

pub trait Kv: Send + Sync + 'static {
    fn get(&self, space: Space, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Like `get`, but `None` rather than waiting for the disk.
    fn get_cached(&self, space: Space, key: &[u8]) -> Option<Result<Option<Vec<u8>>>>;

    /// Visits keys and values in order, as they were at one moment.
    fn scan(&self, space: Space, range: &KeyRange, visit: &mut Visitor) -> Result<()>;

    /// Atomic. Durable before it returns, and before any read can see it.
    fn write(&self, batch: &Batch) -> Result<()>;

    /// Returns before the write is durable. Only a planted bug does that.
    #[cfg(test)]
    fn write_unsynced(&self, batch: &Batch) -> Result<()> {
        self.write(batch)
    }

    /// Gives the space of deleted keys back to the file system, if there is enough to be worth it.
    /// `live_rows` is how many keys `Space::Rows` has.
    fn reclaim(&self, live_rows: u64) -> Result<()>;

    /// Writes a copy of all spaces, as they were at one moment, into a new folder.
    fn checkpoint(&self, _folder: &std::path::Path) -> Result<()> {
        Err(crate::fault::Fault::Refused("this database has no files to copy".into()))
    }

    fn room(&self) -> Result<Room>;
}

pub type SegmentId = u64;

/// Append-only files in which holes can be punched.
pub trait Volume: Send + Sync + 'static {
    fn create(&self, segment: SegmentId) -> Result<()>;

    /// Whether a segment of this length should take no more, because a new one would go to a better place.
    fn is_full(&self, _segment: SegmentId, _length: u64) -> bool {
        false
    }

    /// The bytes and the file's name are durable before it returns.
    fn append(&self, segment: SegmentId, pieces: &[Bytes]) -> Result<()>;

    /// Returns fewer bytes than asked for if the file is short or gone.
    fn read(&self, segment: SegmentId, offset: u64, length: usize) -> Result<Bytes>;

    /// Frees the bytes from `start` to `end`, or to the end of the file.
    fn punch(&self, segment: SegmentId, start: u64, end: Option<u64>) -> Result<()>;

    /// Succeeds if the file is already gone.
    fn remove(&self, segment: SegmentId) -> Result<()>;

    fn list(&self) -> Result<Vec<SegmentId>>;

    /// Keeps damaged bytes aside for an operator to look at, or with `None` discards them.
    fn quarantine(&self, name: &str, bytes: Option<&[u8]>) -> Result<()>;

    fn room(&self) -> Result<Room>;
}
