//! Multipart uploads.
//!
//! Completing an upload gives the object references of its own to the parts' blocks. Whatever then
//! happens to the upload, an abort at the same moment included, cannot take them away.

use bytes::Bytes;
use futures_util::future::try_join;
use futures_util::{Stream, TryFutureExt};

use super::body::Draft;
use super::encryption::plain_bytes;
use super::upload::{Parts, Uploads};
use super::{Algorithm, Attributes, Bucket, BucketId, Checksum, ChecksumType, Cipher, Condition, Digests, ETag, Error};
use super::{Model, Object, Part, Result, Upload, UploadId, Usage, part_checksums};
use crate::block::Owner;
use crate::crdt::Stamp;
use crate::fault::Fault;
use crate::store::{KeyRange, after};
use crate::table::{Position, Rigor, Schema};

pub const MAX_PARTS: u16 = 10_000;
const MAX_OBJECT_BYTES: u64 = 5 << 40;

/// An upload that was open when it was looked up.
pub struct OpenUpload {
    pub upload: Upload,
    row_key: Bytes,
    stamp: Stamp,
}

pub struct StagedPart<'a> {
    model: &'a Model,
    upload: &'a OpenUpload,
    number: u16,
    highest: Option<Stamp>,
    replaced_bytes: u64,
    draft: Draft,
}

/// A part, as CompleteMultipartUpload names it.
pub struct PartChoice {
    pub number: u16,
    pub etag: ETag,
    pub checksum: Option<Checksum>,
}

/// What CompleteMultipartUpload says that the result must be.
#[derive(Default)]
pub struct Expected {
    pub size: Option<u64>,
    pub checksum: Option<Checksum>,
    pub checksum_type: Option<ChecksumType>,
    /// On the object that it replaces.
    pub condition: Condition,
    /// An encrypted upload needs it only if it has checksums to add up.
    pub client_key: Option<[u8; 32]>,
}

impl Model {
    pub async fn create_upload(
        &self,
        bucket: &Bucket,
        key: &str,
        initiator: &str,
        attributes: Attributes,
        checksum: Option<(Algorithm, ChecksumType)>,
    ) -> Result<UploadId> {
        if let Some((algorithm, kind)) = checksum.filter(|&(algorithm, kind)| !algorithm.supports(kind)) {
            return Err(Error::Invalid(format!(
                "the {} checksum type cannot be used with {}",
                kind.name(),
                algorithm.name()
            )));
        }
        if attributes.protection != Default::default() && bucket.lock.is_none() {
            return Err(Error::LockNotEnabled);
        }
        let id = UploadId(self.env.dated_id());
        let upload = Upload { initiated: self.env.now(), initiator: initiator.into(), checksum, attributes };
        self.uploads.set_after(&Uploads::key(bucket.id, key, id), None, Some(upload)).await?;
        Ok(id)
    }

    pub async fn open_upload(&self, bucket: &Bucket, key: &str, id: UploadId) -> Result<OpenUpload> {
        let row_key = Uploads::key(bucket.id, key, id);
        let row = self.uploads.get(&row_key, Rigor::Configured).await?.unwrap_or_default();
        Ok(OpenUpload { upload: row.value.ok_or(Error::NoSuchUpload)?, row_key, stamp: row.stamp })
    }

    /// The first half of UploadPart and UploadPartCopy. If the upload has a checksum algorithm, the
    /// part must be committed with a checksum of that algorithm.
    pub async fn stage_part<'a, E: From<Error>>(
        &'a self,
        upload: &'a OpenUpload,
        number: u16,
        body: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
        expected_bytes: Option<u64>,
    ) -> Result<StagedPart<'a>, E> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(Error::Invalid(format!("a part number must be from 1 to {MAX_PARTS}")).into());
        }
        let key = Parts::key(&upload.row_key, number);
        let mut draft = Draft::new(&self.bodies, Owner { table: Parts::ID, key: key.clone() });
        let row = self.parts.get(&key, Rigor::BeforeWrite).map_err(|fault| Error::from(fault).into());
        let (row, ()) = try_join(row, draft.receive(body, expected_bytes, false)).await?;
        let highest = row.as_ref().map(|row| row.stamp);
        let replaced_bytes = row.and_then(|row| row.value).map_or(0, |part| part.size);
        Ok(StagedPart { model: self, upload, number, highest, replaced_bytes, draft })
    }

    /// Up to `limit` parts with numbers above `after_number`, and whether more follow.
    pub async fn list_parts(&self, upload: &OpenUpload, after_number: u16, limit: usize) -> Result<(Vec<Part>, bool)> {
        Ok(self.parts_of(&upload.row_key, after_number, limit, Rigor::Configured).await?)
    }

    /// Like `list_parts`. The parts of an encrypted upload show their checksums only to its cipher.
    pub async fn list_parts_with(
        &self,
        upload: &OpenUpload,
        cipher: Option<&Cipher>,
        after_number: u16,
        limit: usize,
    ) -> Result<(Vec<Part>, bool)> {
        let (mut parts, truncated) = self.list_parts(upload, after_number, limit).await?;
        for part in parts.iter_mut().filter(|_| upload.upload.attributes.encryption.is_some()) {
            match cipher {
                Some(cipher) => cipher.toggle(part.checksum.as_mut(), part.etag, 0),
                None => part.checksum = None,
            }
        }
        Ok((parts, truncated))
    }

    pub(super) async fn parts_of(
        &self,
        upload: &[u8],
        after_number: u16,
        limit: usize,
        rigor: Rigor,
    ) -> Result<(Vec<Part>, bool), Fault> {
        let range = KeyRange::prefix(upload).starting_at(after(&Parts::key(upload, after_number)));
        let (rows, truncated) = self.parts.scan_at(Position::hash_of(upload), range, limit, rigor).await?;
        Ok((rows.into_iter().map(|(_, part)| part).collect(), truncated))
    }

    /// Its parts are freed in the background.
    pub async fn abort_upload(&self, upload: &OpenUpload) -> Result<()> {
        Ok(self.uploads.set_after(&upload.row_key, Some(upload.stamp), None).await?)
    }

    /// Repeating it gives the same object, for as long as that is the key's current one.
    pub async fn complete_upload(
        &self,
        bucket: &Bucket,
        key: &str,
        id: UploadId,
        choices: &[PartChoice],
        expected: &Expected,
    ) -> Result<Object> {
        if choices.is_empty() {
            return Err(Error::Invalid("an upload needs at least one part".into()));
        }
        if !choices.is_sorted_by(|a, b| a.number < b.number) {
            return Err(Error::InvalidPartOrder);
        }
        let etag = multipart_etag(choices);
        let upload = match self.open_upload(bucket, key, id).await {
            Err(Error::NoSuchUpload) => {
                let done = self
                    .get_object(bucket, key)
                    .await?
                    .filter(|object| (object.upload, object.etag) == (Some(id), etag));
                return done.ok_or(Error::NoSuchUpload);
            }
            upload => upload?,
        };
        let needs_key =
            expected.client_key.is_some() || upload.upload.checksum.is_some() || expected.checksum.is_some();
        let encryption = upload.upload.attributes.encryption;
        let cipher = Cipher::unlock(encryption.filter(|_| needs_key), expected.client_key.as_ref())?;
        let (stored, _) = self.list_parts_with(&upload, cipher.as_ref(), 0, MAX_PARTS.into()).await?;
        let has_checksums = encryption.is_none() || cipher.is_some();
        let parts = choose_parts(&stored, choices, has_checksums, self.settings.min_part_bytes)?;
        let size = parts.iter().map(|part| part.size).fold(0, u64::saturating_add);
        if size > MAX_OBJECT_BYTES {
            return Err(Error::EntityTooLarge(MAX_OBJECT_BYTES));
        }
        if expected.size.is_some_and(|expected| expected != size) {
            return Err(Error::Invalid(format!("the parts add up to {size} bytes, not the size that was sent")));
        }
        let mut checksum = object_checksum(&upload.upload, &parts, expected)?;
        cipher.as_ref().inspect(|cipher| cipher.toggle(checksum.as_mut(), etag, 0));

        let (key, mut draft) = self.draft_object(bucket, key);
        let bodies: Vec<_> = parts.iter().map(|part| &part.body).collect();
        let (head, ()) = try_join(self.read_head(bucket, key), draft.copy(&bodies)).await?;
        if checksum.is_some() {
            draft.append(&part_checksums::encode(&parts, etag, cipher.as_ref())).await?;
        }
        let object = Object {
            attributes: upload.upload.attributes.clone(),
            checksum,
            upload: Some(id),
            part_sizes: parts.chunk_by(|a, b| a.size == b.size).map(|run| (run.len() as u16, run[0].size)).collect(),
            ..Object::new(size, etag, upload.upload.initiated, draft.finish().await?)
        };
        let object = self.commit(head, object, &expected.condition).await?;
        self.abort_upload(&upload).await?;
        Ok(object)
    }
}

impl StagedPart<'_> {
    pub async fn commit(self, Digests { md5, checksum }: Digests) -> Result<Part> {
        let Self { model, upload, number, highest, replaced_bytes, draft } = self;
        if let Some((algorithm, _)) = upload.upload.checksum
            && checksum.as_ref().is_none_or(|checksum| checksum.algorithm != algorithm)
        {
            return Err(Error::Invalid(format!("the parts of this upload need {} checksums", algorithm.name())));
        }
        // The upload may have ended while the body arrived.
        model
            .uploads
            .get(&upload.row_key, Rigor::Configured)
            .await?
            .and_then(|row| row.value)
            .ok_or(Error::NoSuchUpload)?;
        let size = plain_bytes(draft.size(), upload.upload.attributes.encryption);
        if let Some(bucket) = model.catalog.bucket_by_id(BucketId::of_row(&upload.row_key)).await? {
            // A part that is sent again takes the place of the first.
            let upload_bytes = size.saturating_sub(replaced_bytes);
            model.check_quotas(&bucket, Usage { upload_bytes, ..Usage::default() }).await?;
        }
        let body = draft.finish().await?;
        let part = Part { number, size, etag: ETag { md5, parts: 0 }, modified: model.env.now(), checksum, body };
        model.parts.set_after(&Parts::key(&upload.row_key, number), highest, Some(part.clone())).await?;
        Ok(part)
    }
}

fn multipart_etag(choices: &[PartChoice]) -> ETag {
    let md5 = fast_md5::digest(&Vec::from_iter(choices.iter().flat_map(|choice| choice.etag.md5)));
    ETag { md5, parts: choices.len().try_into().unwrap_or(u16::MAX) }
}

fn choose_parts<'a>(
    stored: &'a [Part],
    choices: &[PartChoice],
    has_checksums: bool,
    least: u64,
) -> Result<Vec<&'a Part>> {
    let choose = |choice: &PartChoice| {
        let part = stored.binary_search_by_key(&choice.number, |part| part.number).ok().map(|at| &stored[at]);
        let checksum = choice.checksum.as_ref().filter(|_| has_checksums);
        let matches =
            |part: &&Part| part.etag == choice.etag && (checksum.is_none() || checksum == part.checksum.as_ref());
        part.filter(matches).ok_or(Error::InvalidPart(choice.number))
    };
    let parts: Vec<_> = choices.iter().map(choose).collect::<Result<_>>()?;
    match parts.iter().rev().skip(1).rfind(|part| part.size < least) {
        Some(part) => Err(Error::EntityTooSmall { number: part.number, size: part.size, least }),
        None => Ok(parts),
    }
}

fn object_checksum(upload: &Upload, parts: &[&Part], expected: &Expected) -> Result<Option<Checksum>> {
    // A client may name no algorithm at the start, and still ask for a check at the end.
    let asked = expected.checksum.as_ref().map(|sent| (sent.algorithm, expected.checksum_type.unwrap_or(sent.kind())));
    let Some((algorithm, kind)) = upload.checksum.or(asked) else { return Ok(None) };
    if expected.checksum_type.is_some_and(|sent| sent != kind) {
        return Err(Error::Invalid(format!("the upload was created with the {} checksum type", kind.name())));
    }
    let of_part = |part: &&'_ Part| part.checksum.as_ref().is_some_and(|checksum| checksum.algorithm == algorithm);
    let sums: Vec<_> =
        parts.iter().copied().filter(of_part).filter_map(|part| Some((part.checksum.as_ref()?, part.size))).collect();
    let checksum = Checksum::of_parts(algorithm, kind, &sums).filter(|_| sums.len() == parts.len());
    let checksum = checksum.ok_or_else(|| {
        Error::Invalid(format!("the parts do not give a {} {} checksum", kind.name(), algorithm.name()))
    })?;
    // The count after a composite checksum is optional in a request.
    let agrees = |sent: &Checksum| {
        (sent.algorithm, &sent.digest) == (algorithm, &checksum.digest) && [0, checksum.parts].contains(&sent.parts)
    };
    if expected.checksum.as_ref().is_none_or(agrees) { Ok(Some(checksum)) } else { Err(Error::BadChecksum) }
}
