//! Opens the admin port, and tells the operator what it serves.

use anyhow::Result;
use tracing::{info, warn};

use super::config::Config;
use super::secrets;
use crate::api::admin::port::Tokens;
use crate::env::Env;

/// A single node without a config file makes its own admin token, once.
pub fn tokens(env: &Env, config: &Config) -> Result<Tokens> {
    if let Some(path) = config.kept_token().filter(|path| config.single_node && !path.exists()) {
        secrets::make_own(env, &path)?;
    }
    config.tokens()
}

pub fn announce(config: &Config, tokens: &Tokens) {
    match (config.console_url(), &tokens.admin, &tokens.metrics) {
        (None, None, None) => {}
        (None, ..) if config.file.is_none() => {}
        (None, ..) => warn!("[admin] has a token but no `api_bind_addr`, so there is no admin API or console"),
        (Some(url), Some(_), _) => info!("the console is at {url}; `carport console` prints a link that signs in"),
        (Some(url), None, _) => info!("with no `admin_token`, the admin API and the console at {url} are closed"),
    }
}
