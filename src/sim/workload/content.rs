//! The bodies that clients send.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};

use crate::model::{Digests, ETag, Error};
use crate::sim::plan::BLOCK_BYTES;
use crate::sim::world::{World, wait};

/// Bytes, and an ETag that no other write has. The model takes the digest on trust, so objects
/// can share all their blocks and still be told apart.
#[derive(Clone)]
pub struct Content {
    pub etag: ETag,
    pub bytes: Bytes,
}

impl Content {
    pub fn draw(w: &World, etag: ETag, is_large: bool) -> Self {
        let blocks = w.dice.weighted(&[(6, 1), (4, 2), (3, 4), (1, 7)]);
        let length = match is_large {
            false => w.dice.within(0..=w.plan.settings.inline_bytes),
            true => blocks * BLOCK_BYTES - w.dice.pick(&[0, w.dice.within(1..=BLOCK_BYTES / 2)]),
        };
        let mut bytes = vec![0; length];
        for block in bytes.chunks_mut(BLOCK_BYTES) {
            // A few blocks turn up in many objects, and compress well.
            if w.dice.chance(0.3) { block.fill(w.dice.pick(b"abc")) } else { w.dice.fill(block) }
        }
        Self { etag, bytes: bytes.into() }
    }

    pub fn digests(&self) -> Digests {
        Digests { md5: self.etag.md5, checksum: None }
    }

    /// The body as it arrives: in uneven chunks, with the odd stall, and at times broken off.
    pub fn stream(&self, w: &World) -> (impl Stream<Item = Result<Bytes, Error>> + Unpin + use<>, Option<u64>) {
        let (mut left, mut chunks) = (self.bytes.clone(), Vec::new());
        while !left.is_empty() {
            let stall = if w.dice.chance(0.02) { w.dice.millis(1..=3000) } else { Duration::ZERO };
            chunks.push((stall, Ok(left.split_to(w.dice.within(1..=3 * BLOCK_BYTES).min(left.len())))));
        }
        if w.is_troubled() && w.dice.chance(0.05) {
            chunks.truncate(w.dice.within(0..=chunks.len()));
            chunks.push((w.dice.millis(0..=20), Err(Error::Invalid(BROKEN_OFF.into()))));
        }
        let chunks = stream::iter(chunks).then(async |(stall, chunk)| {
            wait(stall).await;
            chunk
        });
        (Box::pin(chunks), w.dice.chance(0.8).then_some(self.bytes.len() as u64))
    }
}

pub const BROKEN_OFF: &str = "the client broke off";
