//! The block volume on a real file system.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::disk::{Room, SegmentId, Volume};
use crate::fault::Result;

const OPEN_FILES: usize = 256;

pub struct Files {
    segments: PathBuf,
    quarantine: PathBuf,
    fsync: bool,
    open: Mutex<BTreeMap<SegmentId, Arc<File>>>,
}

impl Files {
    pub fn open(data_dir: &Path, fsync: bool) -> io::Result<Self> {
        let (segments, quarantine) = (data_dir.join("segments"), data_dir.join("quarantine"));
        if !segments.is_dir() {
            fs::create_dir_all(&segments)?;
            sync_dir(data_dir)?;
        }
        Ok(Self { segments, quarantine, fsync, open: Mutex::default() })
    }

    fn path(&self, segment: SegmentId) -> PathBuf {
        self.segments.join(format!("{segment:016x}"))
    }

    /// What a segment takes on the disk, less its holes.
    pub fn stored_bytes(&self, segment: SegmentId) -> Result<u64> {
        Ok(unless_missing(fs::metadata(self.path(segment)))?.map_or(0, |file| file.blocks().saturating_mul(512)))
    }

    fn file(&self, segment: SegmentId) -> io::Result<Arc<File>> {
        // Held while opening, so that a removed file cannot come back into the map and keep its space.
        let mut open = self.open.lock();
        if let Some(file) = open.get(&segment) {
            return Ok(file.clone());
        }
        if open.len() >= OPEN_FILES {
            // Ids are random, so the neighbour is a random victim.
            let victim = open.range(segment..).chain(&*open).next().map(|(&victim, _)| victim);
            victim.and_then(|victim| open.remove(&victim));
        }
        let file = Arc::new(match File::options().read(true).append(true).open(self.path(segment)) {
            // A disk that can no longer be written still serves what it has.
            Err(error) if matches!(error.kind(), ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied) => {
                return File::open(self.path(segment)).map(Arc::new);
            }
            opened => opened?,
        });
        open.insert(segment, file.clone());
        Ok(file)
    }
}

impl Volume for Files {
    fn create(&self, segment: SegmentId) -> Result<()> {
        File::create_new(self.path(segment))?;
        if self.fsync {
            sync_dir(&self.segments)?;
        }
        Ok(())
    }

    fn append(&self, segment: SegmentId, pieces: &[Bytes]) -> Result<()> {
        let file = self.file(segment)?;
        let mut slices: Vec<_> = pieces.iter().filter(|piece| !piece.is_empty()).map(|p| IoSlice::new(p)).collect();
        let mut left = &mut slices[..];
        while !left.is_empty() {
            match (&*file).write_vectored(left) {
                Ok(0) => return Err(io::Error::from(ErrorKind::WriteZero).into()),
                Ok(written) => IoSlice::advance_slices(&mut left, written),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        if self.fsync {
            file.sync_data()?;
        }
        Ok(())
    }

    fn read(&self, segment: SegmentId, offset: u64, length: usize) -> Result<Bytes> {
        let Some(file) = unless_missing(self.file(segment))? else {
            // A disk that is unmounted may return. If its blocks passed for lost, they would then be trimmed away.
            fs::metadata(&self.segments)?;
            return Ok(Bytes::new());
        };
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let at = offset.saturating_add(bytes.len() as u64);
            let read =
                rustix::io::retry_on_intr(|| rustix::io::pread(&file, rustix::buffer::spare_capacity(&mut bytes), at));
            if read.map_err(io::Error::from)? == 0 {
                break;
            }
        }
        bytes.truncate(length);
        Ok(bytes.into())
    }

    fn punch(&self, segment: SegmentId, start: u64, end: Option<u64>) -> Result<()> {
        let Some(file) = unless_missing(self.file(segment))? else { return Ok(()) };
        match end {
            Some(end) => punch_hole(&file, start, end.saturating_sub(start))?,
            None if file.metadata()?.len() > start => file.set_len(start)?,
            None => {}
        }
        Ok(())
    }

    fn remove(&self, segment: SegmentId) -> Result<()> {
        unless_missing(fs::remove_file(self.path(segment)))?;
        self.open.lock().remove(&segment);
        Ok(())
    }

    fn list(&self) -> Result<Vec<SegmentId>> {
        let mut segments = Vec::new();
        for entry in fs::read_dir(&self.segments)? {
            segments.extend(entry?.file_name().to_str().and_then(|name| SegmentId::from_str_radix(name, 16).ok()));
        }
        Ok(segments)
    }

    fn quarantine(&self, name: &str, bytes: Option<&[u8]>) -> Result<()> {
        let path = self.quarantine.join(name);
        match bytes {
            Some(bytes) => fs::create_dir_all(&self.quarantine).and_then(|()| fs::write(path, bytes))?,
            None => drop(unless_missing(fs::remove_file(path))?),
        }
        Ok(())
    }

    fn room(&self) -> Result<Room> {
        room(&self.segments)
    }
}

/// Where holes are not supported, a segment's space comes back once all its blocks have gone.
#[cfg(target_os = "linux")]
fn punch_hole(file: &File, offset: u64, length: u64) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};
    match fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length) {
        Err(rustix::io::Errno::OPNOTSUPP) => Ok(()),
        punched => Ok(punched?),
    }
}

#[cfg(not(target_os = "linux"))]
fn punch_hole(_: &File, _: u64, _: u64) -> io::Result<()> {
    Ok(())
}

pub(super) fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// The directories hold secret keys and users' data.
pub(super) fn create_private(dir: &Path) -> io::Result<()> {
    let created: Vec<_> =
        std::path::absolute(dir)?.ancestors().take_while(|d| !d.exists()).map(PathBuf::from).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    created.iter().filter_map(|dir| dir.parent()).try_for_each(sync_dir)
}

pub(super) fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

pub(super) fn room(path: &Path) -> Result<Room> {
    let stats = rustix::fs::statvfs(path).map_err(io::Error::from)?;
    let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
    Ok(Room { free_bytes: bytes(stats.f_bavail), total_bytes: bytes(stats.f_blocks) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fault::Fault;

    #[test]
    fn a_lost_segment_reads_as_empty_but_an_absent_disk_is_an_error() {
        let dir = tempfile::tempdir().unwrap();
        let files = Files::open(dir.path(), false).unwrap();
        assert_eq!(files.read(1, 0, 10), Ok(Bytes::new()));
        fs::remove_dir(dir.path().join("segments")).unwrap();
        assert!(matches!(files.read(1, 0, 10), Err(Fault::Disk(_))));
    }
}
