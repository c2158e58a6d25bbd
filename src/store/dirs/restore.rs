//! Replaces a stopped node's database by a copy of a snapshot, under a new id.
//!
//! Nothing that the node has is touched until the copy is whole, checked and edited, and nothing is deleted. A restore
//! that is cut short leaves a node which refuses to start, and can be run again.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use futures_util::FutureExt;
use rustix::fs::{FlockOperation, fcntl_lock};

use super::marker::{DATA_MARKER, METADATA_MARKER, Marker, read_marker, write_marker};
use super::{DATA_DIRS, DATABASE, DiskConfig, Disks, IDENTITY, OpenError, identity, unusable};
use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::store::files::{create_private, sync_dir, unless_missing};
use crate::store::rocks::Rocks;
use crate::store::snapshot::{LABEL, Origin, Snapshot};
use crate::store::volumes::{DataDir, Volumes};
use crate::store::{KeyRange, Kv, Space, Step, Txn, Volume, encode, txn};

const DRAFT: &str = "rocksdb.restoring";
const REPLACED: &str = "replaced";
/// A restored node keeps the end of its id, by which it and its data directories know the snapshots of its forebears.
const LINEAGE_BYTES: usize = 16;

fn are_kin(a: NodeId, b: NodeId) -> bool {
    a.0.last_chunk::<LINEAGE_BYTES>() == b.0.last_chunk()
}

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error("{0} belongs to node {1:?}, and the snapshot is of node {2:?}; choose a snapshot of this node")]
    Foreign(PathBuf, NodeId, NodeId),
    #[error(
        "data_dir {0} holds no blocks. Check the setting, and that the disk is mounted. If the blocks are lost too, \
         add --without-blocks"
    )]
    NoBlocks(PathBuf),
    #[error("{0} belongs to user {1}, who could not open what root restores; run this as that user")]
    WrongUser(PathBuf, u32),
    #[error("cannot restore {0}: {1}; the node's metadata is as it was")]
    Unreadable(PathBuf, Fault),
}

/// A restore that has passed its checks. While it exists, the node cannot start on its old database.
pub struct Restore {
    pub snapshot: Snapshot,
    config: DiskConfig,
    _locks: Vec<File>,
}

/// The copy of the snapshot, before it takes the database's place.
pub struct Draft<'a> {
    env: &'a Env,
    pub kv: &'a dyn Kv,
    pub volume: &'a dyn Volume,
}

impl Draft<'_> {
    pub fn edit<T, F>(&self, change: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Txn) -> Result<T> + Send + 'static,
    {
        let (job, result) = txn::job(change);
        txn::commit(self.kv, &Default::default(), self.env.now(), vec![job]);
        result.now_or_never().unwrap_or(Err(Fault::Stopping))
    }

    /// Deletes every key that starts with `prefix`.
    pub fn clear(&self, space: Space, prefix: &[u8]) -> Result<()> {
        const KEYS_AT_ONCE: usize = 10_000;
        let mut range = KeyRange::prefix(prefix);
        loop {
            let mut keys = Vec::new();
            self.kv.scan(space, &range, &mut |key, _| {
                keys.push(key.to_vec());
                Ok(Step::next_if(keys.len() < KEYS_AT_ONCE))
            })?;
            let Some(last) = keys.last() else { return Ok(()) };
            range = range.starting_at(last.clone());
            self.kv.write(&keys.into_iter().map(|key| ((space, key), None)).collect())?;
        }
    }
}

/// Each directory that has an owner. A damaged metadata marker is one of the things that a restore mends.
fn owners(config: &DiskConfig) -> Result<Vec<(&Path, NodeId)>, OpenError> {
    let metadata = match Disks::node_in(&config.metadata_dir) {
        Err(OpenError::BadMarker(_)) => None,
        owner => owner?,
    };
    let mut owners = Vec::from_iter(metadata.map(|node| (&*config.metadata_dir, node)));
    for DataDir { path, .. } in config.present_dirs() {
        owners.extend(read_marker(path, DATA_MARKER)?.map(|marker| (&**path, marker.node)));
    }
    Ok(owners)
}

impl Snapshot {
    /// Whether it is of the node that lives in these directories, under its present id or an earlier one.
    pub fn fits(&self, config: &DiskConfig) -> Result<bool, OpenError> {
        Ok(owners(config)?.iter().all(|&(_, owner)| are_kin(owner, self.node)))
    }
}

impl Restore {
    pub fn check(config: &DiskConfig, snapshot: Snapshot, needs_blocks: bool) -> Result<Self, RestoreError> {
        let (dir, owners) = (&config.metadata_dir, owners(config)?);
        if let Some(&(dir, owner)) = owners.iter().find(|&&(_, owner)| !are_kin(owner, snapshot.node)) {
            return Err(RestoreError::Foreign(dir.into(), owner, snapshot.node));
        }
        for DataDir { path, .. } in config.present_dirs().filter(|_| needs_blocks) {
            read_marker(path, DATA_MARKER)?.ok_or_else(|| RestoreError::NoBlocks(path.clone()))?;
        }
        for &(dir, _) in owners.iter().filter(|_| rustix::process::geteuid().is_root()) {
            if let user @ 1.. = dir.metadata().map_err(unusable(dir))?.uid() {
                return Err(RestoreError::WrongUser(dir.into(), user));
            }
        }
        create_private(dir).map_err(unusable(dir))?;
        let in_use = || OpenError::InUse(dir.clone());
        let against_restores = File::open(dir).map_err(unusable(dir))?;
        against_restores.try_lock().map_err(|_| in_use())?;
        // The lock that RocksDB takes, since the database may be too damaged to open.
        let against_servers = File::options().write(true).open(dir.join(DATABASE).join("LOCK"));
        let against_servers = unless_missing(against_servers).map_err(unusable(dir))?;
        if let Some(file) = &against_servers {
            fcntl_lock(file, FlockOperation::NonBlockingLockExclusive).map_err(|_| in_use())?;
        }
        let _locks = against_servers.into_iter().chain([against_restores]).collect();
        Ok(Self { snapshot, config: config.clone(), _locks })
    }

    /// Returns the node's new id, what `edit` gave, and where the database that was there is kept.
    pub fn run<T>(
        self,
        env: &Env,
        edit: impl FnOnce(&Draft) -> Result<T>,
    ) -> Result<(NodeId, T, Option<PathBuf>), RestoreError> {
        let (dir, mut node) = (&self.config.metadata_dir, self.snapshot.node);
        node.0[..size_of::<NodeId>() - LINEAGE_BYTES].copy_from_slice(&env.random::<LINEAGE_BYTES>());
        let draft = dir.join(DRAFT);
        let edited = self.prepare(env, &draft, node, edit).map_err(|fault| {
            // The next restore removes it if this fails.
            drop(fs::remove_dir_all(&draft));
            RestoreError::Unreadable(self.snapshot.path.clone(), fault)
        })?;

        let replaced = self.set_aside(env).map_err(unusable(dir))?;
        write_marker(dir, METADATA_MARKER, Marker { node, directory: 0 }).map_err(unusable(dir))?;
        for DataDir { path, .. } in self.config.present_dirs() {
            let directory = read_marker(path, DATA_MARKER)?.map_or_else(|| env.random_u64(), |marker| marker.directory);
            write_marker(path, DATA_MARKER, Marker { node, directory }).map_err(unusable(path))?;
        }
        fs::rename(draft, dir.join(DATABASE)).and_then(|()| sync_dir(dir)).map_err(unusable(dir))?;
        Ok((node, edited, replaced))
    }

    fn prepare<T>(&self, env: &Env, path: &Path, node: NodeId, edit: impl FnOnce(&Draft) -> Result<T>) -> Result<T> {
        unless_missing(fs::remove_dir_all(path))?;
        create_private(path)?;
        // Real copies, so that the snapshot outlives whatever happens to the database next.
        for entry in fs::read_dir(&self.snapshot.path)? {
            let entry = entry?;
            if entry.file_name() != LABEL && entry.path().is_file() {
                let mut copy = File::create_new(path.join(entry.file_name()))?;
                std::io::copy(&mut File::open(entry.path())?, &mut copy)?;
                copy.sync_all()?;
            }
        }
        sync_dir(path)?;
        let kv = Rocks::open(path, false, true, self.config.memory_bytes)?;
        if !are_kin(identity(env, &kv, false)?, node) {
            return Err(Fault::Corrupt("its label is that of another node's snapshot".into()));
        }
        // Reading verifies every checksum.
        Space::ALL
            .into_iter()
            .try_for_each(|space| kv.scan(space, &KeyRange::default(), &mut |_, _| Ok(Step::Next)))?;

        let dirs: Vec<_> = self.config.present_dirs().collect();
        dirs.iter().try_for_each(|dir| create_private(&dir.path))?;
        let draft = Draft { env, kv: &kv, volume: &Volumes::open(&dirs, true)? };
        draft.edit(move |txn| {
            txn.put(Space::State, IDENTITY.into(), encode(&node)?);
            // The node may have had other directories then.
            txn.delete(Space::State, DATA_DIRS.into());
            Ok(())
        })?;
        edit(&draft)
    }

    /// Keeps the present database as a snapshot, which is the way back from a mistaken restore.
    fn set_aside(&self, env: &Env) -> Result<Option<PathBuf>> {
        let dir = &self.config.metadata_dir;
        let (database, replaced) = (dir.join(DATABASE), dir.join(REPLACED));
        if !database.exists() {
            return Ok(None);
        }
        let node = Disks::node_in(dir).ok().flatten().unwrap_or(self.snapshot.node);
        let kept = Snapshot::plan(&replaced, node, env.now(), Origin::Restore);
        create_private(&replaced)?;
        kept.label(&database)?;
        fs::rename(database, &kept.path)?;
        sync_dir(&replaced)?;
        Ok(Some(kept.path))
    }
}
