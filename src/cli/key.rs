//! `carport key`.

use anyhow::Result;
use clap::{Args, Subcommand};

use super::session::Session;
use super::terminal::Consent;
use super::text::{Page, count, rights};
use crate::api::admin::{Change, CreateKey, Credentials, DeleteExpiredKeys, DeleteKey, GetKey, ImportKey, KeyInfo};
use crate::api::admin::{ListKeys, SetKey, SetKeyRights};

const UNNAMED: &str = "Unnamed key";

#[derive(Subcommand)]
pub enum Command {
    /// Create a key, and show its secret
    Create {
        #[arg(default_value = UNNAMED)]
        name: String,
        /// Stop working after this long, such as 12h or 90d
        #[arg(long, value_name = "DURATION", value_parser = seconds)]
        expires_in: Option<u64>,
    },
    /// Add a key that clients already have, for example from another store
    Import {
        id: String,
        #[arg(allow_hyphen_values = true)]
        secret: String,
        #[arg(short, long, default_value = UNNAMED)]
        name: String,
        // Garage asks for it. An import replaces nothing here, so there is nothing to confirm.
        #[arg(long, hide = true)]
        yes: bool,
    },
    /// List all keys
    List,
    /// Show a key and the buckets that it may use
    Info {
        /// The key's id, the start of its id, or its name
        key: String,
        #[arg(long)]
        show_secret: bool,
    },
    /// Change when a key expires
    Set {
        /// The key's id, the start of its id, or its name
        key: String,
        /// Stop working this long from now, such as 12h or 90d
        #[arg(long, value_name = "DURATION", value_parser = seconds, required_unless_present = "never_expires")]
        expires_in: Option<u64>,
        #[arg(long, conflicts_with = "expires_in")]
        never_expires: bool,
    },
    /// Change a key's name
    Rename {
        /// The key's id, the start of its id, or its name
        key: String,
        name: String,
    },
    /// Delete every key that has expired
    DeleteExpired {
        #[command(flatten)]
        consent: Consent,
    },
    /// Let a key create buckets
    Allow(Permission),
    /// Stop a key from creating buckets
    Deny(Permission),
    /// Delete a key; its buckets stay
    Delete {
        /// The key's id, the start of its id, or its name
        key: String,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Args)]
pub struct Permission {
    /// The key's id, the start of its id, or its name
    key: String,
    /// To create buckets over S3, and own them
    #[arg(long, required = true)]
    create_bucket: bool,
}

impl Command {
    pub async fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Create { name, expires_in } => {
                session.run(CreateKey { name, expires_in_seconds: expires_in }, info_page).await
            }
            Self::Set { key, expires_in, .. } => {
                let expires_in_seconds = expires_in.map_or(Change::Clear, Change::Set);
                session.run(SetKey { key, name: None, expires_in_seconds }, info_page).await
            }
            Self::Rename { key, name } => {
                session.run(SetKey { key, name: Some(name), expires_in_seconds: Change::Keep }, info_page).await
            }
            Self::DeleteExpired { consent } => {
                consent.require("delete every key that has expired")?;
                session.run(DeleteExpiredKeys, |keys| Page::of(format!("Deleted {}.", count(keys.len(), "key")))).await
            }
            Self::Import { id, secret, name, .. } => {
                session.run(ImportKey { name, credentials: Credentials { id, secret } }, info_page).await
            }
            Self::List => session.run(ListKeys, |keys| list_page(keys)).await,
            Self::Info { key, show_secret } => session.run(GetKey { key, show_secret }, info_page).await,
            Self::Allow(Permission { key, .. }) => {
                session.run(SetKeyRights { key, create_bucket: true }, info_page).await
            }
            Self::Deny(Permission { key, .. }) => {
                session.run(SetKeyRights { key, create_bucket: false }, info_page).await
            }
            Self::Delete { key, consent } => {
                let KeyInfo { id, name, .. } = session.call(GetKey { key, show_secret: false }).await?;
                consent.require(&format!("delete key {id} ({name})"))?;
                session.run(DeleteKey { id }, |key| Page::of(format!("Deleted key {} ({}).", key.id, key.name))).await
            }
        }
    }
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    let duration = humantime::parse_duration(text).map_err(|_| "give a duration with its unit, such as 12h or 90d")?;
    Ok(duration.as_secs())
}

fn expiry(key: &KeyInfo) -> String {
    key.expires.as_ref().map_or_else(|| "never".into(), ToString::to_string)
}

fn list_page(keys: &[KeyInfo]) -> Page {
    let mut page = Page::default();
    let row = |key: &KeyInfo| {
        [key.id.clone(), key.name.clone(), key.created.to_string(), expiry(key), key.buckets.len().to_string()]
    };
    page.table(["Id", "Name", "Created", "Expires", "Buckets"], keys.iter().map(row));
    page
}

fn info_page(key: &KeyInfo) -> Page {
    let mut page = Page::default();
    // Scripts written for Garage look for these labels.
    page.fields([
        ("Key ID", key.id.clone()),
        ("Key name", key.name.clone()),
        ("Secret key", key.secret.clone().unwrap_or_else(|| "(hidden; add --show-secret)".into())),
        ("Created", key.created.to_string()),
        ("Expires", expiry(key)),
        ("Can create buckets", key.create_bucket.to_string()),
    ]);
    if !key.buckets.is_empty() {
        let rows = key.buckets.iter().map(|bucket| [bucket.name.clone(), rights(bucket.rights)]);
        page.line("").table(["Bucket", "Rights"], rows);
    }
    page
}
