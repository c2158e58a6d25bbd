//! PutObject and UploadPart.

use axum::response::Response;
use bytes::Bytes;
use futures_util::Stream;
use http::StatusCode;
use http::header::ETAG;

use super::multipart::{open_upload, part_number};
use crate::api::s3::call::Call;
use crate::api::s3::error::{Result, failed_write};
use crate::api::s3::payload::{Payload, Unread};
use crate::api::s3::{attributes, checksums, headers, sse, write_conditions};
use crate::model::{Attributes, Bucket, Cipher, Condition, Digests, Model, Object, OpenUpload, Part};

/// Data that knows its digests once it has been read to its end.
pub trait Data: Stream<Item = Result<Bytes>> + Unpin {
    fn length(&self) -> Option<u64>;
    fn into_digests(self) -> Result<Digests>;
}

impl Data for Payload {
    fn length(&self) -> Option<u64> {
        self.length()
    }

    fn into_digests(self) -> Result<Digests> {
        self.into_digests()
    }
}

/// All that a request says about the object that it writes, besides the data.
pub struct NewObject {
    pub attributes: Attributes,
    pub cipher: Option<Cipher>,
    pub condition: Condition,
}

impl NewObject {
    pub fn parse(call: &Call<'_>, bucket: &Bucket) -> Result<Self> {
        let (attributes, cipher) = attributes::from_headers(call, bucket)?;
        Ok(Self { attributes, cipher, condition: write_conditions::from_headers(&call.headers)? })
    }

    /// The object comes back with its checksum as the client knows it.
    pub async fn store(self, model: &Model, bucket: &Bucket, key: &str, mut data: impl Data) -> Result<Object> {
        let Self { attributes, cipher, condition } = self;
        let length = data.length();
        let staged = {
            let (mut sealed, length) = model.seal(cipher.as_ref(), &mut data, length);
            model.stage_object(bucket, key, &mut sealed, length).await?
        };
        let digests = data.into_digests()?;
        let committed = staged.commit(concealed(&digests, cipher.as_ref()), attributes, &condition).await;
        let mut object = committed.map_err(|error| failed_write(&condition, error))?;
        object.checksum = digests.checksum;
        Ok(object)
    }
}

fn concealed(digests: &Digests, cipher: Option<&Cipher>) -> Digests {
    cipher.map_or_else(|| digests.clone(), |cipher| cipher.conceal(digests.clone()))
}

pub async fn object(call: &Call<'_>, body: Unread) -> Result<Response> {
    let (bucket, key) = (call.authorise().await?, &call.target.key);
    let new = NewObject::parse(call, &bucket)?;
    let object = new.store(call.model, &bucket, key, body.data(call, None).await?).await?;

    let mut response = headers::empty(StatusCode::OK);
    *response.headers_mut() = attributes::written(call.model, &bucket, key, &object);
    headers::set(response.headers_mut(), ETAG, object.etag);
    checksums::to_object_headers(object.checksum.as_ref(), response.headers_mut());
    sse::confirm(&call.headers, response.headers_mut());
    Ok(response)
}

/// The part comes back with its checksum as the client knows it.
pub async fn store_part(
    model: &Model,
    (upload, number): (&OpenUpload, u16),
    cipher: Option<&Cipher>,
    mut data: impl Data,
) -> Result<Part> {
    let length = data.length();
    let staged = {
        let (mut sealed, length) = model.seal(cipher, &mut data, length);
        model.stage_part(upload, number, &mut sealed, length).await?
    };
    let digests = data.into_digests()?;
    let mut part = staged.commit(concealed(&digests, cipher)).await?;
    part.checksum = digests.checksum;
    Ok(part)
}

pub async fn part(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let number = part_number(call)?;
    let upload = open_upload(call, &bucket).await?;
    let cipher = sse::OWN.unlock(&call.headers, upload.upload.attributes.encryption)?;
    let payload = body.data(call, upload.upload.checksum.map(|(algorithm, _)| algorithm)).await?;
    let part = store_part(call.model, (&upload, number), cipher.as_ref(), payload).await?;

    let mut response = headers::empty(StatusCode::OK);
    headers::set(response.headers_mut(), ETAG, part.etag);
    checksums::to_part_headers(part.checksum.as_ref(), response.headers_mut());
    sse::confirm(&call.headers, response.headers_mut());
    Ok(response)
}
