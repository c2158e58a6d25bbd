//! `carport console`.

use anyhow::{Context, Result};

use super::Options;
use super::terminal::show;
use super::text::Page;

pub fn console(options: &Options) -> Result<()> {
    let link = options.load_config()?.console_link()?.context(
        "found no console. Name a config file whose [admin] table has `api_bind_addr` and `admin_token`, or run this \
         in the folder where `carport server` was started",
    )?;
    show(options.json, &serde_json::json!({ "url": link }), |_| Page::of(&link))
}
