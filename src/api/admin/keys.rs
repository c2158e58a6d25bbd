//! Operations on access keys.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Change, Error, Operation, Result, Timestamp};
use crate::model::{self, AccessKey, Bucket, Rights};

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct KeyInfo {
    pub id: String,
    pub name: String,
    pub secret: Option<String>,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
    pub create_bucket: bool,
    pub buckets: Vec<BucketGrant>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct BucketGrant {
    pub name: String,
    #[serde(flatten)]
    pub rights: Rights,
}

/// Has no `Debug`, so that it cannot slip into a log.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Credentials {
    pub id: String,
    pub secret: String,
}

impl KeyInfo {
    fn new(key: &AccessKey, buckets: &[Bucket]) -> Self {
        let grants = buckets.iter().map(|bucket| BucketGrant { name: bucket.name.clone(), rights: bucket.rights(key) });
        Self {
            id: key.id.clone(),
            name: key.name.clone(),
            secret: None,
            created: key.created.into(),
            expires: key.expires.map(Into::into),
            create_bucket: key.may_create_buckets,
            buckets: grants.filter(|grant| grant.rights.any()).collect(),
        }
    }

    fn with_secret_of(self, key: &AccessKey) -> Self {
        Self { secret: Some(key.secret.reveal().into()), ..self }
    }
}

impl Admin {
    /// By id, else by name, else by the start of an id.
    pub(super) async fn find_key(&self, pattern: &str) -> Result<AccessKey> {
        if pattern.is_empty() {
            return Err(Error::Invalid("name a key by its id or its name".into()));
        }
        let keys = self.catalog().keys().await?;
        let tests: [fn(&AccessKey, &str) -> bool; 3] =
            [|key, id| key.id == id, |key, name| key.name == name, |key, start| key.id.starts_with(start)];
        for test in tests {
            match keys.iter().filter(|key| test(key, pattern)).collect::<Vec<_>>()[..] {
                [] => {}
                [key] => return Ok(key.clone()),
                [a, b, ..] => {
                    let (a, b) = (&a.id, &b.id);
                    return Err(Error::Invalid(format!(
                        "{pattern:?} fits several keys, such as {a} and {b}; give the id"
                    )));
                }
            }
        }
        Err(Error::NotFound(format!("no key has the id or name {pattern:?}; `carport key list` shows them")))
    }

    async fn describe_key(&self, key: &AccessKey) -> Result<KeyInfo> {
        Ok(KeyInfo::new(key, &self.catalog().buckets().await?))
    }
}

/// Lists the access keys, without their secrets.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ListKeys;

impl Operation for ListKeys {
    const NAME: &'static str = "ListKeys";
    type Reply = Vec<KeyInfo>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let buckets = admin.catalog().buckets().await?;
        Ok(admin.catalog().keys().await?.iter().map(|key| KeyInfo::new(key, &buckets)).collect())
    }
}

/// Describes the access key that has this id or name.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetKey {
    pub key: String,
    #[serde(default)]
    pub show_secret: bool,
}

impl Operation for GetKey {
    const NAME: &'static str = "GetKey";
    type Reply = KeyInfo;

    async fn run(self, admin: &Admin) -> Result<KeyInfo> {
        let key = admin.find_key(&self.key).await?;
        let info = admin.describe_key(&key).await?;
        Ok(if self.show_secret { info.with_secret_of(&key) } else { info })
    }
}

/// Creates an access key. The reply has its secret.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CreateKey {
    pub name: String,
    pub expires_in_seconds: Option<u64>,
}

impl Operation for CreateKey {
    const NAME: &'static str = "CreateKey";
    type Reply = KeyInfo;

    async fn run(self, admin: &Admin) -> Result<KeyInfo> {
        let expires = self.expires_in_seconds.map(|seconds| admin.env.now() + Duration::from_secs(seconds));
        let key = AccessKey { expires, ..AccessKey::generate(&admin.env, &self.name)? };
        admin.catalog().create_key(&key).await?;
        Ok(KeyInfo::new(&key, &[]).with_secret_of(&key))
    }
}

/// Creates an access key with a given id and secret.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ImportKey {
    pub name: String,
    #[serde(flatten)]
    pub credentials: Credentials,
}

impl Operation for ImportKey {
    const NAME: &'static str = "ImportKey";
    type Reply = KeyInfo;

    async fn run(self, admin: &Admin) -> Result<KeyInfo> {
        let key = AccessKey::new(&admin.env, &self.name, &self.credentials.id, &self.credentials.secret)?;
        admin.catalog().create_key(&key).await?;
        Ok(KeyInfo::new(&key, &[]))
    }
}

/// Sets whether an access key may create buckets.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SetKeyRights {
    pub key: String,
    pub create_bucket: bool,
}

impl Operation for SetKeyRights {
    const NAME: &'static str = "SetKeyRights";
    type Reply = KeyInfo;

    async fn run(self, admin: &Admin) -> Result<KeyInfo> {
        let key = admin.find_key(&self.key).await?;
        admin.catalog().set_may_create_buckets(&key.id, self.create_bucket).await?;
        admin.describe_key(&AccessKey { may_create_buckets: self.create_bucket, ..key }).await
    }
}

/// Renames an access key, or changes when it expires.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SetKey {
    pub key: String,
    pub name: Option<String>,
    #[serde(default)]
    pub expires_in_seconds: Change<u64>,
}

impl Operation for SetKey {
    const NAME: &'static str = "SetKey";
    type Reply = KeyInfo;

    async fn run(self, admin: &Admin) -> Result<KeyInfo> {
        self.name.as_deref().map(AccessKey::check_name).transpose()?;
        let now = admin.env.now();
        let set = |key: &mut AccessKey| {
            key.name = self.name.as_ref().unwrap_or(&key.name).clone();
            self.expires_in_seconds.apply(&mut key.expires, |seconds| now + Duration::from_secs(seconds));
            Ok(())
        };
        let key = admin.catalog().edit_key(&admin.find_key(&self.key).await?.id, set).await?;
        admin.describe_key(&key).await
    }
}

/// Deletes every access key that has expired.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct DeleteExpiredKeys;

impl Operation for DeleteExpiredKeys {
    const NAME: &'static str = "DeleteExpiredKeys";
    type Reply = Vec<KeyInfo>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let mut deleted = Vec::new();
        for key in admin.catalog().keys().await? {
            if key.has_expired(admin.env.now()) && admin.catalog().delete_key_if_expired(&key.id).await? {
                deleted.push(KeyInfo::new(&key, &[]));
            }
        }
        Ok(deleted)
    }
}

/// Deletes an access key.
/// Takes the whole id, so that what was confirmed is what is deleted.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct DeleteKey {
    pub id: String,
}

impl Operation for DeleteKey {
    const NAME: &'static str = "DeleteKey";
    type Reply = KeyInfo;

    async fn run(self, admin: &Admin) -> Result<KeyInfo> {
        let key = admin.catalog().recheck_key(&self.id).await?.ok_or(model::Error::NoSuchAccessKey)?;
        admin.catalog().delete_key(&key.id).await?;
        Ok(KeyInfo::new(&key, &[]))
    }
}

/// Makes sure of a key that may create buckets, and of a bucket that it owns. Safe to repeat, and to
/// run on several nodes at once if `key` is given.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct ProvideAccess {
    pub name: String,
    /// Without it, the key called `name` is used, or a random one is made.
    pub key: Option<Credentials>,
    pub bucket: Option<String>,
}

impl Operation for ProvideAccess {
    const NAME: &'static str = "ProvideAccess";
    type Reply = KeyInfo;

    async fn run(self, admin: &Admin) -> Result<KeyInfo> {
        let catalog = admin.catalog();
        let wanted = match &self.key {
            Some(Credentials { id, secret }) => AccessKey::new(&admin.env, &self.name, id, secret)?,
            None => match catalog.keys().await?.into_iter().find(|key| key.name == self.name) {
                Some(key) => key,
                None => AccessKey::generate(&admin.env, &self.name)?,
            },
        };
        match catalog.create_key(&AccessKey { may_create_buckets: true, ..wanted.clone() }).await {
            Ok(()) | Err(model::Error::AccessKeyExists) => {}
            Err(error) => return Err(error.into()),
        }
        let key = catalog.recheck_key(&wanted.id).await?.ok_or(model::Error::NoSuchAccessKey)?;
        if key.secret != wanted.secret {
            let id = &key.id;
            return Err(Error::Conflict(format!("key {id} exists with another secret; `carport key delete` it first")));
        }
        if let Some(name) = &self.bucket {
            match catalog.create_bucket(name, Some(&key)).await {
                Err(model::Error::BucketExists { .. }) => {
                    catalog.set_rights(catalog.fresh_bucket(name).await?.id, &key, Rights::ALL, true).await?;
                }
                outcome => drop(outcome?),
            }
        }
        Ok(admin.describe_key(&key).await?.with_secret_of(&key))
    }
}
