//! The S3 API. This file takes a request as far as its operation; `ops` has the operations themselves.

mod access;
mod attributes;
mod auth;
mod call;
mod checksums;
mod conditions;
mod error;
mod headers;
mod keep_alive;
mod ops;
mod payload;
pub mod presign;
mod query;
mod range;
mod retention;
mod route;
mod sse;
mod tags;
mod target;
mod timing;
mod unsupported;
mod write_conditions;
mod xml;

use std::sync::Arc;

use axum::response::Response;
use http::header::HOST;
use http::{HeaderMap, HeaderName, Method, Uri};
use tokio::net::TcpListener;

pub use super::server::Limits;
use super::server::{self, Client, Handler, RequestBody};
use crate::env::Env;
use crate::meter::Meters;
use crate::model::Model;
use auth::{Claim, Protection, Received, Verifier};
use call::{Call, RequestId};
use error::{Code, Result};
use payload::Unread;
use query::Query;
use route::Operation;
use target::Target;
use timing::Timing;

/// What clients assume when they know no better.
pub const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone, Debug, Default)]
pub struct S3Config {
    /// With none, a request may be signed for any region.
    pub region: Option<String>,
    /// With `s3.example`, the host `photos.s3.example` names the bucket `photos`.
    pub root_domain: Option<String>,
    pub limits: Limits,
}

/// Serves until `stop` completes, then gives running requests a bounded time to finish.
pub async fn serve(
    env: Env,
    model: Arc<Model>,
    meters: Arc<Meters>,
    config: S3Config,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) {
    let S3Config { region, root_domain, limits } = config;
    let service = Service { env: env.clone(), model, meters, region, root_domain, verifier: Verifier::default() };
    server::serve(env, service, limits, listener, stop).await;
}

struct Service {
    env: Env,
    model: Arc<Model>,
    meters: Arc<Meters>,
    region: Option<String>,
    root_domain: Option<String>,
    verifier: Verifier,
}

impl Handler for Service {
    async fn handle(&self, request: http::Request<RequestBody>, client: &Client) -> Response {
        let id = RequestId(self.env.random_u64());
        let (http::request::Parts { method, uri, headers, .. }, body) = request.into_parts();
        let mut timing = Timing::begin();
        let outcome = self.answer(id, client, (&method, &uri, headers), body, &mut timing).await;
        timing.end(&self.meters, &outcome);
        // The query is left out of the log: a presigned one is as good as a password.
        let path = uri.path();
        match &outcome {
            Ok(response) => tracing::debug!(%id, %method, path, status = response.status().as_u16(), "served"),
            Err(error) if error.is_ours() => tracing::warn!(%id, %method, path, %error, "failed"),
            Err(error) => tracing::debug!(%id, %method, path, %error, "refused"),
        }
        finish(outcome, id)
    }

    fn overloaded(&self) -> Response {
        let refusal = Err(Code::SlowDown.because("The server has too many connections."));
        Timing::begin().end(&self.meters, &refusal);
        finish(refusal, RequestId(self.env.random_u64()))
    }
}

fn finish(outcome: Result<Response>, id: RequestId) -> Response {
    let mut response = outcome.unwrap_or_else(|error| error.into_response(id));
    headers::set(response.headers_mut(), const { HeaderName::from_static("x-amz-request-id") }, id);
    response
}

impl Service {
    async fn answer(
        &self,
        id: RequestId,
        client: &Client,
        (method, uri, mut headers): (&Method, &Uri, HeaderMap),
        body: RequestBody,
        timing: &mut Timing,
    ) -> Result<Response> {
        let (path, query) = (uri.path(), Query::parse(uri.query().unwrap_or_default())?);
        let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        let target = Target::parse(host, path, self.root_domain.as_deref())?;
        let copies =
            headers.contains_key(headers::COPY_SOURCE) || query.get_ignoring_case(headers::COPY_SOURCE).is_some();
        let operation = route::route(method, &target, &query, copies);
        timing.operation = operation.as_ref().ok().copied();

        let (caller, protection) = match Claim::parse(&headers, &query)? {
            Some(claim) => {
                self.check_scope(&claim, operation.as_ref().ok().copied())?;
                let received = Received { method, path, query: &query, headers: &headers };
                let (key, protection) =
                    access::authenticate(&self.model.catalog, &self.verifier, received, &claim).await?;
                (Some(key), protection)
            }
            None => (None, Protection::Unsigned),
        };
        // A request that was tampered with is told so, whatever else is wrong with it.
        let operation = operation?;
        headers::hoist(&query, &mut headers)?;
        unsupported::refuse(operation, &headers)?;

        let (model, region) = (&self.model, self.region.as_deref());
        let call = Call { model, region, client, id, caller, operation, target, path, query, headers };
        ops::dispatch(&call, Unread { body, protection }).await
    }

    fn check_scope(&self, claim: &Claim<'_>, operation: Option<Operation>) -> Result<()> {
        claim.check_time(self.env.now())?;
        match &self.region {
            // This is how a client finds out the region.
            Some(_) if operation == Some(Operation::GetBucketLocation) && claim.region == DEFAULT_REGION => Ok(()),
            Some(region) => claim.check_region(region),
            None => Ok(()),
        }
    }
}
