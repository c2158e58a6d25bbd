//! Opens a node's two directories, after checking that they are ours and belong together.
//!
//! Each holds a marker file with the format version and the node's id. A directory that fails a
//! check is left exactly as it was.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::{Files, sync_dir, unless_missing};
use super::rocks::Rocks;
use super::{Batch, Kv, Space, Volume, decode, encode};
use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::id::NodeId;

const FORMAT: u32 = 1;
const METADATA_MARKER: &str = "carport-metadata";
const DATA_MARKER: &str = "carport-data";
const GARAGE_FILES: [&str; 7] =
    ["node_key", "cluster_layout", "data_layout", "db.lmdb", "db.sqlite", "db.fjall", "garage-marker"];

#[derive(Clone, Debug)]
pub struct DiskConfig {
    pub metadata_dir: PathBuf,
    pub data_dir: PathBuf,
    pub metadata_fsync: bool,
    pub data_fsync: bool,
    /// For the database's caches and write buffers.
    pub memory_bytes: usize,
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
         and that the disks are mounted. If the metadata is lost, move data_dir away too: the node starts with a new \
         id, and `carport layout replace` refills it"
    )]
    ForeignData(PathBuf, NodeId, PathBuf),
    #[error(
        "data_dir {0} does not hold this node's blocks. Check the setting, and that the disk is mounted. If the \
         blocks are lost, move metadata_dir {1} away too: the node starts with a new id, and `carport layout \
         replace` refills it"
    )]
    MissingData(PathBuf, PathBuf),
    #[error("{0} is in use by another Carport process")]
    InUse(PathBuf),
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
        let DiskConfig { metadata_dir, data_dir, .. } = config;
        let (metadata_owner, data_owner) = (owner(metadata_dir, METADATA_MARKER)?, owner(data_dir, DATA_MARKER)?);
        let database = metadata_dir.join("rocksdb");
        let foreign = |node| OpenError::ForeignData(data_dir.clone(), node, metadata_dir.clone());
        // The metadata's marker is written last, so its absence beside a database is an interrupted first start.
        match (metadata_owner, data_owner) {
            (Some(_), None) => return Err(OpenError::MissingData(data_dir.clone(), metadata_dir.clone())),
            (Some(ours), Some(theirs)) if ours != theirs => return Err(foreign(theirs)),
            (None, Some(theirs)) if !database.exists() => return Err(foreign(theirs)),
            _ => {}
        }

        let is_new = metadata_owner.is_none();
        create_private(data_dir).map_err(unusable(data_dir))?;
        create_private(metadata_dir).map_err(unusable(metadata_dir))?;
        let kv = Rocks::open(&database, is_new, config.metadata_fsync, config.memory_bytes).map_err(|fault| {
            let locked = matches!(&fault, Fault::Disk(message) if message.contains("lock"));
            if locked { OpenError::InUse(metadata_dir.clone()) } else { unusable(metadata_dir)(fault) }
        })?;
        let node = identity(env, &kv, is_new).map_err(unusable(metadata_dir))?;
        match data_owner {
            Some(theirs) if theirs != node => return Err(foreign(theirs)),
            Some(_) => {}
            None => write_marker(data_dir, DATA_MARKER, node).map_err(unusable(data_dir))?,
        }
        if is_new {
            write_marker(metadata_dir, METADATA_MARKER, node).map_err(unusable(metadata_dir))?;
        }
        let volume = Files::open(data_dir, config.data_fsync).map_err(unusable(data_dir))?;
        Ok(Self { node, kv: Arc::new(kv), volume: Arc::new(volume) })
    }

    /// The id of the node that lives in `metadata_dir`, whether or not it is running.
    pub fn node_in(metadata_dir: &Path) -> Result<Option<NodeId>, OpenError> {
        owner(metadata_dir, METADATA_MARKER)
    }
}

fn unusable<E: Into<Fault>>(path: &Path) -> impl FnOnce(E) -> OpenError {
    move |error| OpenError::Unusable(path.into(), error.into())
}

fn identity(env: &Env, kv: &dyn Kv, may_create: bool) -> Result<NodeId> {
    const KEY: &[u8] = b"node";
    match kv.get(Space::State, KEY)? {
        Some(bytes) => decode("the node's id", &bytes),
        None if may_create => {
            let node = NodeId(env.random());
            kv.write(&Batch::from([((Space::State, KEY.to_vec()), Some(encode(&node)?.into()))]))?;
            Ok(node)
        }
        None => Err(Fault::Corrupt("the database has lost the node's id".into())),
    }
}

fn owner(dir: &Path, marker: &str) -> Result<Option<NodeId>, OpenError> {
    if GARAGE_FILES.iter().any(|name| dir.join(name).exists()) {
        return Err(OpenError::Garage(dir.into()));
    }
    let path = dir.join(marker);
    let Some(bytes) = unless_missing(fs::read(&path)).map_err(unusable(dir))? else { return Ok(None) };
    let text = String::from_utf8_lossy(&bytes);
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    match (field("format ").and_then(|n| n.parse().ok()), field("node ").and_then(|id| id.parse().ok())) {
        (Some(format), _) if format > FORMAT => Err(OpenError::TooNew(dir.into(), format)),
        (Some(FORMAT), Some(node)) => Ok(Some(node)),
        _ => Err(OpenError::BadMarker(path)),
    }
}

/// The directories hold secret keys and users' data.
fn create_private(dir: &Path) -> io::Result<()> {
    let created: Vec<_> =
        std::path::absolute(dir)?.ancestors().take_while(|d| !d.exists()).map(PathBuf::from).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    created.iter().filter_map(|dir| dir.parent()).try_for_each(sync_dir)
}

fn write_marker(dir: &Path, marker: &str, node: NodeId) -> io::Result<()> {
    let draft = dir.join(format!("{marker}.new"));
    let mut file = File::create(&draft)?;
    write!(file, "format {FORMAT}\nnode {node}\n")?;
    file.sync_all()?;
    fs::rename(draft, dir.join(marker))?;
    sync_dir(dir)
}
