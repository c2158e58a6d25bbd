//! Starting, completing and aborting a multipart upload.

use axum::response::Response;
use http::{HeaderMap, StatusCode};

use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result, failed_write, invalid_argument};
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::api::s3::{attributes, checksums, headers, keep_alive, sse, write_conditions};
use crate::model::{Bucket, Cipher, ETag, Expected, MAX_PARTS, OpenUpload, PartChoice, UploadId};

pub fn part_number(call: &Call<'_>) -> Result<u16> {
    let text = call.query.get("partNumber").unwrap_or_default();
    let number = text.parse().ok().filter(|number| (1..=MAX_PARTS).contains(number));
    number.ok_or_else(|| invalid_argument("partNumber", text, &format!("must be an integer from 1 to {MAX_PARTS}")))
}

pub fn upload_id(call: &Call<'_>) -> Result<UploadId> {
    let text = call.query.get("uploadId").unwrap_or_default();
    text.parse().map_err(|_| Code::NoSuchUpload.with("UploadId", text))
}

pub async fn open_upload(call: &Call<'_>, bucket: &Bucket) -> Result<OpenUpload> {
    Ok(call.model.open_upload(bucket, &call.target.key, upload_id(call)?).await?)
}

pub async fn create(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let (attributes, _) = attributes::from_headers(call, &bucket)?;
    let checksum =
        match (checksums::named_by(&call.headers, checksums::ALGORITHM)?, checksums::named_type(&call.headers)?) {
            (None, Some(_)) => return Err(Code::InvalidRequest.because("A checksum type needs a checksum algorithm.")),
            (algorithm, kind) => algorithm.map(|algorithm| (algorithm, kind.unwrap_or(algorithm.default_type()))),
        };
    let initiator = call.caller.as_ref().map_or("", |caller| &caller.id);
    let id = call.model.create_upload(&bucket, &call.target.key, initiator, attributes, checksum).await?;

    let mut xml = Xml::new("InitiateMultipartUploadResult");
    xml.text("Bucket", &call.target.bucket).text("Key", &call.target.key).value("UploadId", id);
    let mut response = xml.into_response();
    sse::confirm(&call.headers, response.headers_mut());
    if let Some((algorithm, kind)) = checksum {
        headers::set(response.headers_mut(), checksums::ALGORITHM, algorithm.name());
        headers::set(response.headers_mut(), checksums::TYPE, kind.name());
    }
    Ok(response)
}

pub async fn complete(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let id = upload_id(call)?;
    let expected = Expected {
        size: headers::parsed(&call.headers, "x-amz-mp-object-size", |digits| digits.parse().ok())?,
        checksum: checksums::from_headers(&call.headers)?,
        checksum_type: checksums::named_type(&call.headers)?,
        condition: write_conditions::from_headers(&call.headers)?,
        client_key: sse::OWN.key(&call.headers)?,
    };
    let choices = parse_choices(&body.document(call).await?)?;

    let (model, key, location) = (call.model.clone(), call.target.key.to_string(), call.url());
    let (name, mut known) = (call.target.bucket.to_string(), HeaderMap::new());
    sse::confirm(&call.headers, &mut known);
    keep_alive::respond(call.id, known, async move {
        let completed = model.complete_upload(&bucket, &key, id, &choices, &expected).await;
        let mut object = completed.map_err(|error| failed_write(&expected.condition, error))?;
        if object.attributes.encryption.is_some() {
            match Cipher::unlock(object.attributes.encryption, expected.client_key.as_ref()) {
                Ok(Some(cipher)) => cipher.toggle(object.checksum.as_mut(), object.etag, 0),
                _ => object.checksum = None,
            }
        }
        let mut xml = Xml::new("CompleteMultipartUploadResult");
        xml.text("Location", &location).text("Bucket", &name).text("Key", &key).value("ETag", object.etag);
        checksums::to_object_xml(object.checksum.as_ref(), &mut xml);
        Ok((xml, attributes::written(&model, &bucket, &key, &object)))
    })
    .await
}

fn parse_choices(document: &[u8]) -> Result<Vec<PartChoice>> {
    let parts = Element::parse(document, "CompleteMultipartUpload")?.children;
    if !(1..=MAX_PARTS.into()).contains(&parts.len()) {
        return Err(Code::MalformedXML.because(format!("An upload must be completed with 1 to {MAX_PARTS} parts.")));
    }
    let parse = |part: &Element| {
        if part.name != "Part" {
            return Err(part.unexpected());
        }
        let number: u64 = part.required("PartNumber")?.value()?;
        let invalid = || Code::InvalidPart.with("PartNumber", number);
        let etag = ETag::parse(&part.required("ETag")?.text).ok_or_else(invalid)?;
        Ok(PartChoice { number: number.try_into().map_err(|_| invalid())?, etag, checksum: checksums::from_xml(part)? })
    };
    parts.iter().map(parse).collect()
}

pub async fn abort(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    call.model.abort_upload(&open_upload(call, &bucket).await?).await?;
    Ok(headers::empty(StatusCode::NO_CONTENT))
}
