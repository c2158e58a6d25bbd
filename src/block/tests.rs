//! Segments on a real file system.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::*;
use crate::crdt::Claim;
use crate::fault::Fault;
use crate::store::{Store, Volume, on_real_disks};
use crate::table::{Rows, Rules, TableId};

const BLOCK_BYTES: usize = 64 << 10;

struct Node {
    store: Store,
    volume: Arc<dyn Volume>,
    refs: Arc<Rows>,
    blocks: Arc<LocalBlocks>,
}

fn block(number: u8) -> Packed {
    Packed::new(vec![number; BLOCK_BYTES].into(), None)
}

impl Node {
    /// With blocks 1 to 8 in one segment.
    async fn filled(dir: &Path) -> Self {
        let (store, volume) = on_real_disks(dir);
        let refs = Arc::new(store.read(|kv| Rows::open(kv, Rules::of::<BlockRefs>())).await.unwrap());
        let node = Self { blocks: LocalBlocks::new(store.clone(), volume.clone(), refs.clone()), store, volume, refs };
        for number in 1..=8 {
            node.claim(number, Claim::Held(Owner { table: TableId::OBJECTS, key: Bytes::new() })).await;
            node.blocks.put(block(number), |_| Ok(())).await.unwrap();
        }
        node
    }

    async fn claim(&self, number: u8, claim: Claim<Owner>) {
        self.claim_hash(block(number).hash, claim).await;
    }

    async fn claim_hash(&self, hash: BlockHash, claim: Claim<Owner>) {
        let (refs, blocks) = (self.refs.clone(), self.blocks.clone());
        let entry = Reference { hash, body: BodyId::default() }.entry(&claim).unwrap();
        let merge = self.store.commit(0, move |txn| {
            refs.merge(txn, &entry.key, &entry.row, false, &mut Vec::new())?;
            blocks.remove_if_unwanted(txn, hash)
        });
        merge.await.unwrap();
    }

    async fn trim(&self) {
        for segment in self.volume.list().unwrap() {
            self.blocks.trim(segment, vec![None]).await.unwrap();
        }
    }

    /// Trims only where blocks were removed, as the queue has it.
    async fn trim_queued(&self) {
        for due in trims().due(&self.store, self.store.env().now(), 100).await.unwrap() {
            self.blocks.trim(due.item.segment, vec![due.item.offset]).await.unwrap();
        }
    }

    async fn readable(&self) -> Vec<u8> {
        let mut numbers = Vec::new();
        for number in 1..=8 {
            match self.blocks.read(block(number).hash, |packed| packed.unpack()).await {
                Ok(bytes) => numbers.push(bytes[0]),
                Err(fault) => assert_eq!(fault, Fault::BlockMissing),
            }
        }
        numbers
    }
}

/// How many whole blocks' worth of disk the segments take.
fn blocks_on_disk(dir: &Path) -> u64 {
    let files = fs::read_dir(dir.join("segments")).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().blocks() * 512).sum::<u64>() / BLOCK_BYTES as u64
}

#[tokio::test]
async fn trimming_frees_released_blocks_and_spares_their_neighbours() {
    let dir = tempfile::tempdir().unwrap();
    let node = Node::filled(dir.path()).await;
    for number in [1, 4, 5, 8] {
        node.claim(number, Claim::Released).await;
    }
    node.trim_queued().await;
    assert_eq!(node.readable().await, [2, 3, 6, 7]);
    assert_eq!(node.blocks.usage().await, Ok(Usage { blocks: 4, bytes: 4 * BLOCK_BYTES as u64 }));
    assert!(blocks_on_disk(dir.path()) <= if cfg!(target_os = "linux") { 4 } else { 7 });

    for number in [2, 3, 6, 7] {
        node.claim(number, Claim::Released).await;
    }
    node.trim_queued().await;
    assert_eq!(node.volume.list(), Ok(Vec::new()));
}

#[tokio::test]
async fn trimming_spares_the_largest_block_before_the_garbage() {
    let dir = tempfile::tempdir().unwrap();
    let node = Node::filled(dir.path()).await;
    let largest = Packed::new(vec![0; MAX_BLOCK_BYTES].into(), None);
    for packed in [largest.clone(), block(9), block(10)] {
        node.claim_hash(packed.hash, Claim::Held(Owner { table: TableId::OBJECTS, key: Bytes::new() })).await;
        node.blocks.put(packed, |_| Ok(())).await.unwrap();
    }
    node.claim(9, Claim::Released).await;
    node.trim_queued().await;
    for hash in [largest.hash, block(10).hash] {
        node.blocks.read(hash, |packed| packed.unpack()).await.unwrap();
    }
}

#[tokio::test]
async fn trimming_frees_a_torn_tail_and_later_blocks_go_elsewhere() {
    let dir = tempfile::tempdir().unwrap();
    let node = Node::filled(dir.path()).await;
    node.volume.append(node.volume.list().unwrap()[0], &[block(9).bytes, block(10).bytes]).unwrap();
    node.trim().await;
    assert!(blocks_on_disk(dir.path()) <= 8);
    node.blocks.put(block(3), |_| Ok(())).await.unwrap();
    assert_eq!(node.volume.list().unwrap().len(), 1, "a good copy is kept where it is");
    node.claim(9, Claim::Held(Owner { table: TableId::OBJECTS, key: Bytes::new() })).await;
    node.blocks.put(block(9), |_| Ok(())).await.unwrap();
    assert_eq!(node.volume.list().unwrap().len(), 2);
    node.trim().await;
    assert_eq!(node.readable().await, [1, 2, 3, 4, 5, 6, 7, 8]);
}
