//! Which operation a request asks for.
//!
//! Routing fails closed: a request that changes anything may carry only the parameters of its operation, so that a
//! subresource we have never heard of cannot overwrite or delete the resource itself.

use http::Method;

use super::auth::v2;
use super::error::{Code, Result, S3Error, not_implemented};
use super::query::Query;
use super::target::Target;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    ListBuckets,
    CreateBucket,
    DeleteBucket,
    HeadBucket,
    GetBucketLocation,
    GetBucketTagging,
    GetBucketVersioning,
    ListObjects,
    ListObjectsV2,
    ListMultipartUploads,
    DeleteObjects,
    GetObject,
    HeadObject,
    GetObjectTagging,
    PutObject,
    CopyObject,
    DeleteObject,
    CreateMultipartUpload,
    UploadPart,
    UploadPartCopy,
    CompleteMultipartUpload,
    AbortMultipartUpload,
    ListParts,
    GetBucketLifecycle,
    GetObjectLockConfiguration,
    ListObjectVersions,
    GetObjectAttributes,
    GetObjectRetention,
    GetObjectLegalHold,
    PutBucketTagging,
    DeleteBucketTagging,
    PutBucketVersioning,
    PutBucketLifecycle,
    DeleteBucketLifecycle,
    PutObjectLockConfiguration,
    PutObjectTagging,
    DeleteObjectTagging,
    PutObjectRetention,
    PutObjectLegalHold,
    GetBucketAcl,
    PutBucketAcl,
    GetBucketCors,
    PutBucketCors,
    DeleteBucketCors,
    GetBucketOwnershipControls,
    PutBucketOwnershipControls,
    DeleteBucketOwnershipControls,
    GetBucketPolicy,
    PutBucketPolicy,
    DeleteBucketPolicy,
    GetBucketPolicyStatus,
    GetPublicAccessBlock,
    PutPublicAccessBlock,
    DeletePublicAccessBlock,
    GetBucketWebsite,
    PutBucketWebsite,
    DeleteBucketWebsite,
    GetObjectAcl,
    PutObjectAcl,
    PostObject,
}

/// Every parameter that selects an operation in S3, whether or not we have it.
#[rustfmt::skip]
pub const SUBRESOURCES: &[&str] = &[
    "abac", "accelerate", "acl", "analytics", "annotation", "attributes", "cors", "delete", "encryption",
    "intelligent-tiering", "inventory", "legal-hold", "lifecycle", "location", "logging", "metadataConfiguration",
    "metadataInventoryTable", "metadataJournalTable", "metadataTable", "metrics", "notification", "object-lock",
    "ownershipControls", "policy", "policyStatus", "publicAccessBlock", "renameObject", "replication", "requestPayment",
    "restore", "retention", "select", "session", "tagging", "torrent", "uploadId", "uploads", "versioning", "versions",
    "website",
];

#[rustfmt::skip]
const LISTING_PARAMETERS: &[&str] = &[
    "continuation-token", "delimiter", "encoding-type", "fetch-owner", "list-type", "marker", "max-keys", "prefix",
    "start-after",
];

/// `copies` tells whether the request has an `x-amz-copy-source`.
pub fn route(method: &Method, target: &Target<'_>, query: &Query<'_>, copies: bool) -> Result<Operation> {
    use Operation::*;

    let mut subresources = query.iter().map(|(name, _)| name).filter(|name| SUBRESOURCES.contains(name));
    let subresource = subresources.next().unwrap_or_default();
    if let Some(other) = subresources.find(|other| *other != subresource) {
        return Err(Code::InvalidArgument.because(format!("The parameters {subresource} and {other} conflict.")));
    }
    let operation = match (method.as_str(), subresource) {
        ("GET", "") if target.bucket.is_empty() => ListBuckets,
        _ if target.bucket.is_empty() => return Err(Code::MethodNotAllowed.with("Method", method)),
        request if target.key.is_empty() => match request {
            ("PUT", "") => CreateBucket,
            ("DELETE", "") => DeleteBucket,
            ("HEAD", "") => HeadBucket,
            ("GET", "") if query.get("list-type") == Some("2") => ListObjectsV2,
            ("GET", "") => ListObjects,
            ("GET", "location") => GetBucketLocation,
            ("GET", "tagging") => GetBucketTagging,
            ("GET", "versioning") => GetBucketVersioning,
            ("PUT", "tagging") => PutBucketTagging,
            ("DELETE", "tagging") => DeleteBucketTagging,
            ("PUT", "versioning") => PutBucketVersioning,
            ("GET", "versions") => ListObjectVersions,
            ("GET", "lifecycle") => GetBucketLifecycle,
            ("PUT", "lifecycle") => PutBucketLifecycle,
            ("DELETE", "lifecycle") => DeleteBucketLifecycle,
            ("GET", "object-lock") => GetObjectLockConfiguration,
            ("PUT", "object-lock") => PutObjectLockConfiguration,
            ("GET", "uploads") => ListMultipartUploads,
            ("POST", "delete") => DeleteObjects,
            ("POST", "") => PostObject,
            ("GET", "acl") => GetBucketAcl,
            ("PUT", "acl") => PutBucketAcl,
            ("GET", "cors") => GetBucketCors,
            ("PUT", "cors") => PutBucketCors,
            ("DELETE", "cors") => DeleteBucketCors,
            ("GET", "ownershipControls") => GetBucketOwnershipControls,
            ("PUT", "ownershipControls") => PutBucketOwnershipControls,
            ("DELETE", "ownershipControls") => DeleteBucketOwnershipControls,
            ("GET", "policy") => GetBucketPolicy,
            ("PUT", "policy") => PutBucketPolicy,
            ("DELETE", "policy") => DeleteBucketPolicy,
            ("GET", "policyStatus") => GetBucketPolicyStatus,
            ("GET", "publicAccessBlock") => GetPublicAccessBlock,
            ("PUT", "publicAccessBlock") => PutPublicAccessBlock,
            ("DELETE", "publicAccessBlock") => DeletePublicAccessBlock,
            ("GET", "website") => GetBucketWebsite,
            ("PUT", "website") => PutBucketWebsite,
            ("DELETE", "website") => DeleteBucketWebsite,
            _ => return Err(unknown(method, subresource)),
        },
        ("GET", "") => GetObject,
        ("HEAD", "") => HeadObject,
        ("GET", "tagging") => GetObjectTagging,
        ("PUT", "tagging") => PutObjectTagging,
        ("DELETE", "tagging") => DeleteObjectTagging,
        ("GET", "acl") => GetObjectAcl,
        ("PUT", "acl") => PutObjectAcl,
        ("GET", "attributes") => GetObjectAttributes,
        ("GET", "retention") => GetObjectRetention,
        ("PUT", "retention") => PutObjectRetention,
        ("GET", "legal-hold") => GetObjectLegalHold,
        ("PUT", "legal-hold") => PutObjectLegalHold,
        ("PUT", "") if copies => CopyObject,
        ("PUT", "") => PutObject,
        ("DELETE", "") => DeleteObject,
        ("POST", "uploads") => CreateMultipartUpload,
        ("PUT", "uploadId") if copies => UploadPartCopy,
        ("PUT", "uploadId") => UploadPart,
        ("POST", "uploadId") => CompleteMultipartUpload,
        ("DELETE", "uploadId") => AbortMultipartUpload,
        ("GET", "uploadId") => ListParts,
        _ => return Err(unknown(method, subresource)),
    };
    let is_signature = |name| v2::PARAMETERS.contains(&name) && query.has("AWSAccessKeyId");
    match query
        .iter()
        .find(|&(name, value)| name != subresource && !operation.takes(name, value) && !is_signature(name))
    {
        Some(("partNumber", _)) => Err(Code::InvalidArgument.because("A partNumber needs an uploadId and a key.")),
        Some((name, _)) => Err(not_implemented(format!("The parameter {name} of {operation:?}"))),
        None => Ok(operation),
    }
}

fn unknown(method: &Method, subresource: &str) -> S3Error {
    match (method.as_str(), subresource) {
        ("GET" | "HEAD" | "PUT" | "POST" | "DELETE", name) if !name.is_empty() => {
            not_implemented(format!("{method} ?{name}"))
        }
        _ => Code::MethodNotAllowed.with("Method", method),
    }
}

impl Operation {
    pub fn is_read(self) -> bool {
        use Operation::*;
        matches!(
            self,
            ListBuckets | ListObjects | ListObjectsV2 | ListObjectVersions | ListMultipartUploads | ListParts
        ) || matches!(self, GetObject | HeadObject | GetObjectAttributes | GetObjectAcl | GetObjectTagging)
            || matches!(self, GetObjectRetention | GetObjectLegalHold | GetObjectLockConfiguration)
            || matches!(self, HeadBucket | GetBucketLocation | GetBucketTagging | GetBucketVersioning)
            || matches!(self, GetBucketLifecycle | GetBucketAcl | GetBucketCors | GetBucketOwnershipControls)
            || matches!(self, GetBucketPolicy | GetBucketPolicyStatus | GetPublicAccessBlock | GetBucketWebsite)
    }

    /// Whether its headers give a new object its ACL, tags and lock.
    pub fn sets_attributes(self) -> bool {
        use Operation::*;
        matches!(self, PutObject | PostObject | CopyObject | CreateMultipartUpload)
    }

    fn takes(self, name: &str, value: &str) -> bool {
        use Operation::*;
        match (self, name) {
            // Signatures, headers moved into the query, and what S3 leaves to clients for their logs.
            _ if name.starts_with("x-") || name.starts_with("X-") => true,
            (UploadPart | UploadPartCopy, "partNumber") | (DeleteObject | PutObjectAcl, "versionId") => true,
            (PutObjectTagging | DeleteObjectTagging | PutObjectRetention | PutObjectLegalHold, "versionId") => true,
            // A bare name on a bucket looks like a subresource, and a listing would be the wrong answer to it.
            (ListObjects | ListObjectsV2, _) => !value.is_empty() || LISTING_PARAMETERS.contains(&name),
            // Reads ignore the rest, such as what a web page adds to get past a cache.
            _ => self.is_read(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routed(method: &str, uri: &str) -> std::result::Result<Operation, Code> {
        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        let (target, query) = (Target::parse("", path, None).unwrap(), Query::parse(query).unwrap());
        route(&method.parse().unwrap(), &target, &query, false).map_err(|error| error.code())
    }

    #[test]
    fn no_subresource_falls_through_to_a_write_or_a_delete() {
        for name in SUBRESOURCES.iter().chain(&["invented", "invented=1", "ACL", "partNumber=1"]) {
            for (method, path) in [("PUT", "/b"), ("PUT", "/b/k"), ("DELETE", "/b"), ("DELETE", "/b/k")] {
                let routed = routed(method, &format!("{path}?{name}"));
                let plain =
                    [Operation::CreateBucket, Operation::DeleteBucket, Operation::PutObject, Operation::DeleteObject];
                assert!(!routed.is_ok_and(|operation| plain.contains(&operation)), "{method} {path}?{name}");
            }
        }
    }

    #[test]
    fn harmless_parameters_are_ignored() {
        assert_eq!(routed("PUT", "/b/k?x-id=PutObject&X-Amz-Expires=1"), Ok(Operation::PutObject));
        assert_eq!(routed("GET", "/b/k?1234"), Ok(Operation::GetObject));
        assert_eq!(routed("GET", "/b/?prefix=&list-type=2&metadata=true"), Ok(Operation::ListObjectsV2));
    }

    #[test]
    fn what_we_lack_differs_from_what_s3_lacks() {
        assert_eq!(routed("GET", "/b?replication"), Err(Code::NotImplemented));
        assert_eq!(routed("GET", "/b?invented"), Err(Code::NotImplemented));
        assert_eq!(routed("PATCH", "/b/k"), Err(Code::MethodNotAllowed));
        assert_eq!(routed("DELETE", "/"), Err(Code::MethodNotAllowed));
        assert_eq!(routed("DELETE", "/b/k?uploadId=1&tagging"), Err(Code::InvalidArgument));
    }
}
