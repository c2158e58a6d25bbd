//! How nodes reach each other, and the secret that they share.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use toml::Value;

use super::ports::from_this_machine;
use super::source::Source;
use super::value::{self, Parsed};
use super::{Config, file};
use crate::api::admin::Host;
use crate::rpc::{MeshConfig, PeerAddr};

const DEFAULT_PORT: u16 = 3901;
/// In `metadata_dir`, for a node that made its own secret.
const KEPT_SECRET: &str = "rpc_secret";

pub struct RpcConfig {
    pub bind: SocketAddr,
    pub public: Option<String>,
    pub bootstrap: Vec<PeerAddr>,
    pub call_timeout: Duration,
    pub silence_timeout: Duration,
}

pub fn read(source: &mut Source, ip: IpAddr) -> RpcConfig {
    let peer = |text: &str| text.parse::<PeerAddr>().map_err(|mistake| format!("has a wrong address: {mistake}"));
    let public = |value: &Value| match peer(&value::text(value)?)? {
        PeerAddr { id: None, addr } if !addr.parse().is_ok_and(|a: SocketAddr| a.ip().is_unspecified()) => Ok(addr),
        _ => Err("must be the host:port at which other nodes can reach this one".into()),
    };
    let bootstrap = |value: &Value| value::texts(value)?.iter().map(|text| peer(text)).collect();
    let mut millis = |key, least| source.get(key, value::number(least..=86_400_000)).map(Duration::from_millis);
    RpcConfig {
        call_timeout: millis("rpc_timeout_msec", 100).unwrap_or(MeshConfig::CALL_TIMEOUT),
        silence_timeout: millis("rpc_ping_timeout_msec", 500).unwrap_or(MeshConfig::SILENCE_TIMEOUT),
        bind: source.get("rpc_bind_addr", value::bind_address).unwrap_or((ip, DEFAULT_PORT).into()),
        public: source.get("rpc_public_addr", public),
        bootstrap: source.get("bootstrap_peers", bootstrap).unwrap_or_default(),
    }
}

impl RpcConfig {
    pub fn local_addr(&self) -> SocketAddr {
        from_this_machine(self.bind)
    }

    /// The best guess at where other nodes find this one.
    pub fn public_addr(&self) -> String {
        match &self.public {
            Some(public) => public.clone(),
            None if self.bind.ip().is_unspecified() => format!("{}:{}", Host::this().name, self.bind.port()),
            None => self.bind.to_string(),
        }
    }
}

pub fn parse_secret(text: &str) -> Parsed<[u8; 32]> {
    let mut secret = [0; 32];
    hex::decode_to_slice(text.trim(), &mut secret)
        .map_err(|_| "must be 64 hexadecimal digits, the same on every node; `openssl rand -hex 32` makes them")?;
    Ok(secret)
}

impl Config {
    pub fn kept_secret(&self) -> PathBuf {
        self.disks.metadata_dir.join(KEPT_SECRET)
    }

    /// The configured secret, or else the one that the node made for itself.
    pub fn rpc_secret(&self) -> Result<Option<[u8; 32]>> {
        self.secret.map_or_else(|| file::read_kept(&self.kept_secret(), parse_secret), |secret| Ok(Some(secret)))
    }
}
