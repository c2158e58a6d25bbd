//! The `[admin]` table, and the token that a node without a config file makes for itself.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use toml::Value;

use super::source::Source;
use super::{Config, file, ports, value};
use crate::api::admin::port::{Token, Tokens};
use crate::api::server::TlsFiles;

const DEFAULT_PORT: u16 = 3903;
/// In `metadata_dir`.
const KEPT_TOKEN: &str = "admin_token";
/// Nothing slows down guessing, so a token has to be long.
const SHORTEST_SAFE_TOKEN: usize = 16;

pub struct AdminConfig {
    /// `None` serves no admin API, metrics or console.
    pub bind: Option<SocketAddr>,
    /// Nobody asked for the port, so a second node on this machine can do without it.
    pub is_optional: bool,
    pub tls: Option<TlsFiles>,
    tokens: Tokens,
}

pub fn read(source: &mut Source, default_ip: Option<IpAddr>, may_be_public: bool) -> AdminConfig {
    let bind = source.get("admin.api_bind_addr", value::bind_address);
    let mut token = |keys: (&'static str, &'static str)| {
        let token = source.secret(keys, may_be_public, |value: &Value| Token::parse(&value::text(value)?))?;
        if token.reveal().len() < SHORTEST_SAFE_TOKEN {
            source.notice(keys.0, "is short enough to be guessed; `openssl rand -hex 32` makes a good one");
        }
        Some(token)
    };
    let tokens = Tokens {
        admin: token(("admin.admin_token", "admin.admin_token_file")),
        metrics: token(("admin.metrics_token", "admin.metrics_token_file")),
    };
    source.ignore("admin.metrics_require_token", "metrics always need a token");
    source.ignore("admin.trace_sink", "Carport exports no traces");
    let tls = ports::tls(source, ["admin.tls_cert_file", "admin.tls_key_file"]);
    AdminConfig {
        tls,
        bind: bind.or(default_ip.map(|ip| (ip, DEFAULT_PORT).into())),
        is_optional: bind.is_none(),
        tokens,
    }
}

impl Config {
    /// Where a node without a config file keeps the admin token that it made.
    pub fn kept_token(&self) -> Option<PathBuf> {
        (self.file.is_none() && self.admin.tokens.admin.is_none()).then(|| self.disks.metadata_dir.join(KEPT_TOKEN))
    }

    pub fn tokens(&self) -> Result<Tokens> {
        let mut tokens = self.admin.tokens.clone();
        if let Some(kept) = self.kept_token() {
            tokens.admin = file::read_kept(&kept, Token::parse)?;
        }
        Ok(tokens)
    }

    /// Where a browser on this machine finds the console.
    pub fn console_url(&self) -> Option<String> {
        let scheme = if self.admin.tls.is_some() { "https" } else { "http" };
        self.admin.bind.map(|bind| format!("{scheme}://{}/", ports::from_this_machine(bind)))
    }

    /// A link that signs in. A browser sends no fragment to any server, and the console removes it at once.
    pub fn console_link(&self) -> Result<Option<String>> {
        let link = |(url, token): (String, Token)| {
            format!("{url}#token={}", utf8_percent_encode(token.reveal(), NON_ALPHANUMERIC))
        };
        Ok(self.console_url().zip(self.tokens()?.admin).map(link))
    }
}
