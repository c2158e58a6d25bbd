//! Why an operation was refused. Only after a `Fault` may it still have taken effect.

use crate::fault::Fault;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Fault(#[from] Fault),

    #[error("the bucket does not exist")]
    NoSuchBucket,
    #[error("the bucket already exists")]
    BucketExists { owned_by_caller: bool },
    #[error("the bucket is not empty")]
    BucketNotEmpty,
    #[error("a bucket name {0}")]
    InvalidBucketName(&'static str),
    #[error("{0}")]
    InvalidBucketState(&'static str),

    #[error("the bucket's public access block has {0} on")]
    PublicAccessBlocked(&'static str),
    #[error("the bucket does not allow ACLs, since its ownership is BucketOwnerEnforced")]
    AclsDisabled,
    #[error("a bucket whose ACL grants something cannot have the ownership BucketOwnerEnforced")]
    AclInUse,

    #[error("the object does not exist")]
    NoSuchKey,
    #[error("the version does not exist")]
    NoSuchVersion,
    #[error("the version is a delete marker")]
    IsDeleteMarker,
    #[error("the object does not meet the condition")]
    PreconditionFailed,
    #[error("the version is protected by object lock: {0}")]
    Locked(&'static str),
    #[error("the bucket does not have object lock enabled")]
    LockNotEnabled,
    #[error("the data is encrypted with a client's key, and the request has none")]
    KeyNeeded,
    #[error("the key is not the one that the data was encrypted with")]
    WrongKey,
    #[error("the bucket's quota of {limit} {unit} would be exceeded")]
    QuotaExceeded { limit: u64, unit: &'static str },

    #[error("the access key has expired")]
    AccessKeyExpired,
    #[error("the access key does not exist")]
    NoSuchAccessKey,
    #[error("an access key with this id already exists")]
    AccessKeyExists,

    #[error("the upload does not exist; it may have been aborted or completed")]
    NoSuchUpload,
    #[error("part {0} was not uploaded, or its ETag or checksum does not match")]
    InvalidPart(u16),
    #[error("the parts are not in ascending order")]
    InvalidPartOrder,
    #[error("part {number} has {size} bytes; every part but the last needs at least {least}")]
    EntityTooSmall { number: u16, size: u64, least: u64 },
    #[error("the upload is larger than the limit of {0} bytes")]
    EntityTooLarge(u64),
    #[error("the checksum of the completed object does not match the one that was sent")]
    BadChecksum,
    #[error("the upload took too long; use a multipart upload")]
    TooSlow,

    #[error("{0}")]
    Invalid(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
