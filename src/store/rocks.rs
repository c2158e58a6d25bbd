//! The key-value database on RocksDB.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, BottommostLevelCompaction, Cache, ColumnFamily, CompactOptions, DB,
    DBCompressionType, ErrorKind, LogLevel, Options, ReadOptions, ReadTier, WriteBatch, WriteOptions,
};

use super::disk::{Batch, KeyRange, Kv, Room, Space, Step, Visitor};
use super::reserve::Reserve;
use crate::fault::{Fault, Result};

pub struct Rocks {
    db: DB,
    path: PathBuf,
    reserve: Reserve,
    write: WriteOptions,
    read: ReadOptions,
    read_cached: ReadOptions,
    deleted_since_reclaim: AtomicU64,
}

fn family_name(space: Space) -> &'static str {
    match space {
        Space::State => "state",
        Space::Rows => "rows",
        Space::Index => "index",
        Space::Tree => "tree",
        Space::Blocks => "blocks",
        Space::Queues => "queues",
    }
}

fn family_options(space: Space, cache: &Cache, memory_bytes: usize) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(cache);
    // Indexes and filters live in the cache, in pieces, so that memory does not grow with the data.
    table.set_cache_index_and_filter_blocks(true);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_pin_top_level_index_and_filter(true);
    let mut options = Options::default();
    match space {
        Space::Rows | Space::Tree | Space::Blocks => {
            table.set_bloom_filter(10.0, false);
            table.set_partition_filters(true);
            options.set_memtable_whole_key_filtering(true);
            options.set_memtable_prefix_bloom_ratio(0.02);
        }
        // A scan steps over every deleted key that is left, so a file with a run of them is compacted at once.
        Space::Index | Space::Queues => options.add_compact_on_deletion_collector_factory(16_384, 8_192, 0.0),
        Space::State => {}
    }
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_write_buffer_size(memory_bytes / if space == Space::Rows { 4 } else { 16 });
    options.set_max_bytes_for_level_base(memory_bytes as u64 * 2);
    options
}

impl Rocks {
    /// About half of `memory_bytes` caches reads, and half buffers writes.
    pub fn open(path: &Path, create: bool, fsync: bool, memory_bytes: usize) -> Result<Self> {
        let mut options = Options::get_options_from_string(&mut Options::default(), "allow_fallocate=false")?;
        options.create_if_missing(create);
        options.create_missing_column_families(create);
        options.set_max_total_wal_size(memory_bytes as u64);
        options.set_max_open_files(1024);
        options.set_log_level(LogLevel::Warn);
        options.set_keep_log_file_num(2);
        options.set_max_log_file_size(1 << 20);
        options.set_stats_dump_period_sec(0);
        // Only a torn last record is a power cut. Damage before it would silently drop acknowledged writes.
        if fsync {
            options.set_wal_recovery_mode(rocksdb::DBRecoveryMode::TolerateCorruptedTailRecords);
        }
        let cache = Cache::new_lru_cache(memory_bytes / 2);
        let families = Space::ALL.map(|space| (family_name(space), family_options(space, &cache, memory_bytes)));
        // Opening writes too.
        let reserve = Reserve::new(path);
        reserve.adjust();
        let db = DB::open_cf_with_opts(&options, path, families)?;

        let mut write = WriteOptions::default();
        write.set_sync(fsync);
        let mut read_cached = ReadOptions::default();
        read_cached.set_read_tier(ReadTier::BlockCache);
        let (read, deleted_since_reclaim) = Default::default();
        Ok(Self { db, path: path.into(), reserve, write, read, read_cached, deleted_since_reclaim })
    }

    fn family(&self, space: Space) -> Result<&ColumnFamily> {
        self.db.cf_handle(family_name(space)).ok_or_else(|| Fault::Corrupt(format!("no column family {space:?}")))
    }
}

impl Kv for Rocks {
    fn get(&self, space: Space, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get_cf_opt(self.family(space)?, key, &self.read)?)
    }

    fn get_cached(&self, space: Space, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        self.db.get_cf_opt(self.family(space).ok()?, key, &self.read_cached).ok().map(Ok)
    }

    fn scan(&self, space: Space, range: &KeyRange, visit: &mut Visitor) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let mut options = ReadOptions::default();
        if let Some(end) = &range.end {
            options.set_iterate_upper_bound(end.as_slice());
        }
        let mut cursor = self.db.raw_iterator_cf_opt(self.family(space)?, options);
        cursor.seek(&range.start);
        while let Some((key, value)) = cursor.item() {
            match visit(key, value)? {
                Step::Next => cursor.next(),
                Step::Seek(key) if range.ends_after(&key) => cursor.seek(key),
                Step::Seek(_) | Step::Stop => break,
            }
        }
        Ok(cursor.status()?)
    }

    fn write(&self, batch: &Batch) -> Result<()> {
        let (mut rocks, mut deleted) = (WriteBatch::default(), 0);
        for ((space, key), value) in batch {
            match value {
                Some(value) => rocks.put_cf(self.family(*space)?, key, value),
                None => {
                    deleted += u64::from(*space == Space::Rows);
                    rocks.delete_cf(self.family(*space)?, key);
                }
            }
        }
        self.deleted_since_reclaim.fetch_add(deleted, Relaxed);
        self.reserve.adjust();
        Ok(self.db.write_opt(rocks, &self.write)?)
    }

    /// Rewrites everything, so it waits until a third of the rows have gone: a constant cost for each.
    /// RocksDB's own estimate of the keys would not do, since it counts every overwrite.
    fn reclaim(&self, live_rows: u64) -> Result<()> {
        if self.deleted_since_reclaim.load(Relaxed) * 2 <= live_rows {
            return Ok(());
        }
        self.deleted_since_reclaim.store(0, Relaxed);
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        for space in Space::ALL {
            self.db.flush_cf(self.family(space)?)?;
            self.db.compact_range_cf_opt(self.family(space)?, None::<&[u8]>, None::<&[u8]>, &options);
        }
        Ok(())
    }

    fn checkpoint(&self, folder: &Path) -> Result<()> {
        Ok(rocksdb::checkpoint::Checkpoint::new(&self.db)?.create_checkpoint(folder)?)
    }

    fn room(&self) -> Result<Room> {
        super::files::room(&self.path)
    }
}

impl From<rocksdb::Error> for Fault {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            ErrorKind::Corruption => Fault::Corrupt(error.into_string()),
            _ if error.as_ref().contains("No space left") => Fault::DiskFull,
            _ => Fault::Disk(error.into_string()),
        }
    }
}
