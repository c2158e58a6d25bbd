//! A request whose sender and operation are known.

use std::sync::{Arc, OnceLock};

use http::HeaderMap;

use super::caller::Signed;
use super::headers;
use super::query::Query;
use super::route::Operation;
use super::target::Target;
use crate::api::server::Client;
use crate::model::{AccessKey, Bucket, Model};

pub struct Call<'a> {
    pub model: &'a Arc<Model>,
    pub region: Option<&'a str>,
    pub client: &'a Client,
    pub id: RequestId,
    /// `None` for an anonymous request.
    pub caller: Option<Arc<AccessKey>>,
    pub signed: Option<Signed>,
    /// Whether it came to the website port.
    pub is_website: bool,
    pub operation: Operation,
    pub target: Target<'a>,
    /// As it was sent.
    pub path: &'a str,
    pub query: Query<'a>,
    /// With those that came in the query.
    pub headers: HeaderMap,
    /// The request's own bucket, once it has been looked up. Its CORS rules apply to the answer.
    pub first_bucket: &'a OnceLock<Arc<Bucket>>,
}

impl Call<'_> {
    /// What the client asked for, without the query.
    pub fn url(&self) -> String {
        format!("{}://{}{}", headers::scheme(self.client, &self.headers), headers::host(&self.headers), self.path)
    }
}

/// Ties what a client saw to a line in the log.
#[derive(Clone, Copy)]
pub struct RequestId(pub u64);

impl std::fmt::Display for RequestId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016X}", self.0)
    }
}
