//! The table of references, each from one body to one block.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::BlockHash;
use super::local::{is_stored, unwanted_blocks, wanted_blocks};
use crate::crdt::Claim;
use crate::env::{Env, Time};
use crate::fault::{Fault, Result};
use crate::id::define_id;
use crate::store::{Queue, QueueId, Txn};
use crate::table::{Entry, Position, Schema, TableId};

define_id!(
    /// Names one attempt to store a body. It starts with the time at which the attempt began.
    BodyId,
    16
);

impl BodyId {
    pub fn new(env: &Env) -> Self {
        Self(env.dated_id())
    }

    pub fn began(self) -> Time {
        Time((u128::from_be_bytes(self.0) >> 64) as u64)
    }
}

/// The row that holds a body, or will if its upload succeeds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Owner {
    pub table: TableId,
    pub key: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reference {
    pub hash: BlockHash,
    pub body: BodyId,
}

impl Reference {
    pub fn key(self) -> Bytes {
        [&self.hash.0[..], &self.body.0].concat().into()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        let parts = key.split_first_chunk().and_then(|(hash, body)| Some((*hash, body.try_into().ok()?)));
        let (hash, body) = parts.ok_or_else(|| Fault::Corrupt("a block reference's key".into()))?;
        Ok(Self { hash: BlockHash(hash), body: BodyId(body) })
    }

    pub fn entry(self, claim: &Claim<Owner>) -> Result<Entry> {
        Entry::new::<BlockRefs>(self.key(), claim)
    }
}

/// References by their arrival here. Each is checked once, in case its upload never finished.
pub fn ref_audits() -> Queue<Reference> {
    Queue::new(QueueId::RefAudits)
}

pub struct BlockRefs;

impl Schema for BlockRefs {
    const ID: TableId = TableId::BLOCK_REFS;
    const NAME: &'static str = "block_refs";
    type Row = Claim<Owner>;
    type Listed = ();

    fn position(key: &[u8]) -> Position {
        Position::prefix_of(key)
    }

    fn changed(txn: &mut Txn, key: &[u8], _: Option<&Self::Row>, new: Option<&Self::Row>) -> Result<()> {
        let (reference, now) = (Reference::from_key(key)?, txn.now());
        let held = new.and_then(Claim::held).is_some();
        if held {
            ref_audits().push(txn, now.max(reference.body.began()), &reference)?;
        }
        match (held, is_stored(txn, reference.hash)?) {
            (true, false) => wanted_blocks().push(txn, now, &reference.hash),
            (false, true) => unwanted_blocks().push(txn, now, &reference.hash),
            _ => Ok(()),
        }
    }
}
