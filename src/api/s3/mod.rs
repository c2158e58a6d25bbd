//! The S3 API. This file takes a request as far as its operation; `ops` has the operations themselves.

mod access;
mod acl;
mod attributes;
mod auth;
mod call;
mod caller;
mod checksums;
mod conditions;
mod cors;
mod error;
mod form;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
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
mod web;
mod write_conditions;
mod xml;

use std::sync::{Arc, OnceLock};

use axum::response::Response;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, Method, Uri};

pub use super::server::Limits;
use super::server::{self, Client, Handler, Listener, RequestBody};
use crate::env::Env;
use crate::meter::Meters;
use crate::model::{Bucket, Model};
use auth::{Integrity, Received, Verifier};
use call::{Call, RequestId};
use cors::CrossOrigin;
use error::{Code, Result};
use form::Form;
use payload::Unread;
use query::Query;
use route::Operation;
use target::Target;
use timing::Timing;
pub use web::{WebConfig, serve_websites};

/// What clients assume when they know no better.
pub const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone, Debug, Default)]
pub struct S3Config {
    /// With none, a request may be signed for any region.
    pub region: Option<String>,
    /// With `s3.example`, the host `photos.s3.example` names the bucket `photos`.
    pub root_domain: Option<String>,
    pub refuses_signature_v2: bool,
    pub limits: Limits,
}

/// Serves until `stop` completes, then gives running requests a bounded time to finish.
pub async fn serve(
    env: Env,
    model: Arc<Model>,
    meters: Arc<Meters>,
    config: S3Config,
    listener: Listener,
    stop: impl Future<Output = ()>,
) {
    let limits = config.limits.clone();
    let service = Service { env: env.clone(), model, meters, config, verifier: Verifier::default() };
    server::serve(env, service, limits, listener, stop).await;
}

struct Service {
    env: Env,
    model: Arc<Model>,
    meters: Arc<Meters>,
    config: S3Config,
    verifier: Verifier,
}

impl Handler for Service {
    async fn handle(&self, request: http::Request<RequestBody>, client: &Client) -> Response {
        let id = RequestId(self.env.random_u64());
        let (http::request::Parts { method, uri, headers, .. }, body) = request.into_parts();
        let mut timing = Timing::begin();
        let (cross_origin, bucket) = (CrossOrigin::of(&method, &headers), OnceLock::new());
        // A page must be able to read an error too, such as that of a signature which has expired.
        if cross_origin.is_some()
            && let Ok(named) = Box::pin(self.named_bucket(&uri, &headers)).await
        {
            bucket.get_or_init(|| named);
        }
        let outcome = match method {
            Method::OPTIONS => Box::pin(self.preflight(&uri, &headers)).await,
            _ => self.answer(id, client, (&method, &uri, headers), body, &bucket, &mut timing).await,
        };
        timing.end(&self.meters, &outcome);
        // The query is left out of the log: a presigned one is as good as a password.
        let path = uri.path();
        match &outcome {
            Ok(response) => tracing::debug!(%id, %method, path, status = response.status().as_u16(), "served"),
            Err(error) if error.is_ours() => tracing::warn!(%id, %method, path, %error, "failed"),
            Err(error) => tracing::debug!(%id, %method, path, %error, "refused"),
        }
        let mut response = finish(outcome, id);
        if let Some(bucket) = bucket.get().filter(|_| method != Method::OPTIONS) {
            cors::decorate(cross_origin.as_ref(), bucket, response.headers_mut());
        }
        response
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
        mut body: RequestBody,
        first_bucket: &OnceLock<Arc<Bucket>>,
        timing: &mut Timing,
    ) -> Result<Response> {
        let (path, query) = (uri.path(), Query::parse(uri.query().unwrap_or_default())?);
        let target = Target::parse(headers::host(&headers), path, self.config.root_domain.as_deref())?;
        let copies =
            headers.contains_key(headers::COPY_SOURCE) || query.get_ignoring_case(headers::COPY_SOURCE).is_some();
        let operation = route::route(method, &target, &query, copies);
        timing.operation = operation.as_ref().ok().copied();

        let received = Received { method, path, query: &query, headers: &headers };
        let (caller, integrity) = self.authenticate(received, &target, operation.as_ref().ok().copied()).await?;
        // A request that was tampered with is told so, whatever else is wrong with it.
        let operation = operation?;
        headers::hoist(&query, &mut headers)?;
        unsupported::refuse(operation, &headers)?;

        let (model, region, (caller, signed)) = (&self.model, self.config.region.as_deref(), caller.unzip());
        let is_website = false;
        let call = Call {
            model,
            region,
            client,
            id,
            caller,
            signed,
            is_website,
            operation,
            target,
            path,
            query,
            headers,
            first_bucket,
        };
        if operation == Operation::PostObject {
            let upload = async move {
                let content_type = headers::text(&call.headers, CONTENT_TYPE.as_str())?.unwrap_or_default();
                let (form, file) = Form::read(content_type, &mut body).await?;
                ops::post_object(call, self.authenticate_form(&form).await?, &form, file, body).await
            };
            return Box::pin(upload).await;
        }
        let integrity = integrity.map_or_else(|| Integrity::from_headers(&call.headers), Ok)?;
        ops::dispatch(&call, Unread { body, integrity }).await
    }

    /// By its global name, for a request whose sender is not known.
    async fn named_bucket(&self, uri: &Uri, headers: &HeaderMap) -> Result<Arc<Bucket>> {
        let target = Target::parse(headers::host(headers), uri.path(), self.config.root_domain.as_deref())?;
        if target.bucket.is_empty() {
            return Err(Code::BadRequest.because("The request names no bucket."));
        }
        Ok(self.model.catalog.bucket(&target.bucket).await?)
    }

    async fn preflight(&self, uri: &Uri, headers: &HeaderMap) -> Result<Response> {
        cors::preflight(&*self.named_bucket(uri, headers).await?, headers)
    }
}
