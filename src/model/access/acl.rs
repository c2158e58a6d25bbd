//! ACLs, and who owns what.

use serde::{Deserialize, Serialize};

use crate::model::{AccessKey, Bucket, KeyUid};

/// A key, as the owner of something. It stays readable after the key is deleted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub id: String,
    pub name: String,
    pub(super) uid: KeyUid,
}

impl From<&AccessKey> for Account {
    fn from(key: &AccessKey) -> Self {
        Self { id: key.id.clone(), name: key.name.clone(), uid: key.uid }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permissions(u8);

impl Permissions {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const READ_ACP: Self = Self(4);
    pub const WRITE_ACP: Self = Self(8);
    pub const FULL_CONTROL: Self = Self(15);
    const NAMES: [(&str, Self); 5] = [
        ("FULL_CONTROL", Self::FULL_CONTROL),
        ("READ", Self::READ),
        ("WRITE", Self::WRITE),
        ("READ_ACP", Self::READ_ACP),
        ("WRITE_ACP", Self::WRITE_ACP),
    ];

    pub fn from_name(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find_map(|(known, permissions)| (known == name).then_some(permissions))
    }

    /// The fewest names that add up to it.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let names = Self::NAMES.into_iter().filter_map(move |(name, one)| self.contains(one).then_some(name));
        names.take(if self == Self::FULL_CONTROL { 1 } else { usize::MAX })
    }

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// It only ever adds to what keys may do by their rights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acl {
    pub everyone: Permissions,
    /// Any key of the cluster.
    pub authenticated: Permissions,
    pub owner: Permissions,
    /// On an object that another key owns.
    pub bucket_owner: Permissions,
}

impl Default for Acl {
    fn default() -> Self {
        Self { owner: Permissions::FULL_CONTROL, ..Self::EMPTY }
    }
}

impl Acl {
    pub const EMPTY: Self = {
        let none = Permissions::NONE;
        Self { everyone: none, authenticated: none, owner: none, bucket_owner: none }
    };

    pub fn canned(name: &str) -> Option<Self> {
        let private = Self::default();
        Some(match name {
            "private" => private,
            "public-read" => Self { everyone: Permissions::READ, ..private },
            "public-read-write" => Self { everyone: Permissions::READ.union(Permissions::WRITE), ..private },
            "authenticated-read" => Self { authenticated: Permissions::READ, ..private },
            "bucket-owner-read" => Self { bucket_owner: Permissions::READ, ..private },
            "bucket-owner-full-control" => Self { bucket_owner: Permissions::FULL_CONTROL, ..private },
            _ => return None,
        })
    }

    pub fn is_public(self) -> bool {
        self.everyone.union(self.authenticated) != Permissions::NONE
    }

    pub(super) fn for_public(self, is_signed: bool) -> Permissions {
        if is_signed { self.everyone.union(self.authenticated) } else { self.everyone }
    }
}

/// Who owns the objects that other keys write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ObjectOwnership {
    ObjectWriter,
    /// The bucket's owner, if the upload gives it full control.
    BucketOwnerPreferred,
    /// The bucket's owner, and no ACL counts.
    BucketOwnerEnforced,
}

impl ObjectOwnership {
    pub fn from_name(name: &str) -> Option<Self> {
        let all = [Self::ObjectWriter, Self::BucketOwnerPreferred, Self::BucketOwnerEnforced];
        all.into_iter().find(|ownership| format!("{ownership:?}") == name)
    }
}

/// An object's owner and ACL. The default, a private object of the bucket's owner, takes six bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectAccess {
    /// `None` stands for the bucket's owner.
    pub owner: Option<Account>,
    /// Whether the owner had no rights on the bucket when it wrote. Only then does owning let it read: a key that
    /// has rights is bound by them, and loses everything with them.
    pub(super) by_guest: bool,
    pub acl: Acl,
}

impl ObjectAccess {
    pub fn new(bucket: &Bucket, writer: Option<&AccessKey>, acl: Acl) -> Self {
        let is_handed_over = match bucket.sharing.ownership {
            None | Some(ObjectOwnership::ObjectWriter) => false,
            Some(ObjectOwnership::BucketOwnerPreferred) => acl.bucket_owner == Permissions::FULL_CONTROL,
            Some(ObjectOwnership::BucketOwnerEnforced) => true,
        };
        let owner = writer.filter(|key| !is_handed_over && key.uid != bucket.owner.uid);
        Self { owner: owner.map(Account::from), by_guest: owner.is_some_and(|key| !bucket.rights(key).any()), acl }
    }
}

impl Bucket {
    /// The owner of an object that was stored with `owner`.
    pub fn owner_of<'a>(&'a self, owner: Option<&'a Account>) -> &'a Account {
        owner.filter(|_| self.sharing.uses_acls()).unwrap_or(&self.owner)
    }

    /// Keeps `owner` a key that has the owner right: the same one if it can be, else the oldest.
    pub(in crate::model) fn settle_owner(&mut self, keys: &[AccessKey]) {
        let owners = keys.iter().filter(|key| self.rights(key).owner);
        let owner = owners.min_by_key(|key| (key.uid != self.owner.uid, key.created));
        self.owner = owner.map_or_else(|| Account::nobody(&self.name), Account::from);
    }
}

impl Account {
    /// Stands in for the owner of a bucket that has none. No key's id has a colon.
    pub(in crate::model) fn nobody(bucket: &str) -> Self {
        Self { id: format!("bucket:{bucket}"), name: bucket.into(), uid: KeyUid::default() }
    }
}
