//! An object's row.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::access::{Account, ObjectAccess};
use super::body::{Body, HasBody, note_superseded};
use super::version::{VersionChore, implied_by_head, version_chores};
use super::{BucketId, Checksum, Encryption, Protection, UploadId, Usage, VersionId, usage};
use crate::crdt::{Register, Stamp};
use crate::env::Time;
use crate::fault::Result;
use crate::store::Txn;
use crate::table::{Entry, Schema, TableId};

/// The longest key that S3 allows.
pub const MAX_KEY_BYTES: usize = 1024;

/// Content-Type, user metadata and the like: lower-case names, with values as they were sent.
pub type Headers = Vec<(String, Bytes)>;

pub type Tags = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
        let mut digits = [b'"'; 33];
        hex::encode_to_slice(self.md5, &mut digits[1..]).map_err(|_| std::fmt::Error)?;
        f.write_str(str::from_utf8(&digits).map_err(|_| std::fmt::Error)?)?;
        if self.parts > 0 {
            write!(f, "-{}", self.parts)?;
        }
        f.write_str("\"")
    }
}

/// What a client sets beside the body.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub headers: Headers,
    pub protection: Protection,
    pub tags: Tags,
    pub access: ObjectAccess,
    /// With it, the ETag is keyed and the checksum concealed. It never changes.
    pub encryption: Option<Encryption>,
}

/// Which rows hold an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Place {
    /// Only the head: it was written while versioning was off.
    Head,
    /// The head, and the version row that each replica derives from it. Edits go to the version row.
    Both,
    /// The head names a version row, and has only what a listing shows.
    Pointer,
}

/// One version of a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub size: u64,
    pub etag: ETag,
    /// Kept apart from the stamp, which may run ahead of every clock.
    pub modified: Time,
    pub attributes: Attributes,
    pub checksum: Option<Checksum>,
    pub is_delete_marker: bool,
    /// Its place among the key's versions.
    pub(super) order: Stamp,
    pub(super) is_null: bool,
    pub(super) place: Place,
    /// The upload that made the object, so that its completion can be repeated.
    pub(super) upload: Option<UploadId>,
    /// Runs of parts of one size: how many, and that size.
    pub(super) part_sizes: Vec<(u16, u64)>,
    pub(super) body: Body,
}

impl Object {
    /// Committing it sets its order and place.
    pub(super) fn new(size: u64, etag: ETag, modified: Time, body: Body) -> Self {
        let (attributes, checksum, order, upload, part_sizes) = Default::default();
        Self {
            size,
            etag,
            modified,
            attributes,
            checksum,
            is_delete_marker: false,
            order,
            is_null: true,
            place: Place::Head,
            upload,
            part_sizes,
            body,
        }
    }

    pub fn version_id(&self) -> VersionId {
        if self.is_null { VersionId::Null } else { VersionId::Id(self.order) }
    }

    pub(super) fn pointer(&self) -> Self {
        let Self { size, etag, modified, is_delete_marker, order, is_null, .. } = *self;
        let mut attributes = Attributes::default();
        attributes.access.owner.clone_from(&self.attributes.access.owner);
        Self {
            attributes,
            is_delete_marker,
            order,
            is_null,
            place: Place::Pointer,
            ..Self::new(size, etag, modified, Body::Inline(Bytes::new()))
        }
    }

    pub(super) fn listed(&self) -> ListedObject {
        let Self { size, etag, modified, order, is_null, .. } = *self;
        ListedObject { size, etag, modified, owner: self.attributes.access.owner.clone().map(Box::new), order, is_null }
    }

    /// An object that was put whole has one part.
    pub fn part_sizes(&self) -> impl Iterator<Item = u64> + use<> {
        let runs = if self.part_sizes.is_empty() { vec![(1, self.size)] } else { self.part_sizes.clone() };
        runs.into_iter().flat_map(|(count, size)| std::iter::repeat_n(size, count.into()))
    }

    /// The bytes of the part with this place, counted from 1.
    pub fn part_range(&self, number: u16) -> Option<Range<u64>> {
        let mut sizes = self.part_sizes();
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
    /// `None` stands for the bucket's owner.
    pub owner: Option<Box<Account>>,
    pub(super) order: Stamp,
    pub(super) is_null: bool,
}

/// Each row is the *head* of a key: its current version.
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
        Some(row.project(|object| (!object.is_delete_marker).then(|| object.listed())))
    }

    fn derived(key: &[u8], row: &Self::Row) -> Result<Vec<Entry>> {
        row.value.iter().filter_map(|object| implied_by_head(key, object).transpose()).collect()
    }

    fn changed(txn: &mut Txn, key: &[u8], old: Option<&Self::Row>, new: Option<&Self::Row>) -> Result<()> {
        note_superseded(txn, (Self::ID, key), old, new, |object| object.place == Place::Head)?;
        usage::count::<_, Self>(txn, key, [old, new], |object| Usage {
            objects: (!object.is_delete_marker).into(),
            bytes: if object.place == Place::Head { object.size } else { 0 },
            ..Usage::default()
        })?;
        // The head fell back. A version in between may have arrived after the remover looked.
        match (old.and_then(|old| old.value.as_ref()), new) {
            (Some(old), Some(new))
                if old.place != Place::Head && new.value.as_ref().is_none_or(|new| new.order < old.order) =>
            {
                version_chores().push(txn, txn.now(), &VersionChore::CheckHead(Bytes::copy_from_slice(key), old.order))
            }
            _ => Ok(()),
        }
    }
}
