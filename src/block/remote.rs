//! Stores and fetches blocks across the cluster.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::codec::Codec;
use super::local::is_stored;
use super::{BlockHash, BlockRefs, BodyId, Budget, Health, LocalBlocks, Owner, Packed, Reference};
use crate::crdt::Claim;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::{Fence, Tally};
use crate::rpc::{Call, Method, Request};
use crate::store::Volume;
use crate::table::messages::Cause;
use crate::table::{Durability, Entry, Quorums, Schema};

/// A busy disk takes this long, and asking a second one would only make both busier.
const PATIENCE: Duration = Duration::from_millis(300);
/// Up to this size, hashing a block costs less than handing it to another thread.
const HASH_IN_PLACE_BYTES: usize = 128 << 10;

/// Carries a block as its payload, and one reference to it.
#[derive(Serialize, Deserialize)]
struct Put {
    fence: Fence,
    reference: Vec<Entry>,
    hash: BlockHash,
    codec: Codec,
}

impl Request for Put {
    const METHOD: Method = Method::BlockPut;
    type Reply = ();
}

/// Adds references, and succeeds only if their blocks are here.
#[derive(Serialize, Deserialize)]
struct Pin {
    fence: Fence,
    references: Vec<Entry>,
}

impl Request for Pin {
    const METHOD: Method = Method::BlockPin;
    type Reply = ();
}

#[derive(Serialize, Deserialize)]
struct Get {
    hash: BlockHash,
    expected_bytes: usize,
}

impl Request for Get {
    const METHOD: Method = Method::BlockGet;
    type Reply = Codec;

    fn reply_bytes(&self) -> usize {
        self.expected_bytes
    }
}

/// Tells a node that the copy it sent did not match its hash.
#[derive(Serialize, Deserialize)]
struct Suspect(BlockHash);

impl Request for Suspect {
    const METHOD: Method = Method::BlockSuspect;
    type Reply = ();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holding {
    /// The node has the block, and a reference that keeps it.
    Held,
    /// The node has a reference, but not the block.
    Wanted,
    Unreferenced,
}

#[derive(Serialize, Deserialize)]
struct AskHolding {
    fence: Fence,
    hashes: Vec<BlockHash>,
}

impl Request for AskHolding {
    const METHOD: Method = Method::BlockHolding;
    type Reply = Vec<Holding>;
}

pub struct Blocks {
    pub local: Arc<LocalBlocks>,
    pub budget: Budget,
    quorums: Arc<Quorums>,
    compression_level: Option<i32>,
}

impl Blocks {
    pub fn start(
        quorums: Arc<Quorums>,
        volume: Arc<dyn Volume>,
        budget: Budget,
        compression_level: Option<i32>,
    ) -> Result<Arc<Self>> {
        let local =
            LocalBlocks::new(quorums.replica.store.clone(), volume, quorums.replica.table(BlockRefs::ID)?.clone());
        let blocks = Arc::new(Self { local, budget, quorums, compression_level });
        let router = blocks.quorums.rpc().router();
        router.serve_with_payload(&blocks, |this, _, request, bytes| async move {
            this.serve_put(request, bytes).await.map(|()| ((), Bytes::new()))
        });
        router.serve_with_payload(&blocks, |this, _, Get { hash, .. }, _| async move {
            this.local.read(hash, |packed| Ok((packed.codec, packed.bytes))).await
        });
        router.serve(&blocks, |this, _, request| this.serve_pin(request));
        router.serve(&blocks, |this, _, request| this.serve_holding(request));
        router
            .serve(&blocks, |this, _, Suspect(hash)| async move { this.local.verify(hash).await.map(drop::<Health>) });
        Ok(blocks)
    }

    async fn serve_put(&self, Put { fence, reference, hash, codec }: Put, bytes: Bytes) -> Result<()> {
        let replica = self.quorums.replica.clone();
        replica.admit(Some(fence))?;
        let add_reference = move |txn: &mut crate::store::Txn| {
            let admitted = replica.admit(Some(fence))?;
            reference.iter().try_for_each(|entry| replica.merge(txn, &admitted, entry, Cause::Client).map(drop))
        };
        self.local.put(Packed { hash, codec, bytes }, add_reference).await
    }

    async fn serve_pin(self: Arc<Self>, Pin { fence, references }: Pin) -> Result<()> {
        let replica = self.quorums.replica.clone();
        let pin = self.quorums.replica.store.commit(references.iter().map(Entry::len).sum(), move |txn| {
            let (admitted, mut all_here) = (replica.admit(Some(fence))?, true);
            for entry in &references {
                replica.merge(txn, &admitted, entry, Cause::Client)?;
                all_here &= is_stored(txn, Reference::from_key(&entry.key)?.hash)?;
            }
            Ok(all_here)
        });
        if pin.await? { Ok(()) } else { Err(Fault::BlockMissing) }
    }

    async fn serve_holding(self: Arc<Self>, AskHolding { fence, hashes }: AskHolding) -> Result<Vec<Holding>> {
        let store = self.quorums.replica.store.clone();
        let look = store.commit(0, move |txn| {
            let view = self.quorums.layouts().admit(fence)?;
            let holding = |hash: BlockHash| {
                view.require_serves(BlockRefs::position(&hash.0).partition())?;
                Ok(match (self.local.is_wanted(txn, hash)?, is_stored(txn, hash)?) {
                    (true, true) => Holding::Held,
                    (true, false) => Holding::Wanted,
                    (false, _) => Holding::Unreferenced,
                })
            };
            hashes.into_iter().map(holding).collect()
        });
        look.await
    }

    pub async fn holding(&self, node: NodeId, fence: Fence, hashes: Vec<BlockHash>) -> Result<Vec<Holding>> {
        self.quorums.layouts().call_fenced(node, &AskHolding { fence, hashes }).await
    }

    async fn compute<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if bytes <= HASH_IN_PLACE_BYTES { work() } else { self.quorums.env().blocking(work).await }
    }

    pub async fn pack(&self, plain: Bytes) -> Result<Packed> {
        let level = self.compression_level;
        self.compute(plain.len(), move || Ok(Packed::new(plain, level))).await
    }

    /// Stores the block and a reference to it on a quorum of every live version.
    pub async fn put(&self, Packed { hash, codec, bytes }: Packed, body: BodyId, owner: &Owner) -> Result<()> {
        let entry = Reference { hash, body }.entry(&Claim::Held(owner.clone()))?;
        let make_call = |fence, entries: &[Entry]| {
            Call::new(&Put { fence, reference: entries.to_vec(), hash, codec }, bytes.clone())
        };
        self.quorums.write_with(&[entry], Durability::Configured, make_call).await
    }

    /// Gives `body` references of its own to blocks that are already stored, as durably as `put`.
    pub async fn pin(&self, blocks: &[(BlockHash, usize)], body: BodyId, owner: &Owner) -> Result<()> {
        let claim = Claim::Held(owner.clone());
        let entries: Vec<_> =
            blocks.iter().map(|&(hash, _)| Reference { hash, body }.entry(&claim)).collect::<Result<_>>()?;
        let make_call =
            |fence, entries: &[Entry]| Call::new(&Pin { fence, references: entries.to_vec() }, Bytes::new());
        let lacks_blocks =
            |outcome: &Result<()>| outcome.as_ref().is_err_and(|fault| *fault.cause() == Fault::BlockMissing);
        let pinned = self.quorums.write_with(&entries, Durability::Configured, make_call).await;
        if !lacks_blocks(&pinned) {
            return pinned;
        }
        // Some replicas are still catching up. Send them the blocks that they lack.
        for (&(hash, length), entry) in blocks.iter().zip(entries) {
            let pinned = self.quorums.write_with(&[entry], Durability::Configured, make_call).await;
            if lacks_blocks(&pinned) {
                let _permit = self.budget.reserve(length).await?;
                self.put(self.get(hash, length).await?.0, body, owner).await?;
            } else {
                pinned?;
            }
        }
        Ok(())
    }

    pub async fn release(&self, references: impl IntoIterator<Item = Reference>) -> Result<()> {
        let entries: Vec<_> =
            references.into_iter().map(|reference| reference.entry(&Claim::Released)).collect::<Result<_>>()?;
        self.quorums.write(&entries, Durability::Quorum).await
    }

    /// A block as stored, and its verified bytes. Asks the replicas, nearest first, and then every
    /// other node, since an earlier holder may not have handed the block over yet.
    pub async fn get(&self, hash: BlockHash, expected_bytes: usize) -> Result<(Packed, Bytes)> {
        let rpc = self.quorums.rpc();
        let mut replicas = self.quorums.layouts().view().history.replicas(BlockRefs::position(&hash.0).partition());
        rpc.sort_by_distance(&mut replicas);
        let ask_any = async |nodes: Vec<NodeId>| {
            let mut tally = Tally::new(vec![(nodes.clone(), 1)]);
            let fetch = |node| self.get_from(node, hash, expected_bytes);
            self.quorums.gather_with(PATIENCE, &mut tally, nodes, fetch).await.ok()?.pop().map(|(_, block)| block)
        };
        if let Some(block) = ask_any(replicas.clone()).await {
            return Ok(block);
        }
        let mut others: Vec<_> =
            rpc.peers().into_iter().chain([rpc.me()]).filter(|node| !replicas.contains(node)).collect();
        rpc.sort_by_distance(&mut others);
        // The replicas come again last: an earlier holder drops its copy only once they have theirs.
        others.extend(replicas);
        Box::pin(ask_any(others)).await.ok_or(Fault::BlockMissing)
    }

    async fn get_from(&self, node: NodeId, hash: BlockHash, expected_bytes: usize) -> Result<(Packed, Bytes)> {
        let (rpc, verify) = (self.quorums.rpc(), |packed: Packed| packed.unpack().map(|plain| (packed, plain)));
        let block = if node == rpc.me() {
            self.local.read(hash, verify).await
        } else {
            let reply = rpc.send(node, Call::new(&Get { hash, expected_bytes }, Bytes::new())?).await?;
            let packed = Packed { hash, codec: reply.decode()?, bytes: reply.payload };
            self.compute(expected_bytes, move || verify(packed)).await
        };
        if matches!(block, Err(Fault::Corrupt(_))) {
            let rpc = rpc.clone();
            // If this is lost, the next read or the scrub finds the damage again.
            self.quorums.env().spawn(async move { drop(rpc.call(node, &Suspect(hash)).await) });
        }
        block
    }
}
