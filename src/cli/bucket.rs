//! `carport bucket`.

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};

use super::session::Session;
use super::terminal::Consent;
use super::text::{Page, count, joined, rights, size};
use crate::api::admin::{AliasBucket, BucketInfo, Change, ChangeGrant, CreateBucket, DeleteBucket, GetBucket};
use crate::api::admin::{ListBuckets, SetQuotas, SetWebsite, UnaliasBucket};
use crate::model::Rights;
use crate::node::config::parse_size;

#[derive(Subcommand)]
pub enum Command {
    /// Create a bucket, which no key may use yet
    Create { name: String },
    /// Delete an empty bucket
    Delete {
        name: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// List all buckets
    List,
    /// Show a bucket, what it holds and the keys that may use it
    Info { name: String },
    /// Give a key rights on a bucket
    Allow(Grant),
    /// Take a key's rights on a bucket away
    Deny(Grant),
    /// Give a bucket another name
    Alias {
        bucket: String,
        alias: String,
        /// Only for this key
        #[arg(long, value_name = "KEY")]
        local: Option<String>,
    },
    /// Remove one of a bucket's names
    Unalias {
        alias: String,
        /// The key whose alias it is
        #[arg(long, value_name = "KEY")]
        local: Option<String>,
    },
    /// Serve a bucket to anyone on the website port, or stop doing so
    #[command(group(ArgGroup::new("switch").required(true)))]
    Website {
        bucket: String,
        /// Every object in the bucket becomes public there
        #[arg(long, group = "switch")]
        allow: bool,
        /// Stop serving it
        #[arg(long, group = "switch")]
        deny: bool,
        /// The page for a path that ends in a slash [default: index.html]
        #[arg(short, long, value_name = "NAME", conflicts_with = "deny")]
        index_document: Option<String>,
        /// The page to send with a 403 or 404
        #[arg(short, long, value_name = "KEY", conflicts_with = "deny")]
        error_document: Option<String>,
    },
    /// Limit what a bucket may hold
    #[command(group(ArgGroup::new("quotas").required(true).multiple(true)))]
    SetQuotas {
        bucket: String,
        /// A size such as 10GiB, or "none"
        #[arg(long, group = "quotas", value_name = "SIZE", value_parser = |text: &str| quota(text, parse_size))]
        max_size: Option<Change<u64>>,
        /// A number, or "none"
        #[arg(long, group = "quotas", value_name = "NUMBER", value_parser = |text: &str| quota(text, str::parse))]
        max_objects: Option<Change<u64>>,
    },
}

fn quota<E>(text: &str, parse: impl Fn(&str) -> Result<u64, E>) -> Result<Change<u64>, E> {
    if text == "none" { Ok(Change::Clear) } else { parse(text).map(Change::Set) }
}

#[derive(Args)]
#[command(group(ArgGroup::new("rights").required(true).multiple(true)))]
pub struct Grant {
    bucket: String,
    /// The key's id, the start of its id, or its name
    #[arg(long)]
    key: String,
    /// To get and list objects
    #[arg(long, group = "rights")]
    read: bool,
    /// To put and delete objects
    #[arg(long, group = "rights")]
    write: bool,
    /// To configure and delete the bucket
    #[arg(long, group = "rights")]
    owner: bool,
}

impl Grant {
    fn change(self, allow: bool) -> ChangeGrant {
        let Self { bucket, key, read, write, owner } = self;
        ChangeGrant { bucket, key, allow, rights: Rights { read, write, owner } }
    }
}

impl Command {
    pub async fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Create { name } => {
                session.run(CreateBucket { name }, |bucket| Page::of(format!("Created bucket {}.", bucket.name))).await
            }
            Self::Delete { name, consent } => {
                session.call(GetBucket { name: name.clone() }).await?;
                consent.require(&format!("delete bucket {name}"))?;
                session.run(DeleteBucket { name }, |bucket| Page::of(format!("Deleted bucket {}.", bucket.name))).await
            }
            Self::List => session.run(ListBuckets, |buckets| list_page(buckets)).await,
            Self::Info { name } => session.run(GetBucket { name }, info_page).await,
            Self::Allow(grant) => session.run(grant.change(true), info_page).await,
            Self::Deny(grant) => session.run(grant.change(false), info_page).await,
            Self::Alias { bucket, alias, local } => {
                session.run(AliasBucket { bucket, alias, key: local }, info_page).await
            }
            Self::Unalias { alias, local } => {
                let page =
                    |bucket: &Option<_>| bucket.as_ref().map_or_else(|| Page::of("Removed the alias."), info_page);
                session.run(UnaliasBucket { alias, key: local }, page).await
            }
            Self::Website { bucket, allow, deny: _, index_document, error_document } => {
                session.run(SetWebsite { bucket, allow, index_document, error_document }, info_page).await
            }
            Self::SetQuotas { bucket, max_size, max_objects } => {
                let (max_bytes, max_objects) = (max_size.unwrap_or_default(), max_objects.unwrap_or_default());
                session.run(SetQuotas { bucket, max_bytes, max_objects }, info_page).await
            }
        }
    }
}

fn list_page(buckets: &[BucketInfo]) -> Page {
    let mut page = Page::default();
    let row = |bucket: &BucketInfo| [bucket.name.clone(), bucket.created.to_string(), bucket.keys.len().to_string()];
    page.table(["Name", "Created", "Keys"], buckets.iter().map(row));
    page
}

fn info_page(bucket: &BucketInfo) -> Page {
    let mut page = Page::default();
    let mut fields =
        vec![("Bucket", bucket.name.clone()), ("Id", bucket.id.to_string()), ("Created", bucket.created.to_string())];
    let key_aliases = bucket.key_aliases.iter().map(|own| format!("{} (for key {})", own.alias, own.key));
    let aliases: Vec<_> = bucket.aliases.iter().cloned().chain(key_aliases).collect();
    fields.extend((!aliases.is_empty()).then(|| ("Aliases", joined(aliases))));
    match bucket.usage {
        Some(usage) => fields.extend([
            ("Objects", usage.objects.to_string()),
            ("Size", size(usage.bytes)),
            ("Unfinished", format!("{}, {}", count(usage.uploads, "upload"), size(usage.upload_bytes))),
        ]),
        None => fields.push(("Objects", "unknown while so many nodes are down".into())),
    }
    fields.extend(bucket.quotas.max_objects.map(|most| ("Maximum objects", most.to_string())));
    fields.extend(bucket.quotas.max_bytes.map(|most| ("Maximum size", size(most))));
    if let Some(website) = &bucket.website {
        fields.push(("Website", "every object is public on the website port".into()));
        fields.extend(website.index_document.clone().map(|name| ("Index document", name)));
        fields.extend(website.error_document.clone().map(|key| ("Error document", key)));
        fields.extend(website.redirects_to.clone().map(|host| ("Redirects to", host)));
    }
    fields.extend(bucket.is_public.then(|| ("Public", "by its policy or its ACL".into())));
    page.fields(fields);
    if bucket.keys.is_empty() {
        page.paragraph("No key may use it. `carport bucket allow` gives rights.");
    } else {
        let rows = bucket.keys.iter().map(|key| [key.id.clone(), key.name.clone(), rights(key.rights)]);
        page.line("").table(["Key", "Name", "Rights"], rows);
    }
    page
}
