//! Reads a request's document into a tree of bounded size. Text is kept exactly: a key may begin with a space.

use std::fmt::Display;
use std::str::FromStr;

use quick_xml::Reader;
use quick_xml::events::{BytesRef, Event};

use crate::api::s3::error::{Code, Result, S3Error};

/// Twice what 10,000 parts with checksums take, and three times 1,000 keys of the greatest length.
pub const MAX_BYTES: u64 = 4 << 20;
/// S3's deepest document, a lifecycle rule with tags, has six levels.
const MAX_DEPTH: usize = 16;
/// 10,000 parts of up to six elements each.
const MAX_ELEMENTS: usize = 1 << 16;

#[derive(Debug, Default, PartialEq)]
pub struct Element {
    /// Without any namespace prefix.
    pub name: String,
    pub text: String,
    pub children: Vec<Element>,
}

fn malformed(cause: impl Display) -> S3Error {
    Code::MalformedXML.because(format!("The XML you provided is not what this operation takes: {cause}."))
}

impl Element {
    /// Parses a whole document, whose root must be named `root`.
    pub fn parse(document: &[u8], root: &str) -> Result<Self> {
        let document = str::from_utf8(document).map_err(|_| malformed("it is not UTF-8"))?;
        let mut reader = Reader::from_str(document);
        reader.config_mut().expand_empty_elements = true;
        // `current` starts as the document itself, whose children are the roots.
        let (mut ancestors, mut current, mut elements) = (Vec::new(), Element::default(), 0);
        loop {
            match reader.read_event().map_err(malformed)? {
                Event::Start(tag) => {
                    elements += 1;
                    if ancestors.len() >= MAX_DEPTH || elements > MAX_ELEMENTS {
                        return Err(malformed(format!("it exceeds {MAX_DEPTH} levels or {MAX_ELEMENTS} elements")));
                    }
                    let child = Element { name: tag.local_name().into_inner().to_owned(), ..Element::default() };
                    ancestors.push(std::mem::replace(&mut current, child));
                }
                Event::End(_) => {
                    let parent = ancestors.pop().ok_or_else(|| malformed("an end tag has no start"))?;
                    let child = std::mem::replace(&mut current, parent);
                    current.children.push(child);
                }
                // Line ends are not normalised: a client that sends a bare carriage return means the key that has one.
                Event::Text(text) => current.text.push_str(&text.into_inner()),
                Event::CData(text) => current.text.push_str(&text.into_inner()),
                Event::GeneralRef(reference) => current.text.push(resolve(reference)?),
                Event::DocType(_) => return Err(malformed("a DOCTYPE is not allowed")),
                Event::Eof => break,
                Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            }
        }
        let whole = ancestors.is_empty() && current.text.trim().is_empty();
        match <[Element; 1]>::try_from(current.children) {
            Ok([element]) if whole && element.name == root => Ok(element),
            _ => Err(malformed(format!("expected one complete {root} element"))),
        }
    }

    pub fn child(&self, name: &str) -> Option<&Element> {
        self.children.iter().find(|child| child.name == name)
    }

    pub fn required(&self, name: &str) -> Result<&Element> {
        self.child(name).ok_or_else(|| malformed(format!("{} lacks {name}", self.name)))
    }

    /// The text, less the space around it, as a number or a boolean.
    pub fn value<T: FromStr>(&self) -> Result<T> {
        self.parsed(|text| text.parse().ok())
    }

    pub fn parsed<T>(&self, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        parse(self.text.trim()).ok_or_else(|| malformed(format!("{} has an invalid value", self.name)))
    }

    /// For a value that is one of two words.
    pub fn switch(&self, on: &str, off: &str) -> Result<bool> {
        self.parsed(|text| [on, off].contains(&text).then_some(text == on))
    }

    /// A number from 1 to `most`. Any other number is refused with `code`.
    pub fn count(&self, most: u32, code: Code) -> Result<u32> {
        let count = u32::try_from(self.value::<i64>()?).ok().filter(|count| (1..=most).contains(count));
        count.ok_or_else(|| code.because(format!("{} must be from 1 to {most}.", self.name)))
    }

    /// The children with these names. Any other, or one that comes twice, is refused.
    pub fn allow_only<const N: usize>(&self, names: [&str; N]) -> Result<[Option<&Element>; N]> {
        let mut found = [None; N];
        for child in &self.children {
            match names.iter().zip(&mut found).find(|(name, _)| **name == child.name) {
                Some((_, slot @ None)) => *slot = Some(child),
                _ => return Err(child.unexpected()),
            }
        }
        Ok(found)
    }

    pub fn unexpected(&self) -> S3Error {
        malformed(format!("{:.64} is not expected here", self.name))
    }
}

fn resolve(reference: BytesRef<'_>) -> Result<char> {
    if let Some(character) = reference.resolve_char_ref().map_err(malformed)? {
        return Ok(character);
    }
    match &*reference.into_inner() {
        "amp" => Ok('&'),
        "lt" => Ok('<'),
        "gt" => Ok('>'),
        "quot" => Ok('"'),
        "apos" => Ok('\''),
        other => Err(malformed(format!("the entity {other:.64} is unknown"))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::api::s3::xml::Xml;
    use crate::crdt::tests::seeded;

    #[test]
    fn text_keeps_its_spaces_and_resolves_references() {
        let document =
            b"<?xml version='1.0'?><s3:A xmlns:s3='x'><!-- c --><B> &quot;&#xe9;<![CDATA[<]]> </B><C/></s3:A>";
        let root = Element::parse(document, "A").unwrap();
        assert_eq!(root.required("B").unwrap().text, " \"é< ");
        assert_eq!(root.required("C").unwrap().text, "");
    }

    #[test]
    fn anything_but_one_whole_small_document_is_refused() {
        let deep = format!("{}{}", "<A>".repeat(MAX_DEPTH + 1), "</A>".repeat(MAX_DEPTH + 1));
        let wide = format!("<A>{}</A>", "<B/>".repeat(MAX_ELEMENTS));
        let entities = "<!DOCTYPE A [<!ENTITY x 'y'>]><A>&x;</A>";
        for document in
            ["", "<A>", "<A><A/>", "<A></B>", "<B/>", "<A/><A/>", "<A/>x", "<A>&x;</A>", entities, &deep, &wide]
        {
            let error = Element::parse(document.as_bytes(), "A").unwrap_err();
            assert_eq!(error.code(), Code::MalformedXML, "{document:.40}");
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn written_text_reads_back_unchanged(text in "[<>&\"' \r\n\t\x01a;#é]{0,20}") {
            let mut xml = Xml::new("A");
            xml.text("B", &text).value("C", &text);
            let root = Element::parse(xml.finish().as_bytes(), "A").unwrap();
            prop_assert_eq!(root.children.iter().map(|child| &child.text).collect::<Vec<_>>(), [&text, &text]);
        }

        #[test]
        fn no_document_panics(document in "(<A>|</A>|<A/>|<|>|&|#|x|;|<!|\\[CDATA\\[|\\]\\]|--|\\?|é){0,16}") {
            if let Ok(root) = Element::parse(document.as_bytes(), "A") {
                prop_assert_eq!(root.name, "A");
            }
        }
    }
}
