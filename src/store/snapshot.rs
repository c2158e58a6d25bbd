//! Snapshots of the database: folders that hold a RocksDB checkpoint and a label.
//!
//! The label lies among the database's files, so that it goes wherever they are copied. A node refuses to start on a
//! database with a label, since it would then vote under its old id with writes and promises forgotten.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Kv;
use super::files::{create_private, room, sync_dir, unless_missing};
use crate::env::Time;
use crate::fault::{Fault, Result};
use crate::id::NodeId;

pub(super) const LABEL: &str = "carport-snapshot";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Command,
    Timer,
    /// The database that a restore replaced.
    Restore,
}

impl Origin {
    const ALL: [Origin; 3] = [Origin::Command, Origin::Timer, Origin::Restore];

    pub fn word(self) -> &'static str {
        match self {
            Origin::Command => "command",
            Origin::Timer => "timer",
            Origin::Restore => "restore",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub path: PathBuf,
    pub node: NodeId,
    pub taken: Time,
    pub origin: Origin,
}

impl Snapshot {
    /// Names one that is yet to be made. Nodes may share `dir`.
    pub fn plan(dir: &Path, node: NodeId, taken: Time, origin: Origin) -> Self {
        let name = format!("{}-{node:.16}", taken.to_string().replace(':', ""));
        Self { path: dir.join(name), node, taken, origin }
    }

    fn dir(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("."))
    }

    /// Where a snapshot lies while it is made or removed, so that half of one never looks whole. `take` clears it.
    fn partial(&self) -> PathBuf {
        self.dir().join(format!(".partial-{:.16}", self.node))
    }

    /// The folder gets its name only once it is whole and durable.
    pub fn take(&self, kv: &dyn Kv) -> Result<()> {
        let (dir, draft) = (self.dir(), self.partial());
        create_private(dir)?;
        // RocksDB adds `.tmp` to the name while it works.
        for left in [&draft.with_added_extension("tmp"), &draft] {
            unless_missing(fs::remove_dir_all(left))?;
        }
        if room(dir)?.is_low() {
            return Err(Fault::DiskFull);
        }
        kv.checkpoint(&draft)?;
        self.label(&draft)?;
        fs::rename(draft, &self.path)?;
        Ok(sync_dir(dir)?)
    }

    pub(super) fn label(&self, database: &Path) -> io::Result<()> {
        let Self { node, taken, origin, .. } = self;
        let mut file = File::create(database.join(LABEL))?;
        write!(file, "node {node}\ntaken {taken}\nby {}\n", origin.word())?;
        file.sync_all()?;
        sync_dir(database)
    }

    pub fn open(path: &Path) -> Result<Self> {
        let refuse = |why: String| Fault::Refused(format!("{} is not a snapshot: {why}", path.display()));
        let text = fs::read_to_string(path.join(LABEL)).map_err(|error| refuse(format!("{LABEL} in it: {error}")))?;
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
        let parse = || {
            Some(Self {
                path: path.into(),
                node: field("node ")?.parse().ok()?,
                taken: humantime::parse_rfc3339(field("taken ")?).ok()?.into(),
                origin: Origin::ALL.into_iter().find(|origin| Some(origin.word()) == field("by "))?,
            })
        };
        parse().ok_or_else(|| refuse(format!("its file {LABEL} is damaged")))
    }

    /// Oldest first. Whatever else is in `dir` is not ours to judge.
    pub fn list(dir: &Path) -> Result<Vec<Self>> {
        let mut snapshots = Vec::new();
        for entry in unless_missing(fs::read_dir(dir))?.into_iter().flatten() {
            let entry = entry?;
            if !entry.file_name().as_encoded_bytes().starts_with(b".") {
                snapshots.extend(Self::open(&entry.path()).ok());
            }
        }
        snapshots.sort_by_key(|snapshot| snapshot.taken);
        Ok(snapshots)
    }

    /// Leaves this one and the newest of its node and origin, `kept` in all. So a timer never removes what an operator
    /// took, and a node that has a new id never removes what could bring the old one's data back.
    pub fn prune_others(&self, kept: usize) -> Result<()> {
        let is_rival = |other: &Self| (other.node, other.origin) == (self.node, self.origin) && other.path != self.path;
        for old in Self::list(self.dir())?.into_iter().rev().filter(is_rival).skip(kept.saturating_sub(1)) {
            fs::rename(old.path, self.partial())?;
            fs::remove_dir_all(self.partial())?;
        }
        Ok(())
    }
}
