//! The settings that have a default in every set-up, and Garage's keys that have no effect here.

use toml::Value;

use super::memory::{self, Shares};
use super::source::Source;
use super::value::{self, Parsed, domain, duration, interval, name, number, one_of, switch};
use crate::api::s3::S3Config;
use crate::api::server::Limits;
use crate::block::MAX_BLOCK_BYTES;
use crate::repair::Settings;
use crate::table::{Consistency, ReadRepair};

/// A transfer holds several blocks at once, and would wait for ever in a smaller buffer.
const BLOCKS_IN_A_BUFFER: usize = 8;

pub fn settings(source: &mut Source, replication: u8, shares: Shares) -> Settings {
    let mut settings = Settings { replication, ..Settings::default() };
    let modes = [
        ("consistent", Consistency::Consistent),
        ("degraded", Consistency::Degraded),
        ("dangerous", Consistency::Dangerous),
        ("sloppy", Consistency::Sloppy),
    ];
    let repairs =
        [("blocking", ReadRepair::Blocking), ("background", ReadRepair::Background), ("none", ReadRepair::None)];
    source.set(&mut settings.replication, "replication_factor", number(1..=u8::MAX));
    source.set(&mut settings.consistency, "consistency_mode", one_of(&modes));
    source.set(&mut settings.read_repair, "read_repair", one_of(&repairs));
    // Garage 2 refuses it too. To ignore it would change the number of copies.
    source.get("replication_mode", |_| {
        Parsed::<()>::Err("is gone; set `replication_factor` and `consistency_mode`".into())
    });

    source.set(&mut settings.block_bytes, "block_size", memory::size(4096, MAX_BLOCK_BYTES as u64));
    source.set(&mut settings.compression_level, "compression_level", compression_level);
    source.set(&mut settings.min_part_bytes, "s3_api.min_part_size", value::size(1..=5 << 30));
    let least_buffer = settings.block_bytes * BLOCKS_IN_A_BUFFER;
    settings.block_memory_bytes = shares.block_bytes.max(least_buffer);
    source.set(
        &mut settings.block_memory_bytes,
        "block_ram_buffer_max",
        memory::size(least_buffer as u64, memory::MOST),
    );
    repair(source, &mut settings);
    settings
}

fn compression_level(value: &Value) -> Parsed<Option<i32>> {
    let level = one_of(&[("none", None)])(value).or_else(|_| number(-99..=22)(value).map(Some));
    level.map_err(|_| r#"must be a zstd level from -99 to 22, or "none""#.into())
}

fn repair(source: &mut Source, settings: &mut Settings) {
    source.set(&mut settings.grace, "repair.grace_period", interval);
    settings.hint_window = settings.hint_window.min(settings.grace / 2);
    source.set(&mut settings.hint_window, "repair.hint_window", interval);
    if settings.hint_window > settings.grace / 2 {
        source.refuse("repair.hint_window", "must be at most half of `grace_period`, or deleted data could return");
    }
    source.set(&mut settings.hint_cap_bytes, "repair.hint_cap", value::size(0..=memory::MOST));
    if source.get("repair.hints", switch) == Some(false) {
        settings.hint_cap_bytes = 0;
    }
    source.set(&mut settings.anti_entropy, "repair.merkle_sync", switch);
    source.set(&mut settings.sync_interval, "repair.sync_interval", interval);
    source.set(&mut settings.release_delay, "repair.release_delay", duration);
    source.set(&mut settings.scrub_interval, "repair.scrub_interval", |value| interval(value).map(Some));
    if source.get("disable_scrub", switch) == Some(true) {
        settings.scrub_interval = None;
    }
    source.set(&mut settings.lifecycle_day, "repair.lifecycle_day", interval);
    source.set(&mut settings.pace, "repair.pace", number(0..=1000));
    source.set(&mut settings.max_pace, "repair.max_pace", number(0..=1000));
}

pub fn s3(source: &mut Source, Shares { connections, transfer_bytes, .. }: Shares) -> S3Config {
    let mut limits = Limits { connections, transfer_bytes, ..Limits::default() };
    source.set(&mut limits.connections, "s3_api.max_connections", number(1..=memory::MOST_CONNECTIONS));
    source.set(&mut limits.head_bytes, "s3_api.max_header_size", memory::size(8 << 10, 256 << 10));
    source.set(&mut limits.transfer_bytes, "s3_api.transfer_memory", memory::size(16 << 20, memory::MOST));
    source.set(&mut limits.transfer_wait, "s3_api.transfer_wait", duration);
    source.set(&mut limits.head_timeout, "s3_api.header_timeout", interval);
    source.set(&mut limits.idle_timeout, "s3_api.idle_timeout", interval);
    source.set(&mut limits.stall_timeout, "s3_api.stall_timeout", interval);
    source.set(&mut limits.busy_timeout, "s3_api.busy_timeout", interval);
    source.set(&mut limits.stop_timeout, "s3_api.stop_timeout", duration);
    S3Config {
        region: source.get("s3_api.s3_region", |value| name(value, "a region's name, such as \"garage\"")),
        root_domain: source.get("s3_api.root_domain", domain),
        refuses_signature_v2: source.get("s3_api.signature_v2", switch) == Some(false),
        limits,
    }
}

pub fn accept_unused(source: &mut Source) {
    let unused: [(&str, &[&str]); 8] = [
        (
            "metadata is always in RocksDB",
            &["db_engine", "lmdb_map_size", "sled_cache_capacity", "sled_flush_every_ms"],
        ),
        ("lifecycle days begin at midnight UTC, as on AWS", &["use_local_tz"]),
        (
            "`block_ram_buffer_max` bounds the blocks in transit",
            &["block_max_concurrent_reads", "block_max_concurrent_writes_per_request"],
        ),
        ("set `rpc_public_addr` if nodes do not find each other", &["rpc_bind_outgoing", "rpc_public_addr_subnet"]),
        ("bucket names may always start with xn--", &["allow_punycode"]),
        ("nodes find each other by `bootstrap_peers`", &["consul_discovery.*", "kubernetes_discovery.*"]),
        ("websites are not counted by host", &["s3_web.add_host_to_metrics"]),
        ("Carport has no K2V API", &["k2v_api.*"]),
    ];
    for (why, keys) in unused {
        keys.iter().for_each(|key| source.ignore(key, why));
    }
}
