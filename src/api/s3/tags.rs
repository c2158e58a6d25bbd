//! Tags in a header and in XML, within AWS's limits.

use http::HeaderMap;

use super::error::{Code, Result};
use super::headers;
use super::query::decode_component;
use super::xml::{Element, Xml};
use crate::model::Tags;

pub const HEADER: &str = "x-amz-tagging";
pub const MOST_ON_OBJECT: usize = 10;
pub const MOST_ON_BUCKET: usize = 50;
/// In UTF-16 units.
const LONGEST_KEY: usize = 128;
const LONGEST_VALUE: usize = 256;

fn collect(pairs: impl Iterator<Item = Result<(String, String)>>, most: usize) -> Result<Tags> {
    let mut tags = Tags::new();
    for pair in pairs {
        let (key, value) = pair?;
        let fits = |text: &str, longest| text.encode_utf16().count() <= longest && !text.contains(char::is_control);
        let problem = if key.is_empty() || !fits(&key, LONGEST_KEY) {
            format!("A tag's key must have 1 to {LONGEST_KEY} printable characters.")
        } else if !fits(&value, LONGEST_VALUE) {
            format!("A tag's value may have at most {LONGEST_VALUE} printable characters.")
        } else if key.starts_with("aws:") {
            "A tag's key may not start with aws:.".into()
        } else if tags.insert(key, value).is_some() {
            "Two tags have the same key.".into()
        } else if tags.len() > most {
            format!("There may be at most {most} tags.")
        } else {
            continue;
        };
        return Err(Code::InvalidTag.because(problem));
    }
    Ok(tags)
}

/// The header is written like a query.
pub fn from_headers(headers: &HeaderMap) -> Result<Tags> {
    let decode = |text| decode_component(text).map_err(|_| Code::InvalidTag.because("A tag is not UTF-8."));
    let pairs = headers::text(headers, HEADER)?.unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    collect(pairs.map(|(key, value)| Ok((decode(key)?.into(), decode(value)?.into()))), MOST_ON_OBJECT)
}

pub fn from_elements<'a>(elements: impl Iterator<Item = &'a Element>, most: usize) -> Result<Tags> {
    let pair = |tag: &Element| match &*tag.name {
        "Tag" => Ok((tag.required("Key")?.text.clone(), tag.required("Value")?.text.clone())),
        _ => Err(tag.unexpected()),
    };
    collect(elements.map(pair), most)
}

pub fn parse_document(document: &[u8], most: usize) -> Result<Tags> {
    from_elements(Element::parse(document, "Tagging")?.required("TagSet")?.children.iter(), most)
}

pub fn write(tags: &Tags, xml: &mut Xml) {
    for (key, value) in tags {
        xml.element("Tag", |xml| _ = xml.text("Key", key).text("Value", value));
    }
}
