//! The `aws-chunked` framing of a body: `SIZE[;chunk-signature=SIGNATURE]\r\nDATA\r\n` over and over, then a chunk
//! of size zero, then perhaps a trailer.
//!
//! Data is handed on without being buffered or copied, and so before its signature is checked. It must not be
//! committed until `finish` has succeeded.

use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};

use super::Chain;
use crate::api::s3::error::{Code, Result, S3Error};

/// A size and a signature take 99 bytes.
const MAX_LINE_BYTES: usize = 256;
/// A checksum and a signature take under 200.
const MAX_TRAILER_BYTES: usize = 1024;

/// The one header that may follow the data.
#[derive(Debug, PartialEq)]
pub struct Trailer {
    pub name: String,
    pub value: String,
}

#[derive(Clone, Copy)]
enum State {
    Header,
    Data { left: u64 },
    DataEnd,
    Trailer,
}

pub struct Decoder {
    state: State,
    /// The framing read so far in this state.
    pending: Vec<u8>,
    signed: Option<Signed>,
}

struct Signed {
    chain: Chain,
    digest: Sha256,
    signature: Vec<u8>,
}

fn bad_framing(cause: &str) -> S3Error {
    Code::InvalidRequest.because(format!("The aws-chunked body is malformed: {cause}."))
}

fn bad_trailer(cause: &str) -> S3Error {
    Code::MalformedTrailerError.because(format!("The trailer is malformed: {cause}."))
}

impl Decoder {
    /// Without a chain, the chunks are unsigned.
    pub fn new(chain: Option<Chain>) -> Self {
        let signed = chain.map(|chain| Signed { chain, digest: Sha256::new(), signature: Vec::new() });
        Self { state: State::Header, pending: Vec::new(), signed }
    }

    /// Takes the next piece of data from the front of `input`, or all of `input` if it has none.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        while !input.is_empty() {
            match self.state {
                State::Header | State::DataEnd => {
                    let end = input.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n');
                    let taken = end.map_or(input.len(), |end| end + 1);
                    if self.pending.len() + taken > MAX_LINE_BYTES {
                        return Err(bad_framing("a chunk header is too long"));
                    }
                    self.pending.extend_from_slice(&input[..taken]);
                    input.advance(taken);
                    if end.is_some() {
                        self.end_line()?;
                    }
                }
                State::Data { left } => {
                    let data = input.split_to(usize::try_from(left).unwrap_or(usize::MAX).min(input.len()));
                    if let Some(signed) = &mut self.signed {
                        signed.digest.update(&data);
                    }
                    self.state = match left - data.len() as u64 {
                        0 => State::DataEnd,
                        left => State::Data { left },
                    };
                    return Ok(Some(data));
                }
                State::Trailer => {
                    if self.pending.len() + input.len() > MAX_TRAILER_BYTES {
                        return Err(bad_trailer("it is too long"));
                    }
                    self.pending.extend_from_slice(&std::mem::take(input));
                }
            }
        }
        Ok(None)
    }

    fn end_line(&mut self) -> Result<()> {
        let line = self.pending.strip_suffix(b"\r\n").ok_or_else(|| bad_framing("a line does not end in CRLF"))?;
        self.state = match self.state {
            State::DataEnd if line.is_empty() => State::Header,
            State::DataEnd => return Err(bad_framing("a chunk is longer than its header says")),
            _ => {
                let (size, signature) = parse_header(line).ok_or_else(|| bad_framing("a chunk header is invalid"))?;
                match (&mut self.signed, signature) {
                    (Some(signed), Some(signature)) => signature.as_bytes().clone_into(&mut signed.signature),
                    (None, None) => {}
                    _ => return Err(bad_framing("its chunks are not signed as x-amz-content-sha256 says")),
                }
                if size == 0 { State::Trailer } else { State::Data { left: size } }
            }
        };
        self.pending.clear();
        match (&mut self.signed, self.state) {
            (Some(signed), State::Header | State::Trailer) => {
                signed.chain.chunk(signed.digest.finalize_reset().into(), &signed.signature)
            }
            _ => Ok(()),
        }
    }

    /// To be called at the end of the input.
    pub fn finish(self) -> Result<Option<Trailer>> {
        if !matches!(self.state, State::Trailer) {
            return Err(Code::IncompleteBody.because("The aws-chunked body ended before its last chunk."));
        }
        let (mut trailer, mut signature) = (None, None);
        // Clients differ in their line ends and blank lines here.
        let text = str::from_utf8(&self.pending).map_err(|_| bad_trailer("it is not text"))?;
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (name, value) = line.split_once(':').ok_or_else(|| bad_trailer("a line has no colon"))?;
            let (name, value) = (name.trim().to_ascii_lowercase(), value.trim());
            let repeated = match &*name {
                "x-amz-trailer-signature" => signature.replace(value).is_some(),
                _ => trailer.replace(Trailer { name, value: value.to_owned() }).is_some(),
            };
            if repeated {
                return Err(bad_trailer("it may hold only one checksum and one signature"));
            }
        }
        if let (Some(mut signed), Some(Trailer { name, value })) = (self.signed, &trailer) {
            let signature = signature.ok_or_else(|| bad_trailer("it is not signed"))?;
            signed.chain.trailer(Sha256::digest(format!("{name}:{value}\n")).into(), signature.as_bytes())?;
        }
        Ok(trailer)
    }
}

fn parse_header(line: &[u8]) -> Option<(u64, Option<&str>)> {
    let line = str::from_utf8(line).ok()?;
    let (size, signature) = match line.split_once(';') {
        Some((size, extension)) => (size, Some(extension.strip_prefix("chunk-signature=")?)),
        None => (line, None),
    };
    let size = u64::from_str_radix(size, 16).ok().filter(|_| !size.starts_with('+'))?;
    Some((size, signature))
}
