//! A request whose sender and operation are known.

use std::sync::Arc;

use http::HeaderMap;

use super::query::Query;
use super::route::Operation;
use super::target::Target;
use crate::api::server::Client;
use crate::model::{AccessKey, Model};

pub struct Call<'a> {
    pub model: &'a Arc<Model>,
    pub region: Option<&'a str>,
    pub client: &'a Client,
    pub id: RequestId,
    /// `None` for an anonymous request.
    pub caller: Option<Arc<AccessKey>>,
    pub operation: Operation,
    pub target: Target<'a>,
    /// As it was sent.
    pub path: &'a str,
    pub query: Query<'a>,
    /// With those that came in the query.
    pub headers: HeaderMap,
}

/// Ties what a client saw to a line in the log.
#[derive(Clone, Copy)]
pub struct RequestId(pub u64);

impl std::fmt::Display for RequestId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016X}", self.0)
    }
}
