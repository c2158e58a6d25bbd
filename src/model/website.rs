//! How a bucket is served as a website.

use serde::{Deserialize, Serialize};

use super::{Error, Result};

/// That of an object's key.
const MAX_NAME_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Website {
    /// Every request goes to the same path on another host.
    Moved(Redirect),
    Pages(Pages),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pages {
    /// Added to a path that ends in a slash.
    pub index: String,
    /// The key of the page that is sent with a 403 or a 404.
    pub error: Option<String>,
    pub rules: Vec<RoutingRule>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoutingRule {
    pub prefix: Option<String>,
    /// With one, the rule applies only once the request has failed with this status.
    pub on_status: Option<u16>,
    pub redirect: Redirect,
}

/// What is `None` stays as it was in the request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Redirect {
    pub protocol: Option<String>,
    pub host: Option<String>,
    pub key: Option<NewKey>,
    pub status: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewKey {
    Whole(String),
    /// Replaces the rule's prefix.
    Prefix(String),
}

impl Pages {
    pub fn new(index: String, error: Option<String>, rules: Vec<RoutingRule>) -> Result<Self> {
        let fits = |name: &String| (1..=MAX_NAME_BYTES).contains(&name.len());
        if !fits(&index) || index.contains('/') {
            return Err(Error::Invalid("the index document must be a name of 1 to 1024 bytes with no slash".into()));
        }
        if !error.iter().all(fits) {
            return Err(Error::Invalid("the error document must be a key of 1 to 1024 bytes".into()));
        }
        Ok(Self { index, error, rules })
    }

    /// The redirect of the first rule that applies, and the key that it leads to.
    pub fn route(&self, key: &str, failed_with: Option<u16>) -> Option<(&Redirect, String)> {
        self.rules.iter().filter(|rule| rule.on_status == failed_with).find_map(|rule| {
            let rest = key.strip_prefix(rule.prefix.as_deref().unwrap_or_default())?;
            let key = match &rule.redirect.key {
                None => key.to_owned(),
                Some(NewKey::Whole(key)) => key.clone(),
                Some(NewKey::Prefix(prefix)) => format!("{prefix}{rest}"),
            };
            Some((&rule.redirect, key))
        })
    }
}
