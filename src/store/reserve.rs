//! A file of ballast beside the database, given up when something else fills the disk.
//!
//! Clients' writes are refused long before the last byte is gone, but other programs are not. A
//! delete has to be logged before it can free anything, and this is the room for that.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::disk::Room;
use super::files::{room, unless_missing};

/// Room to log about a thousand deletes, and little enough not to matter on the smallest node.
const BYTES: usize = 1 << 20;

pub(super) struct Reserve {
    path: PathBuf,
    held: AtomicBool,
}

impl Reserve {
    pub fn new(dir: &Path) -> Self {
        let path = dir.join("reserve");
        Self { held: path.exists().into(), path }
    }

    /// Gives the space up when the disk has less than as much again, and takes it back once there is plenty.
    /// A failure is no reason to refuse the write that follows.
    pub fn adjust(&self) {
        if let Some(room) = self.path.parent().and_then(|dir| room(dir).ok())
            && let Err(error) = self.adjust_to(room)
        {
            tracing::warn!(%error, path = ?self.path, "cannot keep a reserve of disk space");
        }
    }

    fn adjust_to(&self, room: Room) -> io::Result<()> {
        if room.free_bytes < BYTES as u64 && self.held.swap(false, Relaxed) {
            tracing::warn!("the metadata disk is full; its reserve is given up, so that objects can be deleted");
            unless_missing(fs::remove_file(&self.path))?;
        } else if !room.is_low() && !self.held.swap(true, Relaxed) {
            // Noise, since a file system that compresses would give zeros no space.
            let mut noise = vec![0; BYTES];
            blake3::Hasher::new().finalize_xof().fill(&mut noise);
            let mut file = File::create(&self.path)?;
            file.write_all(&noise)?;
            file.sync_all()?;
        }
        Ok(())
    }
}
