//! All that a bucket's owner has said about who else may use it, and the rules that tie those settings together.

use serde::{Deserialize, Serialize};

use super::{Acl, ObjectOwnership, Policy};
use crate::model::{CorsRule, Error, Result, Website};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicAccessBlock {
    pub block_public_acls: bool,
    pub ignore_public_acls: bool,
    pub block_public_policy: bool,
    pub restrict_public_buckets: bool,
}

/// The default shares nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    pub acl: Acl,
    pub policy: Option<Policy>,
    pub block: Option<PublicAccessBlock>,
    pub ownership: Option<ObjectOwnership>,
    pub cors: Vec<CorsRule>,
    pub website: Option<Website>,
}

impl Sharing {
    pub fn uses_acls(&self) -> bool {
        self.ownership != Some(ObjectOwnership::BucketOwnerEnforced)
    }

    pub(super) fn blocks(&self) -> PublicAccessBlock {
        self.block.unwrap_or_default()
    }

    /// Whether its ACL or its policy is one that lets strangers in.
    pub fn is_public(&self) -> bool {
        self.acl.is_public() || self.policy.as_ref().is_some_and(Policy::is_public)
    }

    /// Whether the bucket, or an object in it, may be given this ACL.
    pub fn check_acl(&self, acl: Acl) -> Result<()> {
        if !self.uses_acls() {
            return Err(Error::AclsDisabled);
        }
        if acl.is_public() && self.blocks().block_public_acls {
            return Err(Error::PublicAccessBlocked("BlockPublicAcls"));
        }
        Ok(())
    }

    pub fn set_acl(&mut self, acl: Acl) -> Result<()> {
        self.check_acl(acl).map(|()| self.acl = acl)
    }

    pub fn set_policy(&mut self, policy: Policy) -> Result<()> {
        if policy.is_public() && self.blocks().block_public_policy {
            return Err(Error::PublicAccessBlocked("BlockPublicPolicy"));
        }
        self.policy = Some(policy);
        Ok(())
    }

    pub fn set_ownership(&mut self, ownership: ObjectOwnership) -> Result<()> {
        if ownership == ObjectOwnership::BucketOwnerEnforced && self.acl.is_public() {
            return Err(Error::AclInUse);
        }
        self.ownership = Some(ownership);
        Ok(())
    }
}
