//! What a policy's conditions can learn about a request.

use std::borrow::Cow;

use super::Wish;
use crate::api::s3::auth::CONTENT_SHA256;
use crate::api::s3::call::Call;
use crate::api::s3::route::Operation;
use crate::api::s3::target::Target;
use crate::api::s3::{headers, tags};
use crate::model::Tags;
use crate::model::access::{Action, Fact, Facts};

pub struct Circumstances<'a> {
    pub call: &'a Call<'a>,
    pub wish: Wish<'a>,
    /// Set to ask about a listing of this prefix, in place of the request itself.
    pub prefix: Option<&'a str>,
}

impl Circumstances<'_> {
    fn tags(&self) -> Tags {
        // A write whose header is malformed is refused after this.
        self.wish.tags.cloned().unwrap_or_else(|| tags::from_headers(&self.call.headers).unwrap_or_default())
    }
}

impl Facts for Circumstances<'_> {
    fn get(&self, fact: &Fact) -> Vec<Cow<'_, str>> {
        use Action::{ListBucket, ListBucketMultipartUploads, ListBucketVersions};
        use Operation::{CompleteMultipartUpload, CopyObject, PostObject, PutObject};
        let Self { call, wish, prefix } = *self;
        let lists = matches!(wish.action, ListBucket | ListBucketVersions | ListBucketMultipartUploads);
        let value: Option<Cow<'_, str>> = match fact {
            Fact::SourceIp => Some(call.client.address().to_string().into()),
            Fact::SecureTransport => Some(call.client.tls_version().is_some().to_string().into()),
            Fact::TlsVersion => call.client.tls_version().map(Cow::from),
            Fact::Now => Some((call.model.now().0 / 1_000_000).to_string().into()),
            Fact::SignatureVersion => call.signed.map(|signed| signed.version.into()),
            Fact::AuthType => call.signed.map(|signed| signed.place.into()),
            Fact::VersionId => wish.version.map(|version| version.to_string().into()),
            Fact::CreatesObject => Some(
                matches!(call.operation, PutObject | PostObject | CopyObject | CompleteMultipartUpload)
                    .to_string()
                    .into(),
            ),
            // In one spelling, so that no other gets past a Deny.
            Fact::CopySource => headers::text(&call.headers, headers::COPY_SOURCE)
                .ok()
                .and_then(|header| Target::copy_source(header?).ok())
                .map(|(source, _)| format!("{}/{}", source.bucket, source.key).into()),
            Fact::Parameter(name) if prefix.is_some() => prefix.filter(|_| *name == "prefix").map(Cow::from),
            Fact::Parameter(name) => call.query.get(name).filter(|_| lists).map(Cow::from),
            // Presigned URLs, forms and Version 2 say so by saying nothing.
            Fact::Header(CONTENT_SHA256) if !call.headers.contains_key(CONTENT_SHA256) => {
                Some("UNSIGNED-PAYLOAD".into())
            }
            Fact::Header(name) => {
                return call
                    .headers
                    .get_all(*name)
                    .iter()
                    .map(|value| String::from_utf8_lossy(value.as_bytes()))
                    .collect();
            }
            Fact::RequestTag(name) => self.tags().remove(name).map(Cow::from),
            Fact::RequestTagKeys => return self.tags().into_keys().map(Cow::from).collect(),
            // The decision has these at hand.
            Fact::UserId | Fact::ExistingTag(_) => None,
        };
        value.into_iter().collect()
    }
}
