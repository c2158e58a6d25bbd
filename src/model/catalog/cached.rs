//! A catalog table as every node uses it: read from memory, changed by conditional writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

use crate::crdt::Register;
use crate::fault::Result;
use crate::store::KeyRange;
use crate::table::{Decision, Entry, Position, Quorums, Rigor, Schema, Table, Value};

/// Who must have a change before it is reported as done, besides its quorum and this node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spread {
    /// For what grants something: a node that would refuse asks a quorum first.
    InBackground,
    /// For what takes something away: every node that can be reached.
    Everywhere,
}

impl Spread {
    /// For a change that allows something, or denies it.
    pub fn of_right(allowed: bool) -> Self {
        if allowed { Self::InBackground } else { Self::Everywhere }
    }
}

pub struct Cached<S, T> {
    table: Table<S>,
    quorums: Arc<Quorums>,
    /// Live values only, so clients cannot grow it. Valid while the table's change count is the same.
    values: RwLock<(u64, BTreeMap<Bytes, Arc<T>>)>,
}

impl<T: Value, S: Schema<Row = Register<T>>> Cached<S, T> {
    pub fn new(quorums: &Arc<Quorums>) -> Result<Self> {
        Ok(Self { table: Table::new(quorums)?, quorums: quorums.clone(), values: RwLock::default() })
    }

    /// What this node knows, with no RPC.
    pub async fn local(&self, key: &[u8]) -> Result<Option<Arc<T>>> {
        let changes = self.table.rows().changes();
        if let (cached_at, values) = &*self.values.read()
            && *cached_at == changes
            && let Some(value) = values.get(key)
        {
            return Ok(Some(value.clone()));
        }
        let value = self.table.get_local(key).await?.and_then(|row| row.value).map(Arc::new);
        let mut cache = self.values.write();
        if cache.0 < changes {
            *cache = (changes, BTreeMap::new());
        }
        if let Some(value) = value.as_ref().filter(|_| cache.0 == changes) {
            cache.1.insert(Bytes::copy_from_slice(key), value.clone());
        }
        Ok(value)
    }

    /// What a quorum knows. This node learns it too.
    pub async fn fresh(&self, key: &[u8], rigor: Rigor) -> Result<Option<Arc<T>>> {
        let key = Bytes::copy_from_slice(key);
        let Some(row) = self.table.get(&key, rigor).await? else { return Ok(None) };
        if self.table.get_local(&key).await?.is_none_or(|local| local.stamp < row.stamp) {
            self.quorums.announce(&[self.quorums.rpc().me()], Entry::new::<S>(key, &row)?).await;
        }
        Ok(row.value.map(Arc::new))
    }

    pub async fn all(&self) -> Result<Vec<(Bytes, T)>> {
        Ok(self.table.scan_at(Position::default(), KeyRange::default(), usize::MAX, Rigor::Configured).await?.0)
    }

    pub async fn update<R>(
        &self,
        key: &[u8],
        spread: Spread,
        decide: impl FnMut(Option<&T>) -> Decision<T, R>,
    ) -> Result<R> {
        let key = Bytes::copy_from_slice(key);
        let (answer, row) = self.table.update(&key, decide).await?;
        // Also when nothing was written: a revocation that is repeated must still reach everyone.
        if row.stamp != Default::default() {
            let (quorums, entry) = (self.quorums.clone(), Entry::new::<S>(key, &row)?);
            quorums.announce(&[quorums.rpc().me()], entry.clone()).await;
            let to_peers = self.quorums.env().start(async move {
                quorums.announce(&quorums.rpc().peers(), entry).await;
                Ok(())
            });
            if spread == Spread::Everywhere {
                to_peers.await?;
            }
        }
        Ok(answer)
    }
}
