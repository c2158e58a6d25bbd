//! What can be asked for, and what each of those needs.

use super::Permissions;
use crate::model::Rights;

/// Which of a key's rights on a bucket suffice.
#[derive(Clone, Copy)]
pub(super) enum Need {
    /// Clients ask for these before they read or write.
    Any,
    Read,
    Write,
    Owner,
    ReadOrWrite,
    ReadOrOwner,
    /// With the write right alone, a key could publish an object and then read it.
    ReadAndWriteOrOwner,
}

impl Need {
    pub fn is_met_by(self, rights: Rights) -> bool {
        let Rights { read, write, owner } = rights;
        match self {
            Need::Any => rights.any(),
            Need::Read => read,
            Need::Write => write,
            Need::Owner => owner,
            Need::ReadOrWrite => read || write,
            Need::ReadOrOwner => read || owner,
            Need::ReadAndWriteOrOwner => (read && write) || owner,
        }
    }
}

/// Which ACL can allow an action, and by which permission.
#[derive(Clone, Copy)]
pub(super) enum ByAcl {
    Never,
    OfBucket(Permissions),
    OfObject(Permissions),
}

macro_rules! actions {
    ($($(#[$note:meta])* $action:ident $(as $name:ident)?: $need:ident $(, $acl:ident $permission:ident)?;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Action {
            $($(#[$note])* $action,)*
        }

        impl Action {
            pub(super) const ALL: &[Action] = &[$(Action::$action,)*];

            /// As a policy spells it, after `s3:`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Action::$action => [$(stringify!($name),)? stringify!($action)][0],)*
                }
            }

            pub(super) fn need(self) -> Need {
                match self {
                    $(Action::$action => Need::$need,)*
                }
            }

            pub(super) fn by_acl(self) -> ByAcl {
                match self {
                    $(Action::$action => [$(ByAcl::$acl(Permissions::$permission),)? ByAcl::Never][0],)*
                }
            }
        }
    };
}

actions! {
    ListAllMyBuckets: Any;
    CreateBucket: Owner;
    DeleteBucket: Owner;
    HeadBucket as ListBucket: Any, OfBucket READ;
    ListBucket: Read, OfBucket READ;
    ListBucketVersions: Read, OfBucket READ;
    ListBucketMultipartUploads: Read, OfBucket READ;
    GetBucketLocation: Any;
    GetBucketTagging: Any;
    PutBucketTagging: Owner;
    GetBucketVersioning: Any;
    PutBucketVersioning: Owner;
    GetBucketObjectLockConfiguration: Any;
    PutBucketObjectLockConfiguration: Owner;
    GetLifecycleConfiguration: Any;
    PutLifecycleConfiguration: Owner;
    GetBucketAcl: Any, OfBucket READ_ACP;
    PutBucketAcl: Owner, OfBucket WRITE_ACP;
    GetBucketPolicy: Owner;
    PutBucketPolicy: Owner;
    DeleteBucketPolicy: Owner;
    GetBucketPolicyStatus: Owner;
    GetBucketPublicAccessBlock: Owner;
    PutBucketPublicAccessBlock: Owner;
    GetBucketOwnershipControls: Owner;
    PutBucketOwnershipControls: Owner;
    GetBucketCors as GetBucketCORS: Any;
    PutBucketCors as PutBucketCORS: Owner;
    GetBucketWebsite: Owner;
    PutBucketWebsite: Owner;
    DeleteBucketWebsite: Owner;

    GetObject: Read, OfObject READ;
    GetObjectVersion: Read, OfObject READ;
    /// A read through the website port.
    VisitWebsite as GetObject: Read;
    PutObject: Write, OfBucket WRITE;
    DeleteObject: Write, OfBucket WRITE;
    DeleteObjectVersion: Write;
    AbortMultipartUpload: Write, OfBucket WRITE;
    /// A writer needs it to resume an upload.
    ListMultipartUploadParts: ReadOrWrite, OfBucket WRITE;
    GetObjectAcl: ReadOrOwner, OfObject READ_ACP;
    GetObjectVersionAcl: ReadOrOwner, OfObject READ_ACP;
    PutObjectAcl: ReadAndWriteOrOwner, OfObject WRITE_ACP;
    PutObjectVersionAcl: ReadAndWriteOrOwner, OfObject WRITE_ACP;
    /// An ACL that comes with the upload.
    PutNewObjectAcl as PutObjectAcl: Write, OfBucket WRITE;
    GetObjectTagging: Read;
    GetObjectVersionTagging: Read;
    PutObjectTagging: Write;
    PutObjectVersionTagging: Write;
    /// Tags that come with the upload.
    PutNewObjectTagging as PutObjectTagging: Write, OfBucket WRITE;
    DeleteObjectTagging: Write;
    DeleteObjectVersionTagging: Write;
    GetObjectRetention: Read;
    PutObjectRetention: Write;
    GetObjectLegalHold: Read;
    PutObjectLegalHold: Write;
    // A stolen key that can only write must not be able to undo a lock.
    LiftLegalHold as PutObjectLegalHold: Owner;
    BypassGovernanceRetention: Owner;
}

/// AWS's other actions on buckets and objects. A policy may name them, though no request here ever is one.
#[rustfmt::skip]
pub(super) const ELSEWHERE: &[&str] = &[
    "GetAccelerateConfiguration", "GetAnalyticsConfiguration", "GetBucketLogging", "GetBucketNotification",
    "GetBucketRequestPayment", "GetEncryptionConfiguration", "GetIntelligentTieringConfiguration",
    "GetInventoryConfiguration", "GetMetricsConfiguration", "GetObjectAttributes", "GetObjectTorrent",
    "GetObjectVersionAttributes", "GetObjectVersionForReplication", "GetObjectVersionTorrent",
    "GetReplicationConfiguration", "ObjectOwnerOverrideToBucketOwner", "PutAccelerateConfiguration",
    "PutAnalyticsConfiguration", "PutBucketLogging", "PutBucketNotification", "PutBucketRequestPayment",
    "PutEncryptionConfiguration", "PutIntelligentTieringConfiguration", "PutInventoryConfiguration",
    "PutMetricsConfiguration", "PutReplicationConfiguration", "ReplicateDelete", "ReplicateObject", "ReplicateTags",
    "RestoreObject",
];

impl Action {
    /// What it becomes when the request names a version.
    pub fn on_version(self) -> Self {
        use Action::*;
        match self {
            GetObject => GetObjectVersion,
            DeleteObject => DeleteObjectVersion,
            GetObjectAcl => GetObjectVersionAcl,
            PutObjectAcl => PutObjectVersionAcl,
            GetObjectTagging => GetObjectVersionTagging,
            PutObjectTagging => PutObjectVersionTagging,
            DeleteObjectTagging => DeleteObjectVersionTagging,
            other => other,
        }
    }

    /// The action whose form on a version this is.
    pub(super) fn without_version(self) -> Option<Self> {
        Self::ALL.iter().copied().find(|&plain| plain != self && plain.on_version() == self)
    }

    /// Whether a policy sees the tags of the object that is there. As on AWS, a write or a delete does not.
    pub(super) fn sees_tags(self) -> bool {
        use Action::*;
        matches!(self.by_acl(), ByAcl::OfObject(_))
            || matches!(self, VisitWebsite | GetObjectTagging | PutObjectTagging | DeleteObjectTagging)
            || matches!(self, GetObjectVersionTagging | PutObjectVersionTagging | DeleteObjectVersionTagging)
            || matches!(self, GetObjectRetention | PutObjectRetention | GetObjectLegalHold | PutObjectLegalHold)
            || self == LiftLegalHold
    }
}
