//! How checksums appear in headers and in XML.

use http::HeaderMap;

use super::error::{Code, Result, S3Error, not_implemented};
use super::headers;
use super::xml::{Element, Xml};
use crate::model::{Algorithm, Checksum, ChecksumType};

const PREFIX: &str = "x-amz-checksum-";
pub const ALGORITHM: &str = "x-amz-checksum-algorithm";
pub const TYPE: &str = "x-amz-checksum-type";

/// The header and the XML element.
fn names(algorithm: Algorithm) -> (&'static str, &'static str) {
    match algorithm {
        Algorithm::Crc32 => ("x-amz-checksum-crc32", "ChecksumCRC32"),
        Algorithm::Crc32c => ("x-amz-checksum-crc32c", "ChecksumCRC32C"),
        Algorithm::Crc64Nvme => ("x-amz-checksum-crc64nvme", "ChecksumCRC64NVME"),
        Algorithm::Sha1 => ("x-amz-checksum-sha1", "ChecksumSHA1"),
        Algorithm::Sha256 => ("x-amz-checksum-sha256", "ChecksumSHA256"),
    }
}

fn algorithm(name: &str) -> Result<Algorithm> {
    Algorithm::from_name(name).ok_or_else(|| not_implemented(format!("The checksum algorithm {name}")))
}

/// The algorithm that the value of this header names.
pub fn named_by(headers: &HeaderMap, header: &str) -> Result<Option<Algorithm>> {
    headers::text(headers, header)?.map(algorithm).transpose()
}

pub fn named_type(headers: &HeaderMap) -> Result<Option<ChecksumType>> {
    headers::parsed(headers, TYPE, ChecksumType::from_name)
}

/// The algorithm of a header or trailer with this lower-case name, if it is one that carries a checksum.
pub fn carried_by(name: &str) -> Result<Option<Algorithm>> {
    name.strip_prefix(PREFIX).filter(|name| !matches!(*name, "algorithm" | "mode" | "type")).map(algorithm).transpose()
}

pub fn parse(algorithm: Algorithm, value: &str) -> Result<Checksum> {
    let invalid = || Code::InvalidRequest.because(format!("The value for {} is invalid.", names(algorithm).0));
    Checksum::parse(algorithm, value.trim()).ok_or_else(invalid)
}

pub fn more_than_one() -> S3Error {
    Code::InvalidRequest.because("A request may carry only one x-amz-checksum- value.")
}

pub fn from_headers(headers: &HeaderMap) -> Result<Option<Checksum>> {
    let mut found = None;
    for name in headers.keys() {
        let Some(algorithm) = carried_by(name.as_str())? else { continue };
        let value = headers::text(headers, name.as_str())?.unwrap_or_default();
        if found.replace(parse(algorithm, value)?).is_some() {
            return Err(more_than_one());
        }
    }
    Ok(found)
}

/// From the children of a `Part`. Some clients send an empty element for each algorithm that they do not use.
pub fn from_xml(parent: &Element) -> Result<Option<Checksum>> {
    let mut found = None;
    for child in parent.children.iter().filter(|child| !child.text.is_empty()) {
        let Some(name) = child.name.strip_prefix("Checksum") else { continue };
        if found.replace(parse(algorithm(name)?, &child.text)?).is_some() {
            return Err(more_than_one());
        }
    }
    Ok(found)
}

/// A part's checksum has no type.
pub fn to_part_headers(checksum: Option<&Checksum>, headers: &mut HeaderMap) {
    if let Some(checksum) = checksum {
        headers::set(headers, names(checksum.algorithm).0, checksum);
    }
}

pub fn to_object_headers(checksum: Option<&Checksum>, headers: &mut HeaderMap) {
    to_part_headers(checksum, headers);
    if let Some(checksum) = checksum {
        headers::set(headers, TYPE, checksum.kind().name());
    }
}

pub fn to_part_xml(checksum: Option<&Checksum>, xml: &mut Xml) {
    if let Some(checksum) = checksum {
        xml.value(names(checksum.algorithm).1, checksum);
    }
}

pub fn to_object_xml(checksum: Option<&Checksum>, xml: &mut Xml) {
    to_part_xml(checksum, xml);
    xml.optional("ChecksumType", checksum.map(|checksum| checksum.kind().name()));
}
