//! An object's row.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::body::{Body, HasBody, note_superseded};
use super::{BucketId, Checksum, UploadId};
use crate::crdt::Register;
use crate::env::Time;
use crate::fault::Result;
use crate::store::Txn;
use crate::table::{Schema, TableId};

/// Content-Type, user metadata and the like: lower-case names, with values as they were sent.
pub type Headers = Vec<(String, Bytes)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ETag {
    pub md5: [u8; 16],
    /// 0 unless the object came from a multipart upload.
    pub parts: u16,
}

impl ETag {
    /// Reads it with or without its quotes.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim().trim_matches('"');
        let (digits, parts) =
            text.split_once('-').map_or(Some((text, 0)), |(digits, n)| Some((digits, n.parse().ok()?)))?;
        let mut md5 = [0; 16];
        hex::decode_to_slice(digits, &mut md5).ok()?;
        Some(Self { md5, parts })
    }
}

/// With its quotes.
impl std::fmt::Display for ETag {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\"{:032x}", u128::from_be_bytes(self.md5))?;
        if self.parts > 0 {
            write!(f, "-{}", self.parts)?;
        }
        f.write_str("\"")
    }
}

/// What was computed over a body as it arrived.
#[derive(Clone, Debug)]
pub struct Digests {
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub size: u64,
    pub etag: ETag,
    /// Kept apart from the stamp, which may run ahead of every clock.
    pub modified: Time,
    pub headers: Headers,
    pub checksum: Option<Checksum>,
    /// The upload that made the object, so that its completion can be repeated.
    pub(super) upload: Option<UploadId>,
    /// Runs of parts of one size: how many, and that size.
    pub(super) part_sizes: Vec<(u16, u64)>,
    pub(super) body: Body,
}

impl Object {
    /// The bytes of the part with this place, counted from 1. An object that was put whole has one part.
    pub fn part_range(&self, number: u16) -> Option<Range<u64>> {
        if self.part_sizes.is_empty() {
            return (number == 1).then_some(0..self.size);
        }
        let mut sizes = self.part_sizes.iter().flat_map(|&(count, size)| std::iter::repeat_n(size, count.into()));
        let start = sizes.by_ref().take(usize::from(number.checked_sub(1)?)).fold(0, u64::saturating_add);
        Some(start..start.saturating_add(sizes.next()?))
    }
}

impl HasBody for Object {
    fn body(&self) -> &Body {
        &self.body
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedObject {
    pub size: u64,
    pub etag: ETag,
    pub modified: Time,
}

pub struct Objects;

impl Objects {
    pub(super) fn key(bucket: BucketId, key: &str) -> Bytes {
        [&bucket.0, key.as_bytes()].concat().into()
    }
}

impl Schema for Objects {
    const ID: TableId = TableId::OBJECTS;
    const NAME: &'static str = "objects";
    type Row = Register<Object>;
    type Listed = ListedObject;

    fn listed(row: &Self::Row) -> Option<Register<ListedObject>> {
        Some(row.project(|&Object { size, etag, modified, .. }| ListedObject { size, etag, modified }))
    }

    fn changed(txn: &mut Txn, key: &[u8], old: Option<&Self::Row>, new: Option<&Self::Row>) -> Result<()> {
        note_superseded(txn, (Self::ID, key), old, new)
    }
}
