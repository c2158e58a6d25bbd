//! A browser's upload form, in `multipart/form-data`. The fields come first and are small; the file is streamed.

mod policy;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{Stream, StreamExt};
use memchr::memmem::{self, Finder};

use super::error::{Code, Result, S3Error};

/// AWS's limit on all that precedes the file. It is read before the sender is known.
const MAX_PREAMBLE_BYTES: usize = 20 << 10;
/// RFC 2046's limit.
const MAX_BOUNDARY_BYTES: usize = 70;
/// Over the limit on a key, so that one which was cut is still refused.
const CUT_KEY_BYTES: usize = 1100;

pub struct Form {
    /// By name in lower case.
    fields: BTreeMap<String, String>,
}

/// Finds the end of the file in the rest of the body.
pub struct File {
    delimiter: Finder<'static>,
    /// Received, and not yet known to be data.
    pending: BytesMut,
    size: u64,
    pub allowed_sizes: RangeInclusive<u64>,
    /// Once the file has ended, how many bytes have followed it. Fields there are ignored, as on AWS.
    trailing: Option<usize>,
}

fn malformed(cause: &str) -> S3Error {
    Code::MalformedPOSTRequest.because(format!("The body is not well-formed multipart/form-data: {cause}."))
}

/// The value of `name` in a header such as `form-data; name="file"; filename="a;b"`. Browsers escape a quote as
/// `%22`, and leave a backslash as it is.
fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut rest = header;
    loop {
        let (found, after) = rest.split_once(';')?.1.split_once('=')?;
        let value;
        (value, rest) = match after.trim_start().strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_at(after.find(';').unwrap_or(after.len())),
        };
        if found.trim().eq_ignore_ascii_case(name) {
            return Some(value);
        }
    }
}

/// Reads what precedes the file.
struct Preamble<'a, B> {
    body: &'a mut B,
    pending: BytesMut,
    room: usize,
}

impl<B: Stream<Item = Result<Bytes, E>> + Unpin, E: Into<S3Error>> Preamble<'_, B> {
    /// Takes the bytes up to `end`, and drops `end` too.
    async fn until(&mut self, end: &[u8]) -> Result<BytesMut> {
        let mut searched = 0;
        loop {
            let within = &self.pending[searched..self.pending.len().min(self.room)];
            if let Some(at) = memmem::find(within, end).map(|at| searched + at) {
                self.room -= at + end.len();
                let taken = self.pending.split_to(at);
                self.pending.advance(end.len());
                return Ok(taken);
            }
            if self.pending.len() >= self.room {
                return Err(
                    Code::MaxPostPreDataLengthExceededError.with("MaxPostPreDataLengthBytes", MAX_PREAMBLE_BYTES)
                );
            }
            searched = self.pending.len().saturating_sub(end.len());
            let ended = || Code::InvalidArgument.because("The form ended without a field named file.");
            self.pending.extend_from_slice(&self.body.next().await.ok_or_else(ended)?.map_err(Into::into)?);
        }
    }
}

impl Form {
    /// Reads up to the first byte of the file.
    pub async fn read<E: Into<S3Error>>(
        content_type: &str,
        body: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
    ) -> Result<(Self, File)> {
        if !content_type.trim_start().to_ascii_lowercase().starts_with("multipart/form-data") {
            return Err(Code::PreconditionFailed.because("A POST to a bucket must be of type multipart/form-data."));
        }
        let boundary = parameter(content_type, "boundary").map(str::trim_end);
        let boundary = boundary.filter(|boundary| (1..=MAX_BOUNDARY_BYTES).contains(&boundary.len()));
        let delimiter = format!("\r\n--{}", boundary.ok_or_else(|| malformed("its type names no boundary"))?);
        // The first delimiter has no line break before it.
        let mut preamble = Preamble { body, pending: BytesMut::from("\r\n"), room: MAX_PREAMBLE_BYTES };
        preamble.until(delimiter.as_bytes()).await?;
        let mut fields = BTreeMap::<String, String>::new();
        let filename = loop {
            let head = preamble.until(b"\r\n\r\n").await?;
            let head = String::from_utf8_lossy(&head);
            let mut lines = head.lines().filter_map(|line| line.split_once(':'));
            let disposition =
                lines.find(|(name, _)| name.eq_ignore_ascii_case("content-disposition")).unwrap_or_default().1;
            let name = parameter(disposition, "name").ok_or_else(|| malformed("a part has no name"))?.to_lowercase();
            if name == "file" {
                let path = parameter(disposition, "filename").unwrap_or_default();
                break path.rsplit(['/', '\\']).next().unwrap_or_default().to_owned();
            }
            let value = preamble.until(delimiter.as_bytes()).await?;
            let value = String::from_utf8(value.to_vec()).map_err(|_| malformed("a field is not UTF-8"))?;
            // The policy must judge the very value that is used.
            if fields.insert(name, value).is_some() {
                return Err(malformed("a field comes twice"));
            }
        };
        if let Some(key) = fields.get_mut("key") {
            // Cut, so that a name which is repeated cannot make the key huge.
            let named = key.replace("${filename}", &filename[..filename.floor_char_boundary(CUT_KEY_BYTES)]);
            *key = named[..named.floor_char_boundary(CUT_KEY_BYTES)].to_owned();
        }
        let delimiter = Finder::new(delimiter.as_bytes()).into_owned();
        let file = File { delimiter, pending: preamble.pending, size: 0, allowed_sizes: 0..=u64::MAX, trailing: None };
        Ok((Self { fields }, file))
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (&**name, &**value))
    }
}

impl File {
    /// Takes all of `received`, and gives what is now known to be the file's.
    pub fn decode(&mut self, received: Bytes) -> Result<Option<Bytes>> {
        if let Some(trailing) = &mut self.trailing {
            *trailing += received.len();
            return if *trailing > MAX_PREAMBLE_BYTES { Err(malformed("too much follows the file")) } else { Ok(None) };
        }
        self.pending.extend_from_slice(&received);
        let end = self.delimiter.find(&self.pending);
        let certain = end.unwrap_or(self.pending.len().saturating_sub(self.delimiter.needle().len()));
        let data = self.pending.split_to(certain).freeze();
        self.trailing = end.map(|_| self.pending.len());
        self.size += data.len() as u64;
        if self.size > *self.allowed_sizes.end() {
            return Err(Code::EntityTooLarge.with("MaxSizeAllowed", self.allowed_sizes.end()));
        }
        Ok(Some(data).filter(|data| !data.is_empty()))
    }

    pub fn finish(self) -> Result<()> {
        if self.trailing.is_none() {
            return Err(malformed("it ends before its file does"));
        }
        if self.size < *self.allowed_sizes.start() {
            return Err(Code::EntityTooSmall
                .with("ProposedSize", self.size)
                .with("MinSizeAllowed", self.allowed_sizes.start()));
        }
        Ok(())
    }
}
