//! Access keys.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{BucketId, Error, Result};
use crate::crdt::Register;
use crate::env::{Env, Time};
use crate::id::define_id;
use crate::table::{Schema, TableId};

define_id!(
    /// Grants name this, so that a key which is deleted and imported again starts with none.
    KeyUid,
    16
);

/// Has no `Display`, and its `Debug` shows nothing, so that it cannot slip into a log.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<secret>")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessKey {
    pub id: String,
    pub uid: KeyUid,
    pub secret: Secret,
    pub name: String,
    pub created: Time,
    pub may_create_buckets: bool,
    pub expires: Option<Time>,
    /// Names of buckets that only this key knows.
    pub aliases: BTreeMap<String, BucketId>,
}

impl AccessKey {
    /// In Garage's format, which tools written for it check.
    pub fn generate(env: &Env, name: &str) -> Result<Self> {
        Self::new(env, name, &format!("GK{}", hex::encode(env.random::<12>())), &hex::encode(env.random::<32>()))
    }

    pub fn new(env: &Env, name: &str, id: &str, secret: &str) -> Result<Self> {
        // The excluded characters would break the Authorization header.
        let fits_header = |c: char| c.is_ascii_graphic() && !"/,:=;\"".contains(c);
        let problem = if !(3..=128).contains(&id.len()) || !id.chars().all(fits_header) {
            "an access key id must be 3 to 128 printable ASCII characters, with no space and none of / , : = ; \""
        } else if !(4..=256).contains(&secret.len()) || secret.chars().any(char::is_control) {
            "a secret key must be 4 to 256 bytes, with no line break or other control character"
        } else {
            Self::check_name(name)?;
            let (uid, secret) = (KeyUid(env.random()), Secret(secret.into()));
            return Ok(Self {
                id: id.into(),
                uid,
                secret,
                name: name.into(),
                created: env.now(),
                may_create_buckets: false,
                expires: None,
                aliases: BTreeMap::new(),
            });
        };
        Err(Error::Invalid(problem.into()))
    }

    pub fn check_name(name: &str) -> Result<()> {
        if name.len() > 256 { Err(Error::Invalid("a key's name must be at most 256 bytes".into())) } else { Ok(()) }
    }

    pub fn has_expired(&self, now: Time) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

pub struct Keys;

impl Schema for Keys {
    const ID: TableId = TableId::KEYS;
    const NAME: &'static str = "keys";
    const CATALOG: bool = true;
    type Row = Register<AccessKey>;
    type Listed = ();
}
