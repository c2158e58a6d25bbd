//! The wire format, and its parser. No I/O.
//!
//! A frame is a header, the message's head and its payload. The header is, in big-endian order:
//! version (1 byte), kind (1), method (2), id (8), length of the head (4), length of the payload (4).

use bytes::{Buf, BufMut, Bytes};

use crate::rpc::Message;

const VERSION: u8 = 1;

pub const HEADER_BYTES: usize = 20;

/// Far above a block or a page of rows, and small enough to allocate on a peer's word.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Hello = 0,
    Request = 1,
    Reply = 2,
    /// A reply whose head is a `Fault`.
    Fault = 3,
    Ping = 4,
    Pong = 5,
}

impl Kind {
    pub const ALL: [Kind; 6] = [Kind::Hello, Kind::Request, Kind::Reply, Kind::Fault, Kind::Ping, Kind::Pong];
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub kind: Kind,
    /// Only a request has one.
    pub method: u16,
    /// Pairs a reply with its request, and a pong with its ping.
    pub id: u64,
    pub message: Message,
}

impl Frame {
    pub fn new(kind: Kind, id: u64, message: Message) -> Self {
        Self { kind, method: 0, id, message }
    }

    pub fn put_header(&self, out: &mut Vec<u8>) {
        debug_assert!(self.message.len() <= MAX_MESSAGE_BYTES);
        out.put_u8(VERSION);
        out.put_u8(self.kind as u8);
        out.put_u16(self.method);
        out.put_u64(self.id);
        out.put_u32(self.message.head.len() as u32);
        out.put_u32(self.message.payload.len() as u32);
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(HEADER_BYTES + self.message.len());
        self.put_header(&mut out);
        out.put_slice(&self.message.head);
        out.put_slice(&self.message.payload);
        out
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadFrame {
    #[error("a frame of version {0}, where this Carport reads version {VERSION}")]
    Version(u8),
    #[error("a frame of unknown kind {0}")]
    Kind(u8),
    #[error("a frame of {0} bytes, which is over the limit")]
    TooLong(u64),
}

/// Parses a stream of frames, however it is split. After an error the stream is of no further use.
#[derive(Default)]
pub struct Decoder {
    header: Vec<u8>,
    body: Option<Body>,
}

/// Each message gets an allocation of its own size, so that keeping one pins nothing else.
struct Body {
    frame: Frame,
    bytes: Vec<u8>,
    head_bytes: usize,
    total_bytes: usize,
}

impl Decoder {
    /// Takes bytes from the front of `input` until a frame is whole, or `input` is empty.
    pub fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Frame>, BadFrame> {
        let mut body = match self.body.take() {
            Some(body) => body,
            None if fill(&mut self.header, HEADER_BYTES, input) => parse_header(&self.header)?,
            None => return Ok(None),
        };
        self.header.clear();
        if !fill(&mut body.bytes, body.total_bytes, input) {
            self.body = Some(body);
            return Ok(None);
        }
        let mut payload = Bytes::from(body.bytes);
        let head = payload.split_to(body.head_bytes);
        Ok(Some(Frame { message: Message { head, payload }, ..body.frame }))
    }
}

/// Whether `buffer` has now reached `length`.
fn fill(buffer: &mut Vec<u8>, length: usize, input: &mut &[u8]) -> bool {
    let (taken, rest) = input.split_at(input.len().min(length - buffer.len()));
    buffer.extend_from_slice(taken);
    *input = rest;
    buffer.len() == length
}

fn parse_header(mut header: &[u8]) -> Result<Body, BadFrame> {
    let (version, kind, method, id) = (header.get_u8(), header.get_u8(), header.get_u16(), header.get_u64());
    let (head_bytes, payload_bytes) = (header.get_u32(), header.get_u32());
    if version != VERSION {
        return Err(BadFrame::Version(version));
    }
    let kind = Kind::ALL.into_iter().find(|&known| known as u8 == kind).ok_or(BadFrame::Kind(kind))?;
    let total_bytes = u64::from(head_bytes) + u64::from(payload_bytes);
    if total_bytes > MAX_MESSAGE_BYTES as u64 {
        return Err(BadFrame::TooLong(total_bytes));
    }
    let frame = Frame { kind, method, id, message: Message::default() };
    let total_bytes = total_bytes as usize;
    Ok(Body { frame, bytes: Vec::with_capacity(total_bytes), head_bytes: head_bytes as usize, total_bytes })
}
