//! The rows of multipart uploads and their parts.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::body::{Body, HasBody, note_superseded};
use super::object::Objects;
use super::{Algorithm, Attributes, BucketId, Checksum, ChecksumType, ETag, Usage, compound_key, usage};
use crate::crdt::Register;
use crate::env::Time;
use crate::fault::Result;
use crate::id::define_id;
use crate::store::{Queue, QueueId, Txn};
use crate::table::{Position, Schema, TableId};

define_id!(
    /// Starts with the time, so that the uploads of one key list in the order in which they began.
    UploadId,
    16
);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    pub initiated: Time,
    /// The access key that began it.
    pub initiator: String,
    pub checksum: Option<(Algorithm, ChecksumType)>,
    /// A listing has only the owner and the ACL.
    pub attributes: Attributes,
}

/// An upload's row key is a compound key that ends in its id.
pub struct Uploads;

impl Uploads {
    pub(super) fn key(bucket: BucketId, key: &str, id: UploadId) -> Bytes {
        compound_key::join(&Objects::key(bucket, key), &id.0)
    }

    /// The object's key, and the id.
    pub(super) fn split(row_key: &[u8]) -> Result<(String, UploadId)> {
        let (head, id) = compound_key::split(row_key)?;
        Ok((compound_key::key_text(&head)?, UploadId(id)))
    }
}

/// Uploads, by row key, that one replica saw end. Their parts can go once a quorum confirms it.
pub fn ended_uploads() -> Queue<Bytes> {
    Queue::new(QueueId::EndedUploads)
}

/// Uploads, by row key, that got a part. Each is checked once, in case it had already ended.
pub fn part_audits() -> Queue<Bytes> {
    Queue::new(QueueId::PartAudits)
}

impl Schema for Uploads {
    const ID: TableId = TableId::UPLOADS;
    const NAME: &'static str = "uploads";
    type Row = Register<Upload>;
    type Listed = Upload;

    fn listed(row: &Self::Row) -> Option<Register<Upload>> {
        Some(row.project(|upload| {
            let attributes = Attributes { access: upload.attributes.access.clone(), ..Attributes::default() };
            Some(Upload { attributes, initiator: upload.initiator.clone(), ..*upload })
        }))
    }

    fn changed(txn: &mut Txn, key: &[u8], old: Option<&Self::Row>, new: Option<&Self::Row>) -> Result<()> {
        usage::count::<_, Self>(txn, key, [old, new], |_| Usage { uploads: 1, ..Usage::default() })?;
        match new {
            Some(Register { value: None, .. }) => ended_uploads().push(txn, txn.now(), &Bytes::copy_from_slice(key)),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub number: u16,
    pub size: u64,
    pub etag: ETag,
    pub modified: Time,
    pub checksum: Option<Checksum>,
    pub(super) body: Body,
}

impl HasBody for Part {
    fn body(&self) -> &Body {
        &self.body
    }
}

/// A part's row key is its upload's, then its number. The parts of an upload share a position.
pub struct Parts;

impl Parts {
    pub(super) fn key(upload: &[u8], number: u16) -> Bytes {
        [upload, &number.to_be_bytes()].concat().into()
    }

    pub(super) fn upload_key(part: &[u8]) -> &[u8] {
        &part[..part.len().saturating_sub(size_of::<u16>())]
    }
}

impl Schema for Parts {
    const ID: TableId = TableId::PARTS;
    const NAME: &'static str = "parts";
    type Row = Register<Part>;
    type Listed = ();

    fn position(key: &[u8]) -> Position {
        Position::hash_of(Self::upload_key(key))
    }

    fn changed(txn: &mut Txn, key: &[u8], old: Option<&Self::Row>, new: Option<&Self::Row>) -> Result<()> {
        if new.is_some_and(|new| new.value.is_some()) {
            part_audits().push(txn, txn.now(), &Bytes::copy_from_slice(Self::upload_key(key)))?;
        }
        usage::count::<_, Self>(txn, key, [old, new], |part| Usage { upload_bytes: part.size, ..Usage::default() })?;
        note_superseded(txn, (Self::ID, key), old, new, |_| true)
    }
}
