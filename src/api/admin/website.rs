//! Making a bucket a website.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, BucketInfo, Operation, Result};
use crate::model::{Bucket, Pages, Website};

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct WebsiteInfo {
    /// `None` for a site that redirects every request.
    pub index_document: Option<String>,
    pub error_document: Option<String>,
    pub redirects_to: Option<String>,
}

impl From<&Website> for WebsiteInfo {
    fn from(website: &Website) -> Self {
        let (index_document, error_document, redirects_to) = match website.clone() {
            Website::Pages(Pages { index, error, .. }) => (Some(index), error, None),
            Website::Moved(redirect) => (None, None, redirect.host),
        };
        Self { index_document, error_document, redirects_to }
    }
}

/// Makes a bucket a public website, or ends that. What is left out stays as it is, and so do the routing rules.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SetWebsite {
    pub bucket: String,
    pub allow: bool,
    pub index_document: Option<String>,
    pub error_document: Option<String>,
}

impl Operation for SetWebsite {
    const NAME: &'static str = "SetWebsite";
    type Reply = BucketInfo;

    async fn run(self, admin: &Admin) -> Result<BucketInfo> {
        let set = |bucket: &mut Bucket| {
            let Pages { index, error, rules } = match bucket.sharing.website.take() {
                _ if !self.allow => return Ok(()),
                Some(Website::Pages(pages)) => pages,
                _ => Pages { index: "index.html".into(), error: None, rules: Vec::new() },
            };
            let (index, error) = (self.index_document.clone().unwrap_or(index), self.error_document.clone().or(error));
            bucket.sharing.website = Some(Website::Pages(Pages::new(index, error, rules)?));
            Ok(())
        };
        let id = admin.find_bucket(&self.bucket).await?.id;
        admin.describe_bucket(&admin.catalog().configure(id, set).await?).await
    }
}
