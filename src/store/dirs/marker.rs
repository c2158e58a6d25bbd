//! The file in each of a node's directories that tells whose it is, and in which format.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use super::{OpenError, unusable};
use crate::id::NodeId;
use crate::store::files::{sync_dir, unless_missing};

pub const FORMAT: u32 = 1;
pub const METADATA_MARKER: &str = "carport-metadata";
pub const DATA_MARKER: &str = "carport-data";
const GARAGE_FILES: [&str; 7] =
    ["node_key", "cluster_layout", "data_layout", "db.lmdb", "db.sqlite", "db.fjall", "garage-marker"];

#[derive(Clone, Copy)]
pub struct Marker {
    pub node: NodeId,
    /// Tells a node's data directories apart, wherever they are mounted. The first has 0.
    pub directory: u64,
}

pub fn read_marker(dir: &Path, marker: &str) -> Result<Option<Marker>, OpenError> {
    if GARAGE_FILES.iter().any(|name| dir.join(name).exists()) {
        return Err(OpenError::Garage(dir.into()));
    }
    let path = dir.join(marker);
    let Some(bytes) = unless_missing(fs::read(&path)).map_err(unusable(dir))? else { return Ok(None) };
    let text = String::from_utf8_lossy(&bytes);
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    let directory = field("directory ").map_or(Some(0), |number| number.parse().ok());
    match (field("format ").and_then(|n| n.parse().ok()), field("node ").and_then(|id| id.parse().ok()).zip(directory))
    {
        (Some(format), _) if format > FORMAT => Err(OpenError::TooNew(dir.into(), format)),
        (Some(FORMAT), Some((node, directory))) => Ok(Some(Marker { node, directory })),
        _ => Err(OpenError::BadMarker(path)),
    }
}

pub fn write_marker(dir: &Path, marker: &str, Marker { node, directory }: Marker) -> io::Result<()> {
    let draft = dir.join(format!("{marker}.new"));
    let mut file = File::create(&draft)?;
    write!(file, "format {FORMAT}\nnode {node}\n")?;
    if directory != 0 {
        writeln!(file, "directory {directory}")?;
    }
    file.sync_all()?;
    fs::rename(draft, dir.join(marker))?;
    sync_dir(dir)
}
