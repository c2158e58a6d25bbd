//! ListObjects in both versions, ListObjectVersions, ListMultipartUploads and ListParts.

use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::utf8_percent_encode;

use super::multipart::{open_upload, upload_id};
use crate::api::s3::acl::write_account;
use crate::api::s3::call::Call;
use crate::api::s3::error::{Result, invalid_argument};
use crate::api::s3::query::PATH;
use crate::api::s3::target::parse_version;
use crate::api::s3::xml::Xml;
use crate::api::s3::{checksums, sse};
use crate::model::{Bucket, Cipher, ListQuery, Listed, ListedObject, Listing, MAX_PARTS, Upload, VersionEntry};

const MAX_ENTRIES: u32 = 1000;
/// The memory for one entry with a key of the usual length: from each replica, merged, and rendered.
const ENTRY_BYTES: u64 = 1024;
/// The XML around an object's key.
const MARKUP_BYTES: usize = 200;

/// Reads how many entries a page may have, and sets memory aside for them.
async fn page_size(call: &Call<'_>, parameter: &'static str) -> Result<usize> {
    let entries = call.query.number(parameter)?.unwrap_or(MAX_ENTRIES).min(MAX_ENTRIES);
    call.client.reserve(u64::from(entries) * ENTRY_BYTES).await?;
    Ok(entries as usize)
}

/// The parameters that all listings of keys share.
struct Page<'a> {
    query: ListQuery<'a>,
    url_encoded: bool,
}

impl<'a> Page<'a> {
    async fn parse(call: &'a Call<'_>, after: &'a str, size_parameter: &'static str) -> Result<Self> {
        let url_encoded = match call.query.non_empty("encoding-type") {
            None => false,
            Some("url") => true,
            Some(other) => return Err(invalid_argument("encoding-type", other, "must be url")),
        };
        let [prefix, delimiter] = ["prefix", "delimiter"].map(|name| call.query.get(name).unwrap_or_default());
        let limit = page_size(call, size_parameter).await?;
        Ok(Self { query: ListQuery { prefix, delimiter, after, limit }, url_encoded })
    }

    /// Writes a key, or a piece of one.
    fn write_name(&self, xml: &mut Xml, element: &'static str, name: &str) {
        if self.url_encoded {
            xml.value(element, utf8_percent_encode(name, PATH));
        } else {
            xml.text(element, name);
        }
    }

    fn write_summary<T>(&self, xml: &mut Xml, size_element: &'static str, listing: &Listing<T>) {
        self.write_name(xml, "Prefix", self.query.prefix);
        if !self.query.delimiter.is_empty() {
            self.write_name(xml, "Delimiter", self.query.delimiter);
        }
        xml.value(size_element, self.query.limit).optional("EncodingType", self.url_encoded.then_some("url"));
        xml.value("IsTruncated", listing.truncated);
    }

    /// Writes each key as the element that `element` names, then the common prefixes.
    fn write_entries<T>(
        &self,
        xml: &mut Xml,
        element: impl Fn(&T) -> &'static str,
        listing: &Listing<T>,
        details: impl Fn(&mut Xml, &T),
    ) {
        xml.reserve(listing.entries.iter().map(|entry| entry.name().len() + MARKUP_BYTES).sum());
        for entry in &listing.entries {
            if let Listed::Key(key, value) = entry {
                xml.element(element(value), |xml| {
                    self.write_name(xml, "Key", key);
                    details(xml, value);
                });
            }
        }
        for entry in &listing.entries {
            if let Listed::CommonPrefix(prefix) = entry {
                xml.element("CommonPrefixes", |xml| self.write_name(xml, "Prefix", prefix));
            }
        }
    }

    fn write_objects(&self, xml: &mut Xml, listing: &Listing<ListedObject>, owners_in: Option<&Bucket>) {
        self.write_entries(
            xml,
            |_| "Contents",
            listing,
            |xml, object| {
                xml.value("LastModified", object.modified).value("ETag", object.etag).value("Size", object.size);
                xml.text("StorageClass", "STANDARD");
                if let Some(bucket) = owners_in {
                    write_account(xml, "Owner", bucket.owner_of(object.owner.as_deref()));
                }
            },
        );
    }
}

/// The entry that the next page starts after.
fn last_if_truncated<T>(listing: &Listing<T>) -> Option<&Listed<T>> {
    listing.entries.last().filter(|_| listing.truncated)
}

pub async fn objects_v1(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let page = Page::parse(call, call.query.get("marker").unwrap_or_default(), "max-keys").await?;
    let listing = call.model.list_objects(&bucket, page.query).await?;

    let mut xml = Xml::new("ListBucketResult");
    xml.text("Name", &call.target.bucket);
    page.write_name(&mut xml, "Marker", page.query.after);
    if let Some(last) = last_if_truncated(&listing) {
        page.write_name(&mut xml, "NextMarker", last.name());
    }
    page.write_summary(&mut xml, "MaxKeys", &listing);
    page.write_objects(&mut xml, &listing, Some(&bucket));
    Ok(xml.into_response())
}

pub async fn objects_v2(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let (token, start_after) = (call.query.get("continuation-token"), call.query.non_empty("start-after"));
    let resumed = token.filter(|token| !token.is_empty()).map(decode_token).transpose()?;
    let page = Page::parse(call, resumed.as_deref().or(start_after).unwrap_or_default(), "max-keys").await?;
    let listing = call.model.list_objects(&bucket, page.query).await?;

    let mut xml = Xml::new("ListBucketResult");
    xml.text("Name", &call.target.bucket).optional("ContinuationToken", token).value("KeyCount", listing.entries.len());
    xml.optional("NextContinuationToken", last_if_truncated(&listing).map(|last| URL_SAFE_NO_PAD.encode(last.name())));
    if let Some(start_after) = start_after {
        page.write_name(&mut xml, "StartAfter", start_after);
    }
    page.write_summary(&mut xml, "MaxKeys", &listing);
    let with_owner = call.query.get("fetch-owner").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    page.write_objects(&mut xml, &listing, with_owner.then_some(&bucket));
    Ok(xml.into_response())
}

/// A token is the name of the last entry, in a form that needs no escaping.
fn decode_token(token: &str) -> Result<String> {
    let name = URL_SAFE_NO_PAD.decode(token).ok().and_then(|name| String::from_utf8(name).ok());
    name.ok_or_else(|| invalid_argument("continuation-token", token, "is not one that this server gave"))
}

pub async fn versions(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let page = Page::parse(call, call.query.get("key-marker").unwrap_or_default(), "max-keys").await?;
    let id_marker = call.query.non_empty("version-id-marker");
    if let Some(id) = id_marker.filter(|_| page.query.after.is_empty()) {
        return Err(invalid_argument("version-id-marker", id, "needs a key-marker"));
    }
    let listing = call.model.list_versions(&bucket, page.query, id_marker.map(parse_version).transpose()?).await?;

    let mut xml = Xml::new("ListVersionsResult");
    xml.text("Name", &call.target.bucket);
    page.write_name(&mut xml, "KeyMarker", page.query.after);
    xml.text("VersionIdMarker", id_marker.unwrap_or_default());
    if let Some(last) = last_if_truncated(&listing) {
        page.write_name(&mut xml, "NextKeyMarker", last.name());
        if let Listed::Key(_, version) = last {
            xml.value("NextVersionIdMarker", version.id);
        }
    }
    page.write_summary(&mut xml, "MaxKeys", &listing);
    let element = |version: &VersionEntry| if version.is_delete_marker { "DeleteMarker" } else { "Version" };
    page.write_entries(&mut xml, element, &listing, |xml, VersionEntry { id, is_latest, is_delete_marker, object }| {
        xml.value("VersionId", id).value("IsLatest", is_latest).value("LastModified", object.modified);
        if !is_delete_marker {
            xml.value("ETag", object.etag).value("Size", object.size).text("StorageClass", "STANDARD");
        }
        write_account(xml, "Owner", bucket.owner_of(object.owner.as_deref()));
    });
    Ok(xml.into_response())
}

pub async fn uploads(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let page = Page::parse(call, call.query.get("key-marker").unwrap_or_default(), "max-uploads").await?;
    let id_marker = call.query.non_empty("upload-id-marker").filter(|_| !page.query.after.is_empty());
    let parse_id = |id: &str| id.parse().map_err(|_| invalid_argument("upload-id-marker", id, "is not an upload id"));
    let listing = call.model.list_uploads(&bucket, page.query, id_marker.map(parse_id).transpose()?).await?;

    let mut xml = Xml::new("ListMultipartUploadsResult");
    xml.text("Bucket", &call.target.bucket);
    page.write_name(&mut xml, "KeyMarker", page.query.after);
    xml.text("UploadIdMarker", id_marker.unwrap_or_default());
    if let Some(last) = listing.entries.last() {
        page.write_name(&mut xml, "NextKeyMarker", last.name());
        match last {
            Listed::Key(_, (id, _)) => xml.value("NextUploadIdMarker", id),
            Listed::CommonPrefix(_) => xml.text("NextUploadIdMarker", ""),
        };
    }
    page.write_summary(&mut xml, "MaxUploads", &listing);
    page.write_entries(
        &mut xml,
        |_| "Upload",
        &listing,
        |xml, (id, upload)| {
            xml.value("UploadId", id).value("Initiated", upload.initiated);
            write_upload_details(&bucket, upload, xml);
        },
    );
    Ok(xml.into_response())
}

pub async fn parts(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let after = call.query.number::<u32>("part-number-marker")?.unwrap_or(0);
    let limit = page_size(call, "max-parts").await?;
    let upload = open_upload(call, &bucket).await?;
    // Without the key, the parts of an encrypted upload show no checksums.
    let key = sse::OWN.key(&call.headers)?;
    let cipher = Cipher::unlock(upload.upload.attributes.encryption.filter(|_| key.is_some()), key.as_ref())?;
    let (parts, truncated) =
        call.model.list_parts_with(&upload, cipher.as_ref(), after.try_into().unwrap_or(MAX_PARTS), limit).await?;

    let mut xml = Xml::new("ListPartsResult");
    xml.text("Bucket", &call.target.bucket).text("Key", &call.target.key).value("UploadId", upload_id(call)?);
    write_upload_details(&bucket, &upload.upload, &mut xml);
    xml.value("PartNumberMarker", after).value("NextPartNumberMarker", parts.last().map_or(0, |last| last.number));
    xml.value("MaxParts", limit).value("IsTruncated", truncated && !parts.is_empty());
    for part in &parts {
        xml.element("Part", |xml| {
            xml.value("PartNumber", part.number).value("LastModified", part.modified);
            xml.value("ETag", part.etag).value("Size", part.size);
            checksums::to_part_xml(part.checksum.as_ref(), xml);
        });
    }
    Ok(xml.into_response())
}

fn write_upload_details(bucket: &Bucket, upload: &Upload, xml: &mut Xml) {
    let owner = bucket.owner_of(upload.attributes.access.owner.as_ref());
    let name = if owner.id == upload.initiator { &owner.name } else { &upload.initiator };
    xml.element("Initiator", |xml| _ = xml.text("ID", &upload.initiator).text("DisplayName", name));
    write_account(xml, "Owner", owner);
    xml.text("StorageClass", "STANDARD");
    if let Some((algorithm, kind)) = upload.checksum {
        xml.text("ChecksumAlgorithm", algorithm.name()).text("ChecksumType", kind.name());
    }
}
