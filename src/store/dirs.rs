//! Opens a node's directories, after checking that they are ours and belong together.
//!
//! Each holds a marker file with the format version and the node's id. A directory that fails a
//! check is left exactly as it was. The database records which data directories it has had, so that a
//! disk which is not mounted is never taken for a new, empty one.

mod marker;
mod restore;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::{Files, create_private};
use super::rocks::Rocks;
use super::volumes::{DataDir, DirUse, Volumes};
use super::{Batch, Kv, Space, Volume, decode, encode};
use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use marker::{DATA_MARKER, FORMAT, METADATA_MARKER, Marker, read_marker, write_marker};
pub use restore::{Draft, Restore, RestoreError};

const DATABASE: &str = "rocksdb";
const IDENTITY: &[u8] = b"node";
/// The number and the last path of each data directory.
const DATA_DIRS: &[u8] = b"data directories";

#[derive(Clone, Debug)]
pub struct DiskConfig {
    pub metadata_dir: PathBuf,
    pub data_dirs: Vec<DataDir>,
    pub metadata_fsync: bool,
    pub data_fsync: bool,
    /// For the database's caches and write buffers.
    pub memory_bytes: usize,
}

impl DiskConfig {
    fn present_dirs(&self) -> impl Iterator<Item = &DataDir> {
        self.data_dirs.iter().filter(|dir| dir.usage != DirUse::Gone)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "{0} holds Garage's data, which Carport cannot open. Give Carport empty directories, and copy the objects \
         over S3, for example with rclone"
    )]
    Garage(PathBuf),
    #[error("{0} is in format {1}, and this Carport reads up to format {FORMAT}. Run a newer Carport")]
    TooNew(PathBuf, u32),
    #[error("{0} is damaged; it should read \"format NUMBER\" and \"node ID\" on two lines")]
    BadMarker(PathBuf),
    #[error(
        "data_dir {0} holds the blocks of node {1:?}, but metadata_dir {2} is not that node's. Check both settings, \
         and that the disks are mounted. If the metadata is lost, run `carport meta restore`, or move data_dir away \
         too: the node starts with a new id, and `carport layout replace` refills it"
    )]
    ForeignData(PathBuf, NodeId, PathBuf),
    #[error(
        "data_dir {0} does not hold this node's blocks. Check the setting, and that the disk is mounted. If the \
         blocks are lost, move metadata_dir {1} away too: the node starts with a new id, and `carport layout \
         replace` refills it"
    )]
    MissingData(PathBuf, PathBuf),
    #[error(
        "the data directory that was at {0} is missing. Check that its disk is mounted, and that data_dir lists it. If \
         it is lost, or its segments were moved to another, list it as {{ path = {0:?}, gone = true }}, and run \
         `carport repair scrub` to fetch what is lost"
    )]
    MissingDisk(PathBuf),
    #[error("data_dir {0} is the same directory as another that is listed, or a copy of one")]
    SameData(PathBuf),
    #[error(
        "{0} holds a snapshot. A node that started on it would vote with writes forgotten; give it to `carport meta \
         restore` instead"
    )]
    Snapshot(PathBuf),
    #[error("{0} is in use by another Carport process")]
    InUse(PathBuf),
    #[error("cannot use data_dir: {0}")]
    DataDirs(Fault),
    #[error("cannot use {0}: {1}")]
    Unusable(PathBuf, Fault),
}

/// Everything that a node keeps across restarts.
#[derive(Clone)]
pub struct Disks {
    pub node: NodeId,
    pub kv: Arc<dyn Kv>,
    pub volume: Arc<dyn Volume>,
}

impl Disks {
    pub fn open(env: &Env, config: &DiskConfig) -> Result<Self, OpenError> {
        let metadata_dir = &config.metadata_dir;
        let metadata_owner = Self::node_in(metadata_dir)?;
        let dirs: Vec<_> = config.present_dirs().collect();
        let first = dirs.first().map(|dir| dir.path.clone()).unwrap_or_default();
        let found = dirs.iter().map(|&dir| read_marker(&dir.path, DATA_MARKER).map(|marker| (dir, marker)));
        let found = found.collect::<Result<Vec<_>, _>>()?;
        let marked = || found.iter().filter_map(|(dir, marker)| Some((&dir.path, marker.as_ref()?.node)));
        let check_owner = |ours: Option<NodeId>| match marked().find(|&(_, theirs)| Some(theirs) != ours) {
            Some((dir, theirs)) => Err(OpenError::ForeignData(dir.clone(), theirs, metadata_dir.clone())),
            None => Ok(()),
        };
        let database = metadata_dir.join(DATABASE);
        if [&database, metadata_dir].iter().any(|dir| dir.join(super::snapshot::LABEL).exists()) {
            return Err(OpenError::Snapshot(metadata_dir.clone()));
        }
        if metadata_owner.is_some() && marked().next().is_none() && dirs.len() == config.data_dirs.len() {
            return Err(OpenError::MissingData(first, metadata_dir.clone()));
        }
        // The metadata's marker is written last, so its absence beside a database is an interrupted first start.
        if metadata_owner.is_some() || !database.exists() {
            check_owner(metadata_owner)?;
        }

        let is_new = metadata_owner.is_none();
        create_private(metadata_dir).map_err(unusable(metadata_dir))?;
        let kv = Rocks::open(&database, is_new, config.metadata_fsync, config.memory_bytes).map_err(|fault| {
            if is_locked(&fault) { OpenError::InUse(metadata_dir.clone()) } else { unusable(metadata_dir)(fault) }
        })?;
        let node = identity(env, &kv, is_new).map_err(unusable(metadata_dir))?;
        check_owner(Some(node))?;
        enrol(env, (&kv, node), config, &found)?;
        if is_new {
            write_marker(metadata_dir, METADATA_MARKER, Marker { node, directory: 0 })
                .map_err(unusable(metadata_dir))?;
        }
        let volume: Arc<dyn Volume> = match dirs[..] {
            [_] => Arc::new(Files::open(&first, config.data_fsync).map_err(unusable(&first))?),
            _ => Arc::new(Volumes::open(&dirs, config.data_fsync).map_err(OpenError::DataDirs)?),
        };
        Ok(Self { node, kv: Arc::new(kv), volume })
    }

    /// The id of the node that lives in `metadata_dir`, whether or not it is running.
    pub fn node_in(metadata_dir: &Path) -> Result<Option<NodeId>, OpenError> {
        Ok(read_marker(metadata_dir, METADATA_MARKER)?.map(|marker| marker.node))
    }
}

fn unusable<E: Into<Fault>>(path: &Path) -> impl FnOnce(E) -> OpenError {
    move |error| OpenError::Unusable(path.into(), error.into())
}

/// RocksDB has no code for this. Its messages quote paths, so no single word will do.
fn is_locked(fault: &Fault) -> bool {
    let phrases = ["IO error: While lock file", "IO error: lock hold by current process"];
    matches!(fault, Fault::Disk(message) if phrases.iter().any(|phrase| message.starts_with(phrase)))
}

/// Checks that no data directory has gone missing, then marks the new ones and records them all.
fn enrol(
    env: &Env,
    (kv, node): (&dyn Kv, NodeId),
    config: &DiskConfig,
    found: &[(&DataDir, Option<Marker>)],
) -> Result<(), OpenError> {
    let in_database = || unusable::<Fault>(&config.metadata_dir);
    let stored = kv.get(Space::State, DATA_DIRS).map_err(in_database())?;
    let known: Option<Vec<(u64, PathBuf)>> =
        stored.map(|bytes| decode("the data directories", &bytes)).transpose().map_err(in_database())?;
    let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.into());
    let is_found = |number| found.iter().any(|(_, marker)| marker.is_some_and(|marker| marker.directory == number));
    let is_gone =
        |path: &Path| config.data_dirs.iter().any(|dir| dir.usage == DirUse::Gone && absolute(&dir.path) == path);
    if let Some((_, path)) = known.iter().flatten().find(|(number, path)| !is_found(*number) && !is_gone(path)) {
        return Err(OpenError::MissingDisk(path.clone()));
    }

    let mut listed: Vec<(u64, PathBuf)> = Vec::new();
    for (DataDir { path, .. }, _) in found {
        // Read again, since an earlier entry may have been another path to this directory.
        let directory = match read_marker(path, DATA_MARKER)? {
            Some(marker) => marker.directory,
            None => {
                let is_first = known.is_none() && listed.is_empty() && !is_found(0);
                let directory = if is_first { 0 } else { env.random_u64() };
                create_private(path).map_err(unusable(path))?;
                write_marker(path, DATA_MARKER, Marker { node, directory }).map_err(unusable(path))?;
                directory
            }
        };
        if listed.iter().any(|(number, _)| *number == directory) {
            return Err(OpenError::SameData(path.clone()));
        }
        listed.push((directory, absolute(path)));
    }
    if known.as_ref() != Some(&listed) {
        let record = Some(encode(&listed).map_err(in_database())?.into());
        kv.write(&Batch::from([((Space::State, DATA_DIRS.to_vec()), record)])).map_err(in_database())?;
    }
    Ok(())
}

fn identity(env: &Env, kv: &dyn Kv, may_create: bool) -> Result<NodeId> {
    match kv.get(Space::State, IDENTITY)? {
        Some(bytes) => decode("the node's id", &bytes),
        None if may_create => {
            let node = NodeId(env.random());
            kv.write(&Batch::from([((Space::State, IDENTITY.to_vec()), Some(encode(&node)?.into()))]))?;
            Ok(node)
        }
        None => Err(Fault::Corrupt("the database has lost the node's id".into())),
    }
}
