//! The bytes of objects and parts.
//!
//! Every body has references of its own to its blocks, and exactly one owning row. A copy, or the
//! completion of a multipart upload, makes a new body and takes new references. So whether a
//! reference is needed can always be settled by reading one row.

mod draft;
mod read;

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Settings;
use crate::block::{BlockHash, Blocks, BodyId, Owner, Reference};
use crate::crdt::{Claim, Register, Stamp};
use crate::env::{Env, Time};
use crate::fault::{Fault, Result};
use crate::store::{Queue, QueueId, Store, Txn};
use crate::table::{Durability, Quorums, Rigor, Schema, Table, TableId};
pub use draft::{Draft, MAX_UPLOAD_BYTES};
pub use read::BodyStream;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub hash: BlockHash,
    pub length: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    Inline(Bytes),
    Blocks {
        id: BodyId,
        blocks: Vec<Block>,
    },
    /// The block list is in the pieces table. `ends` has the offset at which each piece ends.
    Pieces {
        id: BodyId,
        ends: Vec<u64>,
    },
}

impl Body {
    pub fn id(&self) -> Option<BodyId> {
        match self {
            Body::Inline(_) => None,
            Body::Blocks { id, .. } | Body::Pieces { id, .. } => Some(*id),
        }
    }
}

/// The value of a row that owns a body.
pub trait HasBody {
    fn body(&self) -> &Body;
}

/// A body that one replica saw replaced, which proves nothing until a quorum confirms it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Superseded {
    pub owner: Owner,
    /// Of the row that held the body. A proposal has none: it may have been chosen, and its row may
    /// still be on its way, however far the owner has moved on.
    pub stamp: Option<Stamp>,
    pub body: Body,
}

pub fn superseded() -> Queue<Superseded> {
    Queue::new(QueueId::Superseded)
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Unneeded {
    Body(Body),
    Reference(Reference),
    Piece(PieceId),
}

impl Unneeded {
    /// For a body that has its list of blocks with it, all that there is to release.
    pub fn listed_references(&self) -> Option<impl Iterator<Item = Reference>> {
        if let Unneeded::Body(Body::Blocks { id, blocks }) = self { Some(references(*id, blocks)) } else { None }
    }
}

/// What nothing needs, by the time from which no new reader can find it.
pub fn releases() -> Queue<Unneeded> {
    Queue::new(QueueId::Releases)
}

/// The hook of every table whose rows own bodies. `owns` tells whether a value's body goes with it.
pub(super) fn note_superseded<T: HasBody>(
    txn: &mut Txn,
    (table, key): (TableId, &[u8]),
    old: Option<&Register<T>>,
    new: Option<&Register<T>>,
    owns: fn(&T) -> bool,
) -> Result<()> {
    let Some((old, new)) = old.zip(new) else { return Ok(()) };
    let value = old.value.iter().filter(|value| owns(value)).map(|value| (value.body(), Some(old.stamp)));
    let proposed = old.accepted.iter().flat_map(|proposal| &proposal.value).map(|value| (value.body(), None));
    for (body, stamp) in value.chain(proposed).filter(|(body, _)| body.id().is_some()) {
        if new.candidates().all(|kept| kept.body().id() != body.id()) {
            let owner = Owner { table, key: Bytes::copy_from_slice(key) };
            superseded().push(txn, txn.now(), &Superseded { owner, stamp, body: body.clone() })?;
        }
    }
    Ok(())
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub owner: Owner,
    pub blocks: Vec<Block>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PieceId {
    pub body: BodyId,
    index: u32,
}

impl PieceId {
    fn new(body: BodyId, index: usize) -> Self {
        Self { body, index: index.try_into().unwrap_or(u32::MAX) }
    }

    pub fn key(self) -> Bytes {
        [&self.body.0[..], &self.index.to_be_bytes()].concat().into()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        let parts = key.split_first_chunk().and_then(|(body, index)| Some((*body, index.try_into().ok()?)));
        let (body, index) = parts.ok_or_else(|| Fault::Corrupt("a piece's key".into()))?;
        Ok(Self { body: BodyId(body), index: u32::from_be_bytes(index) })
    }
}

/// Pieces by their arrival here. Each is checked once, in case its upload never finished.
pub fn piece_audits() -> Queue<PieceId> {
    Queue::new(QueueId::PieceAudits)
}

pub struct Pieces;

impl Schema for Pieces {
    const ID: TableId = TableId::PIECES;
    const NAME: &'static str = "pieces";
    type Row = Claim<Piece>;
    type Listed = ();

    fn changed(txn: &mut Txn, key: &[u8], _: Option<&Self::Row>, new: Option<&Self::Row>) -> Result<()> {
        let piece = PieceId::from_key(key)?;
        match new {
            Some(Claim::Held(_)) => piece_audits().push(txn, txn.now().max(piece.body.began()), &piece),
            _ => Ok(()),
        }
    }
}

pub struct Bodies {
    store: Store,
    settings: Settings,
    blocks: Arc<Blocks>,
    pub pieces: Table<Pieces>,
}

impl Bodies {
    pub(super) fn new(quorums: &Arc<Quorums>, blocks: Arc<Blocks>, settings: Settings) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { store: quorums.replica.store.clone(), settings, blocks, pieces: Table::new(quorums)? }))
    }

    fn env(&self) -> &Env {
        self.store.env()
    }

    async fn piece(&self, body: BodyId, index: usize) -> Result<Vec<Block>> {
        let key = PieceId::new(body, index).key();
        // A piece never changes, so any replica that has it will do.
        let row = match self.pieces.get_local(&key).await? {
            None => self.pieces.get(&key, Rigor::Strict).await?,
            local => local,
        };
        if let Some(Claim::Held(piece)) = row { Ok(piece.blocks) } else { Err(Fault::BlockMissing) }
    }

    /// For a body that no row has held or ever will. If this fails, the audit finds it.
    pub(super) fn discard(&self, body: Body) {
        if body.id().is_some() {
            drop(self.store.commit(0, move |txn| releases().push(txn, Time(0), &Unneeded::Body(body))));
        }
    }

    /// It can be repeated after an interruption.
    pub async fn release(&self, unneeded: &Unneeded) -> Result<()> {
        match unneeded {
            Unneeded::Reference(reference) => self.blocks.release([*reference]).await,
            Unneeded::Piece(piece) => self.release_piece(*piece).await,
            Unneeded::Body(Body::Inline(_)) => Ok(()),
            Unneeded::Body(Body::Blocks { id, blocks }) => self.blocks.release(references(*id, blocks)).await,
            Unneeded::Body(Body::Pieces { id, ends }) => {
                for index in 0..ends.len() {
                    self.release_piece(PieceId::new(*id, index)).await?;
                }
                Ok(())
            }
        }
    }

    async fn release_piece(&self, id: PieceId) -> Result<()> {
        if let Some(Claim::Held(piece)) = self.pieces.get(&id.key(), Rigor::Strict).await? {
            self.blocks.release(references(id.body, &piece.blocks)).await?;
            self.pieces.put(&id.key(), &Claim::Released, Durability::Quorum).await?;
        }
        Ok(())
    }
}

fn references(body: BodyId, blocks: &[Block]) -> impl Iterator<Item = Reference> {
    blocks.iter().map(move |block| Reference { hash: block.hash, body })
}
