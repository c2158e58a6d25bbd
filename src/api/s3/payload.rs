//! A request's body, unframed and checked against all that the request says about it.
//!
//! The stream ends only if every length, digest and signature is right. Otherwise its last item is an error, and it
//! has no digests to give, so nothing can be committed.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use sha2::{Digest, Sha256};

use super::auth::{Decoder, Integrity, Trailer};
use super::call::Call;
use super::checksums;
use super::error::{Code, Result};
use super::route::Operation;
use super::{form, headers, xml};
use crate::api::server::{RequestBody, STREAM_BYTES};
use crate::model::{Algorithm, Checksum, Digester, Digests, MAX_UPLOAD_BYTES};

/// A body of which nothing has been read.
pub struct Unread {
    pub body: RequestBody,
    pub integrity: Integrity,
}

/// What the headers say about the body.
struct Promises {
    length: Option<u64>,
    md5: Option<[u8; 16]>,
    checksum: Option<Checksum>,
    trailer: Option<Algorithm>,
}

pub struct Payload {
    body: RequestBody,
    /// Received, but not yet decoded.
    framed: Bytes,
    length: Option<u64>,
    state: State,
}

enum State {
    Reading(Box<Checks>),
    Verified(Digests),
    Failed,
}

struct Checks {
    promises: Promises,
    decoder: Option<Decoder>,
    file: Option<Box<form::File>>,
    sha256: Option<(Sha256, [u8; 32])>,
    digester: Digester,
    received: u64,
}

impl Unread {
    /// The data of an object or a part. A part's upload may require an algorithm.
    pub async fn data(self, call: &Call<'_>, required: Option<Algorithm>) -> Result<Payload> {
        if !call.headers.contains_key(CONTENT_LENGTH) && !call.headers.contains_key(TRANSFER_ENCODING) {
            return Err(Code::MissingContentLength.into());
        }
        let promises = self.promises(&call.headers, checksums::from_headers(&call.headers)?)?;
        if let Some(length) = promises.length.filter(|&length| length > MAX_UPLOAD_BYTES) {
            return Err(Code::EntityTooLarge.with("ProposedSize", length).with("MaxSizeAllowed", MAX_UPLOAD_BYTES));
        }
        let algorithm = match (promises.algorithm(), required) {
            (Some(sent), Some(required)) if sent != required => {
                let (sent, required) = (sent.name(), required.name());
                return Err(
                    Code::InvalidRequest.because(format!("This upload takes {required} checksums, not {sent}."))
                );
            }
            (None, None) => checksums::named_by(&call.headers, "x-amz-sdk-checksum-algorithm")?,
            (sent, required) => sent.or(required),
        };
        call.client.reserve(promises.length.unwrap_or(STREAM_BYTES).min(STREAM_BYTES)).await?;
        Ok(self.open(promises, algorithm))
    }

    /// A whole XML document.
    pub async fn document(self, call: &Call<'_>) -> Result<Vec<u8>> {
        let checksum = match call.operation {
            // There the header is about the object.
            Operation::CompleteMultipartUpload => None,
            _ => checksums::from_headers(&call.headers)?,
        };
        let promises = self.promises(&call.headers, checksum)?;
        let too_large = || Code::MaxMessageLengthExceeded.with("MaxMessageLengthBytes", xml::MAX_BYTES);
        let most = Some(promises.length.unwrap_or(xml::MAX_BYTES))
            .filter(|&most| most <= xml::MAX_BYTES)
            .ok_or_else(too_large)?;
        // The text, and what is parsed from it.
        call.client.reserve(2 * most).await?;
        let algorithm = promises.algorithm();
        let (mut payload, mut document) = (self.open(promises, algorithm), Vec::new());
        while let Some(piece) = payload.next().await.transpose()? {
            if (document.len() + piece.len()) as u64 > most {
                return Err(too_large());
            }
            document.extend_from_slice(&piece);
        }
        Ok(document)
    }

    fn promises(&self, headers: &HeaderMap, checksum: Option<Checksum>) -> Result<Promises> {
        let chunked = matches!(self.integrity, Integrity::Chunks(_));
        let length = match chunked {
            true => headers::parsed(headers, "x-amz-decoded-content-length", |digits| digits.parse().ok())?,
            false => self.body.length().filter(|_| !matches!(self.integrity, Integrity::Form(_))),
        };
        let decode_md5 =
            |text| STANDARD.decode(text).ok().and_then(|md5| md5.try_into().ok()).ok_or(Code::InvalidDigest);
        let md5 = headers::text(headers, "content-md5")?.map(decode_md5).transpose()?;
        let trailer = match headers::text(headers, "x-amz-trailer")? {
            None => None,
            Some(_) if checksum.is_some() => return Err(checksums::more_than_one()),
            Some(name) => {
                Some(checksums::carried_by(&name.to_ascii_lowercase())?.filter(|_| chunked).ok_or_else(|| {
                    Code::InvalidRequest.because("x-amz-trailer must name a checksum, and needs an aws-chunked body.")
                })?)
            }
        };
        Ok(Promises { length, md5, checksum, trailer })
    }

    fn open(self, promises: Promises, algorithm: Option<Algorithm>) -> Payload {
        let (mut decoder, mut file, mut sha256) = (None, None, None);
        match self.integrity {
            Integrity::Unsigned => {}
            Integrity::Sha256(digest) => sha256 = Some((Sha256::new(), digest)),
            Integrity::Chunks(chain) => decoder = Some(Decoder::new(chain)),
            Integrity::Form(rest) => file = Some(rest),
        }
        let length = promises.length;
        let checks = Checks { promises, decoder, file, sha256, digester: Digester::new(algorithm), received: 0 };
        Payload { body: self.body, framed: Bytes::new(), length, state: State::Reading(Box::new(checks)) }
    }
}

impl Promises {
    fn algorithm(&self) -> Option<Algorithm> {
        self.trailer.or(self.checksum.as_ref().map(|checksum| checksum.algorithm))
    }
}

impl Checks {
    /// Takes the next piece of data from the front of `framed`, or all of `framed` if it has none.
    fn take(&mut self, framed: &mut Bytes) -> Result<Option<Bytes>> {
        let data = match (&mut self.decoder, &mut self.file) {
            (Some(decoder), _) => decoder.decode(framed)?,
            (_, Some(file)) => file.decode(std::mem::take(framed))?,
            _ => Some(std::mem::take(framed)).filter(|data| !data.is_empty()),
        };
        let Some(data) = data else { return Ok(None) };
        self.received = self.received.saturating_add(data.len() as u64);
        if self.promises.length.is_some_and(|length| self.received > length) {
            return Err(Code::InvalidRequest.because("The body is longer than x-amz-decoded-content-length says."));
        }
        if let Some((sha256, _)) = &mut self.sha256 {
            sha256.update(&data);
        }
        self.digester.update(&data);
        Ok(Some(data))
    }

    fn verify(self) -> Result<Digests> {
        let Self { promises, decoder, file, sha256, digester, received } = self;
        file.map(|file| file.finish()).transpose()?;
        let trailer = decoder.map(Decoder::finish).transpose()?.flatten();
        if promises.length.is_some_and(|length| received < length) {
            return Err(Code::IncompleteBody.into());
        }
        if sha256.is_some_and(|(computed, signed)| computed.finalize()[..] != signed) {
            return Err(Code::XAmzContentSHA256Mismatch.into());
        }
        let checksum = match (promises.trailer, trailer) {
            (None, None) => promises.checksum,
            (Some(algorithm), Some(Trailer { name, value })) if checksums::carried_by(&name)? == Some(algorithm) => {
                Some(checksums::parse(algorithm, &value)?)
            }
            _ => {
                return Err(Code::MalformedTrailerError.because("The trailer is not the one that x-amz-trailer names."));
            }
        };
        let digests = digester.finish();
        let mismatch =
            |what| Code::BadDigest.because(format!("The {what} you specified did not match what was received."));
        if promises.md5.is_some_and(|md5| md5 != digests.md5) {
            return Err(mismatch("Content-MD5"));
        }
        match checksum {
            Some(sent) if Some(&sent) != digests.checksum.as_ref() => Err(mismatch(sent.algorithm.name())),
            _ => Ok(digests),
        }
    }
}

impl Payload {
    /// The length of the data, if the request gave it.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    pub fn into_digests(self) -> Result<Digests> {
        match self.state {
            State::Verified(digests) => Ok(digests),
            State::Reading(_) | State::Failed => Err(Code::IncompleteBody.into()),
        }
    }

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        while let State::Reading(checks) = &mut self.state {
            if let Some(data) = checks.take(&mut self.framed)? {
                return Poll::Ready(Ok(Some(data)));
            }
            if let Some(framed) = ready!(self.body.poll_next_unpin(cx)) {
                self.framed = framed?;
            } else if let State::Reading(checks) = std::mem::replace(&mut self.state, State::Failed) {
                self.state = State::Verified(checks.verify()?);
            }
        }
        Poll::Ready(if matches!(self.state, State::Verified(_)) { Ok(None) } else { Err(Code::IncompleteBody.into()) })
    }
}

impl Stream for Payload {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let polled = ready!(self.poll_data(cx));
        if polled.is_err() {
            self.state = State::Failed;
        }
        Poll::Ready(polled.transpose())
    }
}
