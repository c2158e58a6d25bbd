//! A node's configuration: defaults, then the config file, then the environment.

mod admin;
mod data_dirs;
mod file;
mod memory;
mod ports;
mod rpc;
mod source;
#[cfg(test)]
mod tests;
mod tuning;
mod unattended;
mod value;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::api::admin::Credentials;
use crate::api::s3::{DEFAULT_REGION, S3Config};
use crate::api::server::TlsFiles;
use crate::repair::{Settings, SnapshotSettings};
use crate::store::{DataDir, DiskConfig};
use admin::AdminConfig;
use rpc::RpcConfig;
pub use rpc::parse_secret;
use source::Source;
pub use source::Variables;
pub use unattended::{FirstLayout, secret_files};
pub use value::parse_size;

const SYSTEM_FILE: &str = "/etc/garage.toml";
/// On `default_bind_ip`, so that without a config file nothing is reachable from other machines.
const S3_PORT: u16 = 3900;
const DEFAULT_DIR: &str = "carport-data";

/// Has no `Debug`, since it holds secrets.
pub struct Config {
    pub file: Option<PathBuf>,
    pub disks: DiskConfig,
    pub rpc: RpcConfig,
    /// `None` serves no S3.
    pub s3_bind: Option<SocketAddr>,
    pub s3_tls: Option<TlsFiles>,
    pub s3: S3Config,
    /// `None` serves no websites.
    pub web: Option<ports::WebPort>,
    pub admin: AdminConfig,
    pub log_format: LogFormat,
    pub settings: Settings,
    /// Whether the node gives itself a layout and a first key.
    pub single_node: bool,
    pub first_access: FirstAccess,
    pub first_layout: Option<FirstLayout>,
    pub snapshots: SnapshotSettings,
    /// For the server to log.
    pub notices: Vec<String>,
    secret: Option<[u8; 32]>,
}

#[derive(Clone, Copy, Default)]
pub enum LogFormat {
    #[default]
    Text,
    /// One object on each line.
    Json,
}

#[derive(Default, PartialEq, Eq)]
pub struct FirstAccess {
    pub key: Option<Credentials>,
    pub bucket: Option<String>,
}

/// The environment variables that concern us.
pub fn variables() -> Result<Variables> {
    let all = std::env::vars_os().map(|(name, value)| (name.to_string_lossy().into_owned(), value));
    all.filter(|(name, _)| source::PREFIXES.iter().any(|prefix| name.starts_with(prefix)))
        .map(|(name, value)| match value.into_string() {
            Ok(value) => Ok((name, value)),
            Err(_) => bail!("the environment variable {name} is not UTF-8 text"),
        })
        .collect()
}

pub fn find_file(given: Option<PathBuf>, variables: &Variables) -> Option<PathBuf> {
    let named = |name| variables.get(name).filter(|path| !path.is_empty()).map(PathBuf::from);
    // If it exists and cannot be read, that is an error, and no reason to start a different node.
    let system = || Some(PathBuf::from(SYSTEM_FILE)).filter(|path| path.symlink_metadata().is_ok());
    given.or_else(|| named("CARPORT_CONFIG_FILE")).or_else(|| named("GARAGE_CONFIG_FILE")).or_else(system)
}

impl Config {
    pub fn load(file: Option<&Path>, variables: Variables) -> Result<Self> {
        let source = &mut Source::open(file, variables)?;
        let config = Self::read(source, file);
        Ok(Self { notices: source.finish()?, ..config })
    }

    /// Takes the default for whatever is wrong, and leaves the complaint with `source`.
    fn read(source: &mut Source, file: Option<&Path>) -> Self {
        let is_default = file.is_none();
        let may_be_public = may_secrets_be_public(source);
        let s3_bind = source.get("s3_api.api_bind_addr", value::bind_address);
        let shares = memory::shares(source);
        let (ip, disks) = (unattended::bind_ip(source), disks(source, is_default, shares.metadata_bytes));
        let mut config = Self {
            file: file.map(Into::into),
            snapshots: unattended::snapshots(source, &disks.metadata_dir),
            disks,
            rpc: rpc::read(source, ip),
            s3_bind: s3_bind.or(is_default.then_some((ip, S3_PORT).into())),
            s3_tls: ports::tls(source, ["s3_api.tls_cert_file", "s3_api.tls_key_file"]),
            s3: tuning::s3(source, shares),
            web: None,
            admin: admin::read(source, is_default.then_some(ip), may_be_public),
            log_format: source
                .get("log_format", value::one_of(&[("text", LogFormat::Text), ("json", LogFormat::Json)]))
                .unwrap_or_default(),
            settings: tuning::settings(source, if is_default { 1 } else { Settings::default().replication }, shares),
            single_node: false,
            first_access: first_access(source, may_be_public),
            first_layout: None,
            notices: Vec::new(),
            secret: source.secret(("rpc_secret", "rpc_secret_file"), may_be_public, |value| {
                parse_secret(value.as_str().unwrap_or_default())
            }),
        };
        config.web = ports::web(source, config.s3.limits.clone());
        config.first_layout = unattended::first_layout(source, config.settings.replication);
        config.single_node = is_default && config.may_stand_alone();
        tuning::accept_unused(source);

        let has_secret = source.is_set("rpc_secret") || source.is_set("rpc_secret_file");
        // `try_exists` fails in a folder that this user may not read, and `rpc_secret` then says so.
        if !has_secret && !config.single_node && matches!(config.kept_secret().try_exists(), Ok(false)) {
            let remedy = "give every node the same 64 digits from `openssl rand -hex 32`, here or by `rpc_secret_file`";
            source.refuse("rpc_secret", &format!("is missing; {remedy}"));
        }
        if config.s3_bind.is_none() {
            source.notice("s3_api.api_bind_addr", "is not set, so this node serves no S3 requests");
        }
        if config.s3_bind == Some(config.rpc.bind) {
            source.refuse("s3_api.api_bind_addr", "is the same as `rpc_bind_addr`; give each a port of its own");
        }
        if !config.admin.is_optional && [config.s3_bind, Some(config.rpc.bind)].contains(&config.admin.bind) {
            source.refuse("admin.api_bind_addr", "is the address of S3 or RPC too; give each a port of its own");
        }
        config
    }

    /// For a command that has no config file, and wants only `CARPORT_DEFAULT_*`.
    pub fn load_first_access(variables: Variables) -> Result<FirstAccess> {
        let source = &mut Source::open(None, variables)?;
        let may_be_public = may_secrets_be_public(source);
        let access = first_access(source, may_be_public);
        source.finish().map(|_| access)
    }

    pub fn may_stand_alone(&self) -> bool {
        self.settings.replication == 1 && self.rpc.bootstrap.is_empty() && self.first_layout.is_none()
    }

    /// The region that a client should sign for.
    pub fn region(&self) -> String {
        self.s3.region.clone().unwrap_or_else(|| DEFAULT_REGION.into())
    }

    /// Where a client on this machine finds S3.
    pub fn endpoint(&self) -> Option<String> {
        let scheme = if self.s3_tls.is_some() { "https" } else { "http" };
        self.s3_bind.map(|bind| format!("{scheme}://{}", ports::from_this_machine(bind)))
    }
}

fn may_secrets_be_public(source: &mut Source) -> bool {
    source.get("allow_world_readable_secrets", value::switch).unwrap_or(false)
}

fn disks(source: &mut Source, is_default: bool, memory_bytes: usize) -> DiskConfig {
    for (key, name) in [("metadata_dir", "meta"), ("data_dir", "data")] {
        if !is_default && !source.is_set(key) {
            source.refuse(key, &format!("is missing; add a line such as {key} = \"/var/lib/carport/{name}\""));
        }
    }
    let default = |name| Path::new(DEFAULT_DIR).join(name);
    let data_dirs = source.get("data_dir", data_dirs::parse).map(|dirs| {
        dirs.into_iter().map(|dir| DataDir { path: source.resolve("data_dir", &dir.path), ..dir }).collect()
    });
    DiskConfig {
        metadata_dir: source.path("metadata_dir", value::text).unwrap_or_else(|| default("meta")),
        data_dirs: data_dirs.unwrap_or_else(|| vec![DataDir::only(default("data"))]),
        metadata_fsync: source.get("metadata_fsync", value::switch).unwrap_or(true),
        data_fsync: source.get("data_fsync", value::switch).unwrap_or(true),
        memory_bytes: source.get("metadata_memory", memory::size(16 << 20, memory::MOST)).unwrap_or(memory_bytes),
    }
}

fn first_access(source: &mut Source, may_be_public: bool) -> FirstAccess {
    const ID: (&str, &str) = ("default_access_key", "default_access_key_file");
    const SECRET: (&str, &str) = ("default_secret_key", "default_secret_key_file");
    let is_set = |(key, file_key)| source.is_set(key) || source.is_set(file_key);
    match (is_set(ID), is_set(SECRET)) {
        (true, false) => source.refuse(ID.0, "needs a secret; set CARPORT_DEFAULT_SECRET_KEY too"),
        (false, true) => source.refuse(SECRET.0, "needs a key id; set CARPORT_DEFAULT_ACCESS_KEY too"),
        _ => {}
    }
    let (id, secret) = (source.secret(ID, true, value::text), source.secret(SECRET, may_be_public, value::text));
    FirstAccess {
        key: id.zip(secret).map(|(id, secret)| Credentials { id, secret }),
        bucket: source.get("default_bucket", value::text),
    }
}
