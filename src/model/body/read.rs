//! Streams a range of a body, with verified blocks and bounded memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Block, Bodies, Body};
use crate::block::{Blocks, Permit};
use crate::env::Started;
use crate::fault::{Fault, Result};

const READ_AHEAD_BLOCKS: usize = 2;
/// While memory is scarce, a client is handed copies of this size instead of whole blocks...
const COPY_BYTES: usize = 64 << 10;
/// ...and the block is dropped after this long, to be fetched again if the client goes on.
const LOAN: Duration = Duration::from_secs(1);

pub type BodyStream = BoxStream<'static, Result<Bytes>>;

/// A block's bytes and their share of the memory.
struct Fetched {
    bytes: Bytes,
    _permit: Permit,
}

impl AsRef<[u8]> for Fetched {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

async fn fetch(blocks: Arc<Blocks>, block: Block) -> Result<Fetched> {
    let _permit = blocks.budget.reserve(block.length as usize).await?;
    let (_, bytes) = blocks.get(block.hash, block.length as usize).await?;
    if bytes.len() != block.length as usize {
        return Err(Fault::Corrupt(format!("block {:?} is not as long as its body says", block.hash)));
    }
    Ok(Fetched { bytes, _permit })
}

struct Reader {
    bodies: Arc<Bodies>,
    body: Body,
    /// What has yet to be handed out.
    left: Range<u64>,
    /// The next blocks within `left`, each with its offset.
    upcoming: VecDeque<(u64, Block)>,
    /// Fetches of the first of `upcoming`.
    ahead: VecDeque<Started<Fetched>>,
    /// The first of `upcoming`, kept by a task until the loan runs out or the sender is dropped.
    loan: Option<(Weak<Fetched>, oneshot::Sender<()>)>,
}

impl Bodies {
    /// `range` must lie within the body. The first bytes are fetched before this returns, so that
    /// an error can still become a status code.
    pub async fn read(self: &Arc<Self>, body: &Body, range: Range<u64>) -> Result<BodyStream> {
        let once = |bytes| stream::once(future::ready(Ok(bytes)));
        if range.is_empty() {
            return Ok(stream::empty().boxed());
        }
        if let Body::Inline(bytes) = body {
            let slice = bytes.get(range.start as usize..range.end as usize).ok_or_else(too_short)?;
            return Ok(once(bytes.slice_ref(slice)).boxed());
        }
        let (upcoming, ahead) = Default::default();
        let mut reader = Reader { bodies: self.clone(), body: body.clone(), left: range, upcoming, ahead, loan: None };
        let first = once(reader.next().await?);
        if reader.left.is_empty() {
            return Ok(first.boxed());
        }
        let rest = stream::try_unfold(reader, |mut reader| async move {
            Ok(if reader.left.is_empty() { None } else { Some((reader.next().await?, reader)) })
        });
        Ok(first.chain(rest).boxed())
    }
}

fn too_short() -> Fault {
    Fault::Corrupt("a body is shorter than its object".into())
}

impl Reader {
    async fn next(&mut self) -> Result<Bytes> {
        if self.upcoming.is_empty() {
            self.list_blocks().await?;
        }
        let (offset, block) = *self.upcoming.front().ok_or_else(too_short)?;
        let wanted = (self.left.start - offset) as usize..(self.left.end - offset).min(block.length.into()) as usize;
        let blocks = &self.bodies.blocks;
        let bytes = if self.loan.is_some() || (self.ahead.is_empty() && blocks.budget.is_scarce()) {
            let fetched = self.borrow(block).await?;
            Bytes::copy_from_slice(&fetched.bytes[wanted.start..wanted.end.min(wanted.start + COPY_BYTES)])
        } else {
            if self.upcoming.len() > 1 && !blocks.budget.is_scarce() {
                for &(_, block) in self.upcoming.iter().take(1 + READ_AHEAD_BLOCKS).skip(self.ahead.len()) {
                    self.ahead.push_back(self.bodies.env().start(fetch(blocks.clone(), block)));
                }
            }
            let fetched = match self.ahead.pop_front() {
                Some(started) => started.await?,
                None => fetch(blocks.clone(), block).await?,
            };
            Bytes::from_owner(fetched).slice(wanted.clone())
        };
        self.left.start += bytes.len() as u64;
        if bytes.len() == wanted.len() {
            self.upcoming.pop_front();
            self.loan = None;
        }
        Ok(bytes)
    }

    async fn borrow(&mut self, block: Block) -> Result<Arc<Fetched>> {
        if let Some(fetched) = self.loan.as_ref().and_then(|(fetched, _)| fetched.upgrade()) {
            return Ok(fetched);
        }
        let fetched = Arc::new(fetch(self.bodies.blocks.clone(), block).await?);
        let (kept, (returned, on_return)) = (fetched.clone(), oneshot::channel());
        self.bodies.env().spawn(async move { drop((timeout(LOAN, on_return).await, kept)) });
        self.loan = Some((Arc::downgrade(&fetched), returned));
        Ok(fetched)
    }

    /// Finds the blocks from the start of `left`, as far as one list goes.
    async fn list_blocks(&mut self) -> Result<()> {
        let (mut offset, blocks) = match &self.body {
            Body::Inline(_) => return Ok(()),
            Body::Blocks { blocks, .. } => (0, blocks.clone()),
            Body::Pieces { id, ends } => {
                let index = ends.partition_point(|&end| end <= self.left.start);
                (index.checked_sub(1).map_or(0, |before| ends[before]), self.bodies.piece(*id, index).await?)
            }
        };
        for block in blocks {
            let end = offset.saturating_add(block.length.into());
            if end > self.left.start && offset < self.left.end {
                self.upcoming.push_back((offset, block));
            }
            offset = end;
        }
        Ok(())
    }
}
