//! Stores a body before any row points at it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::{Block, Bodies, Body, Piece, PieceId};
use crate::block::{BodyId, Owner, Permit};
use crate::crdt::Claim;
use crate::env::Started;
use crate::fault::Result;
use crate::model::Error;
use crate::model::encryption::sealed_bytes;
use crate::table::Durability;

/// Enough to keep the network and the disks busy at the same time.
const BLOCKS_IN_FLIGHT: usize = 4;
/// How long a slow client may take to fill a block while memory is scarce. Then it is stored short.
const SLOW_FILL: Duration = Duration::from_secs(2);
/// The most that S3 allows in one request.
pub const MAX_UPLOAD_BYTES: u64 = 5 << 30;

/// If it is dropped before `finish`, its blocks are released.
pub struct Draft {
    bodies: Arc<Bodies>,
    id: BodyId,
    owner: Owner,
    size: u64,
    inline: Option<Bytes>,
    /// The body is the stored pieces, then `listed`, then `in_flight`.
    ends: Vec<u64>,
    listed: Vec<Block>,
    in_flight: VecDeque<Started<(Block, Result<()>)>>,
}

/// A block that is being filled, and its share of the memory.
struct Filling {
    bytes: BytesMut,
    room: usize,
    permit: Option<Permit>,
    slow_at: Instant,
}

impl Draft {
    pub fn new(bodies: &Arc<Bodies>, owner: Owner) -> Self {
        let (ends, listed, in_flight) = Default::default();
        Self {
            bodies: bodies.clone(),
            id: BodyId::new(bodies.env()),
            owner,
            size: 0,
            inline: None,
            ends,
            listed,
            in_flight,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Stores all of `stream`, which should have `expected` bytes. Only an object's body may be inline.
    pub async fn receive<E: From<Error>>(
        &mut self,
        stream: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
        expected: Option<u64>,
        may_inline: bool,
    ) -> Result<(), E> {
        let mut filling: Option<Filling> = None;
        loop {
            let next = match &mut filling {
                Some(block) if block.permit.is_some() => match timeout_at(block.slow_at, stream.next()).await {
                    Ok(next) => next,
                    Err(_) => {
                        block.slow_at = Instant::now() + SLOW_FILL;
                        if self.bodies.blocks.budget.is_scarce() {
                            self.send(filling.take()).await.map_err(Error::from)?;
                        }
                        continue;
                    }
                },
                _ => stream.next().await,
            };
            let Some(chunk) = next else { break };
            self.add(chunk?, &mut filling, expected).await?;
        }
        if may_inline && self.size <= self.bodies.settings.inline_bytes as u64 && self.in_flight.is_empty() {
            self.inline = Some(filling.map(|block| block.bytes.freeze()).unwrap_or_default());
        } else {
            self.send(filling).await.map_err(Error::from)?;
        }
        Ok(())
    }

    async fn add(
        &mut self,
        mut chunk: Bytes,
        filling: &mut Option<Filling>,
        expected: Option<u64>,
    ) -> Result<(), Error> {
        if expected.unwrap_or(0).max(self.size + chunk.len() as u64) > sealed_bytes(MAX_UPLOAD_BYTES) {
            return Err(Error::EntityTooLarge(MAX_UPLOAD_BYTES));
        }
        while !chunk.is_empty() {
            // A full block waits for the next byte, so the last one is sent only if the stream ends well.
            let block = match filling.take() {
                Some(block) if block.bytes.len() < block.room => block,
                full => {
                    self.send(full).await?;
                    self.start_block(expected).await?
                }
            };
            let block = filling.insert(block);
            let taken = chunk.split_to(chunk.len().min(block.room - block.bytes.len()));
            block.bytes.extend_from_slice(&taken);
            self.size += taken.len() as u64;
        }
        Ok(())
    }

    async fn start_block(&self, expected: Option<u64>) -> Result<Filling> {
        let Bodies { settings, blocks, .. } = &*self.bodies;
        let left = expected.and_then(|expected| expected.checked_sub(self.size)).filter(|&left| left > 0);
        let room = left.map_or(settings.block_bytes, |left| left.min(settings.block_bytes as u64) as usize);
        let permit = if room > settings.inline_bytes { Some(blocks.budget.reserve(room).await?) } else { None };
        Ok(Filling { bytes: BytesMut::with_capacity(room), room, permit, slow_at: Instant::now() + SLOW_FILL })
    }

    async fn send(&mut self, filling: Option<Filling>) -> Result<()> {
        let Some(Filling { bytes, permit, .. }) = filling else { return Ok(()) };
        let (blocks, id, owner) = (self.bodies.blocks.clone(), self.id, self.owner.clone());
        self.in_flight.push_back(self.bodies.env().start(async move {
            let length = bytes.len() as u32;
            let packed = blocks.pack(bytes.freeze()).await?;
            let stored = (Block { hash: packed.hash, length }, blocks.put(packed, id, &owner).await);
            drop(permit);
            Ok(stored)
        }));
        self.land(BLOCKS_IN_FLIGHT - 1).await
    }

    /// Waits until at most `most` blocks are in flight.
    async fn land(&mut self, most: usize) -> Result<()> {
        while self.in_flight.len() > most
            && let Some(oldest) = self.in_flight.front_mut()
        {
            let landed = oldest.await;
            self.in_flight.pop_front();
            let (block, stored) = landed?;
            self.listed.push(block);
            stored?;
            self.store_piece_if(self.listed.len() >= self.bodies.settings.piece_blocks).await?;
        }
        Ok(())
    }

    async fn store_piece_if(&mut self, wanted: bool) -> Result<()> {
        if wanted && !self.listed.is_empty() {
            let (key, piece) = (
                PieceId::new(self.id, self.ends.len()).key(),
                Piece { owner: self.owner.clone(), blocks: self.listed.clone() },
            );
            self.bodies.pieces.put(&key, &Claim::Held(piece), Durability::Configured).await?;
            let bytes: u64 = self.listed.drain(..).map(|block| u64::from(block.length)).sum();
            self.ends.push(self.ends.last().unwrap_or(&0) + bytes);
        }
        Ok(())
    }

    /// Makes this the concatenation of `sources`, without moving their blocks. Only a lone source may be inline.
    pub async fn copy(&mut self, sources: &[&Body]) -> Result<()> {
        let mut pending = Vec::new();
        for source in sources {
            match source {
                Body::Inline(bytes) => (self.size, self.inline) = (bytes.len() as u64, Some(bytes.clone())),
                Body::Blocks { blocks, .. } => self.pin_full_pieces(&mut pending, blocks).await?,
                Body::Pieces { id, ends } => {
                    for index in 0..ends.len() {
                        let blocks = self.bodies.piece(*id, index).await?;
                        self.pin_full_pieces(&mut pending, &blocks).await?;
                    }
                }
            }
        }
        self.pin(pending).await
    }

    /// Adds a few bytes of our own after what was copied.
    pub async fn append(&mut self, bytes: &[u8]) -> Result<()> {
        for block in bytes.chunks(self.bodies.settings.block_bytes) {
            self.size += block.len() as u64;
            self.send(Some(Filling { bytes: block.into(), room: block.len(), permit: None, slow_at: Instant::now() }))
                .await?;
        }
        Ok(())
    }

    async fn pin_full_pieces(&mut self, pending: &mut Vec<Block>, blocks: &[Block]) -> Result<()> {
        for &block in blocks {
            pending.push(block);
            if pending.len() >= self.bodies.settings.piece_blocks {
                self.pin(std::mem::take(pending)).await?;
                self.store_piece_if(true).await?;
            }
        }
        Ok(())
    }

    async fn pin(&mut self, blocks: Vec<Block>) -> Result<()> {
        let sized: Vec<_> = blocks.iter().map(|block| (block.hash, block.length as usize)).collect();
        self.size += blocks.iter().map(|block| u64::from(block.length)).sum::<u64>();
        self.listed.extend(blocks);
        self.bodies.blocks.pin(&sized, self.id, &self.owner).await
    }

    /// Waits until all is on a quorum. From here on a row may point at the body, so only a read of
    /// its owner can free it.
    pub async fn finish(mut self) -> Result<Body, Error> {
        if let Some(bytes) = self.inline.take() {
            return Ok(Body::Inline(bytes));
        }
        self.land(0).await?;
        // A short list costs less in the owner's row than a second read would.
        self.store_piece_if(!self.ends.is_empty() || self.listed.len() > self.bodies.settings.piece_blocks / 8).await?;
        if self.bodies.env().now().since(self.id.began()) > self.bodies.settings.longest_upload {
            return Err(Error::TooSlow);
        }
        let (id, ends, blocks) = (self.id, std::mem::take(&mut self.ends), std::mem::take(&mut self.listed));
        Ok(if ends.is_empty() { Body::Blocks { id, blocks } } else { Body::Pieces { id, ends } })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.ends.is_empty() && self.listed.is_empty() && self.in_flight.is_empty() {
            return;
        }
        let (id, bodies) = (self.id, self.bodies.clone());
        let (ends, mut blocks) = (std::mem::take(&mut self.ends), std::mem::take(&mut self.listed));
        let in_flight = std::mem::take(&mut self.in_flight);
        self.bodies.env().spawn(async move {
            for block in in_flight {
                blocks.extend(block.await.map(|(block, _)| block));
            }
            bodies.discard(Body::Pieces { id, ends });
            bodies.discard(Body::Blocks { id, blocks });
        });
    }
}
