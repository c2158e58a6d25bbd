//! GetObjectAttributes.

use axum::response::Response;
use http::header::LAST_MODIFIED;

use super::versions::existing;
use crate::api::s3::call::Call;
use crate::api::s3::conditions::unquote;
use crate::api::s3::error::{Code, Result, invalid_argument};
use crate::api::s3::xml::Xml;
use crate::api::s3::{attributes, checksums, headers, sse};
use crate::model::{Cipher, Object};

const HEADER: &str = "x-amz-object-attributes";
const NAMES: [&str; 5] = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];
const MOST_PARTS: u32 = 1000;

/// SDKs send one header with commas, or one for each name.
fn requested<'a>(call: &'a Call<'_>) -> Result<Vec<&'a str>> {
    let values = call.headers.get_all(HEADER).iter().map(|value| value.to_str().unwrap_or_default());
    let names: Vec<_> = values.flat_map(|value| value.split(',')).map(str::trim).collect();
    match names.iter().find(|name| !NAMES.contains(name)) {
        Some(unknown) => Err(invalid_argument(HEADER, unknown, &format!("may name only {}", NAMES.join(", ")))),
        None if names.is_empty() => Err(Code::InvalidRequest.because(format!("The {HEADER} header is missing."))),
        None => Ok(names),
    }
}

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let (bucket, mut object) = existing(call).await?;
    let names = requested(call)?;
    let cipher = sse::OWN.unlock(&call.headers, object.attributes.encryption)?;
    cipher.as_ref().inspect(|cipher| cipher.toggle(object.checksum.as_mut(), object.etag, 0));

    let mut xml = Xml::new("GetObjectAttributesResponse");
    xml.optional("ETag", names.contains(&"ETag").then_some(unquote(&object.etag.to_string())));
    if names.contains(&"Checksum") && object.checksum.is_some() {
        xml.element("Checksum", |xml| checksums::to_object_xml(object.checksum.as_ref(), xml));
    }
    if names.contains(&"ObjectParts") && object.etag.parts > 0 {
        write_parts(call, &object, cipher.as_ref(), &mut xml).await?;
    }
    xml.optional("StorageClass", names.contains(&"StorageClass").then_some("STANDARD"));
    xml.optional("ObjectSize", names.contains(&"ObjectSize").then_some(object.size));

    let mut response = xml.into_response();
    headers::set(response.headers_mut(), LAST_MODIFIED, attributes::http_date(object.modified));
    attributes::set_version(response.headers_mut(), attributes::shown_version(&bucket, &object));
    Ok(response)
}

async fn write_parts(call: &Call<'_>, object: &Object, cipher: Option<&Cipher>, xml: &mut Xml) -> Result<()> {
    let number = |name| headers::parsed(&call.headers, name, |digits| digits.parse::<u32>().ok());
    let after = number("x-amz-part-number-marker")?.unwrap_or(0);
    let limit = number("x-amz-max-parts")?.unwrap_or(MOST_PARTS).min(MOST_PARTS);
    let count = object.etag.parts;
    let [skipped, last] = [after, after.saturating_add(limit)].map(|place| place.min(count.into()) as u16);
    let places = skipped.saturating_add(1)..last.saturating_add(1);
    let sums = call.model.part_checksums(object, cipher, places.clone()).await?;

    xml.element("ObjectParts", |xml| {
        xml.value("PartsCount", count).value("PartNumberMarker", after).value("NextPartNumberMarker", last);
        xml.value("MaxParts", limit).value("IsTruncated", limit > 0 && last < count);
        for (at, (place, size)) in places.zip(object.part_sizes().skip(skipped.into())).enumerate() {
            xml.element("Part", |xml| {
                xml.value("PartNumber", place).value("Size", size);
                checksums::to_part_xml(sums.get(at), xml);
            });
        }
    });
    Ok(())
}
