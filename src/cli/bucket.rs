//! `carport bucket`.

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};

use super::session::{Consent, Session};
use super::text::{Page, joined};
use crate::api::admin::{BucketInfo, ChangeGrant, CreateBucket, DeleteBucket, GetBucket, ListBuckets};
use crate::model::Rights;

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
    /// Show a bucket and the keys that may use it
    Info { name: String },
    /// Give a key rights on a bucket
    Allow(Grant),
    /// Take a key's rights on a bucket away
    Deny(Grant),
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
        }
    }
}

pub fn rights(Rights { read, write, owner }: Rights) -> String {
    joined(
        [(read, "read"), (write, "write"), (owner, "owner")].into_iter().filter_map(|(has, name)| has.then_some(name)),
    )
}

fn list_page(buckets: &[BucketInfo]) -> Page {
    let mut page = Page::default();
    let row = |bucket: &BucketInfo| [bucket.name.clone(), bucket.created.to_string(), bucket.keys.len().to_string()];
    page.table(["Name", "Created", "Keys"], buckets.iter().map(row));
    page
}

fn info_page(bucket: &BucketInfo) -> Page {
    let mut page = Page::default();
    page.fields([
        ("Bucket", bucket.name.clone()),
        ("Id", bucket.id.to_string()),
        ("Created", bucket.created.to_string()),
    ]);
    if bucket.keys.is_empty() {
        page.paragraph("No key may use it. `carport bucket allow` gives rights.");
    } else {
        let rows = bucket.keys.iter().map(|key| [key.id.clone(), key.name.clone(), rights(key.rights)]);
        page.line("").table(["Key", "Name", "Rights"], rows);
    }
    page
}
