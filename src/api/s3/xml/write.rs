//! Writes a document straight into one buffer. Element names are ours; all text is escaped.

use std::fmt::{Display, Write};

use axum::response::Response;
use http::HeaderValue;
use http::header::CONTENT_TYPE;

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

pub struct Xml {
    text: String,
    root: &'static str,
}

impl Xml {
    pub fn new(root: &'static str) -> Self {
        Self::start(root, " xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">")
    }

    pub fn without_namespace(root: &'static str) -> Self {
        Self::start(root, ">")
    }

    fn start(root: &'static str, rest_of_tag: &str) -> Self {
        let mut text = String::with_capacity(512);
        text.extend([DECLARATION, "<", root, rest_of_tag]);
        Self { text, root }
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.text.reserve(bytes);
    }

    pub fn element(&mut self, name: &'static str, content: impl FnOnce(&mut Self)) -> &mut Self {
        self.text.push('<');
        self.text.push_str(name);
        self.text.push('>');
        content(self);
        self.close(name);
        self
    }

    /// An element with an `xsi:type`.
    pub fn typed_element(
        &mut self,
        name: &'static str,
        kind: &'static str,
        content: impl FnOnce(&mut Self),
    ) -> &mut Self {
        self.text.extend([
            "<",
            name,
            " xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xsi:type=\"",
            kind,
            "\">",
        ]);
        content(self);
        self.close(name);
        self
    }

    pub fn text(&mut self, name: &'static str, text: &str) -> &mut Self {
        self.element(name, |xml| xml.content(text))
    }

    pub fn value(&mut self, name: &'static str, value: impl Display) -> &mut Self {
        // Writing to a string cannot fail.
        self.element(name, |xml| _ = write!(xml, "{value}"))
    }

    pub fn optional(&mut self, name: &'static str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.value(name, value),
            None => self,
        }
    }

    /// Control characters become references, as on AWS. XML 1.0 allows only a few of them even so; a client that
    /// has such keys asks for `encoding-type=url`.
    pub fn content(&mut self, mut text: &str) {
        while let Some(at) = text.bytes().position(|byte| byte < b' ' || matches!(byte, b'&' | b'<' | b'>' | b'"')) {
            self.text.push_str(&text[..at]);
            match text.as_bytes()[at] {
                b'&' => self.text.push_str("&amp;"),
                b'<' => self.text.push_str("&lt;"),
                b'>' => self.text.push_str("&gt;"),
                b'"' => self.text.push_str("&quot;"),
                control => _ = write!(self.text, "&#x{control:x};"),
            }
            text = &text[at + 1..];
        }
        self.text.push_str(text);
    }

    fn close(&mut self, name: &str) {
        self.text.push_str("</");
        self.text.push_str(name);
        self.text.push('>');
    }

    pub fn finish(mut self) -> String {
        self.close(self.root);
        self.text
    }

    pub fn into_response(self) -> Response {
        xml_response(self.finish().into())
    }
}

pub fn xml_response(body: axum::body::Body) -> Response {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}

impl Write for Xml {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        self.content(text);
        Ok(())
    }
}
