//! The settings by which a node sets itself up and looks after itself.

use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::source::Source;
use super::{Variables, value};
use crate::api::admin::LONGEST_LABEL;
use crate::repair::SnapshotSettings;

/// One to fall back on if the newest was taken after the damage, and one more for the time it takes to notice.
const SNAPSHOTS_KEPT: usize = 3;

/// What a node asks of its cluster's first layout.
#[derive(Clone)]
pub struct FirstLayout {
    /// How many nodes to wait for.
    pub nodes: usize,
    pub zone: String,
    /// `None` is the size of the disk.
    pub capacity: Option<u64>,
}

pub fn first_layout(source: &mut Source, replication: u8) -> Option<FirstLayout> {
    let keys @ [nodes_key, zone_key, _] = ["first_layout.nodes", "first_layout.zone", "first_layout.capacity"];
    let nodes = source.get(nodes_key, value::number(1..=1000));
    let zone = source.get(zone_key, |zone| {
        value::text(zone).and_then(|zone| match zone.len() {
            ..=LONGEST_LABEL => Ok(zone),
            _ => Err(format!("must have at most {LONGEST_LABEL} bytes")),
        })
    });
    let capacity = source.get(keys[2], value::size(1..=u64::MAX));
    if keys.iter().any(|key| source.is_set(key)) {
        for key in [nodes_key, zone_key] {
            if !source.is_set(key) {
                source.refuse(key, "is missing; a first layout needs the number of `nodes`, and this node's `zone`");
            }
        }
    }
    if nodes.is_some_and(|nodes| nodes < usize::from(replication)) {
        source.refuse(nodes_key, &format!("is less than `replication_factor`, which is {replication}"));
    }
    Some(FirstLayout { nodes: nodes?, zone: zone?, capacity })
}

/// A setting of its own, so that an image can open its ports without overriding a config file that is mounted into it.
pub fn bind_ip(source: &mut Source) -> IpAddr {
    let parse = |ip: &toml::Value| {
        let ip = value::text(ip)?.trim_matches(['[', ']']).parse();
        ip.map_err(|_| r#"must be an IP address without a port, such as "0.0.0.0" or "::""#.into())
    };
    source.get("default_bind_ip", parse).unwrap_or(Ipv4Addr::LOCALHOST.into())
}

pub fn snapshots(source: &mut Source, metadata_dir: &Path) -> SnapshotSettings {
    SnapshotSettings {
        dir: source.path("metadata_snapshots_dir", value::text).unwrap_or_else(|| metadata_dir.join("snapshots")),
        interval: source.get("metadata_auto_snapshot_interval", value::interval),
        kept: source.get("metadata_snapshots_kept", value::number(1..=1000)).unwrap_or(SNAPSHOTS_KEPT),
    }
}

/// The files that the settings name for secrets which may be random, each with how many random bytes it takes.
pub fn secret_files(file: Option<&Path>, variables: Variables) -> Result<Vec<(PathBuf, usize)>> {
    let source = &mut Source::open(file, variables)?;
    let keys = [
        ("rpc_secret_file", 32),
        ("default_access_key_file", 12),
        ("default_secret_key_file", 32),
        ("admin.admin_token_file", 32),
        ("admin.metrics_token_file", 32),
    ];
    let named = keys.into_iter().filter_map(|(key, bytes)| Some((source.path(key, value::text)?, bytes)));
    // Loading the configuration refuses a path that only a shell could expand.
    Ok(named.filter(|(path, _)| !path.iter().any(|part| part.as_encoded_bytes().starts_with(b"~"))).collect())
}
