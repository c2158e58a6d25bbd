//! The admin port: the operations as JSON over HTTP, health, metrics and the console.

mod auth;
mod calls;
mod openapi;
mod refusal;
mod transfer;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use futures_util::TryStreamExt;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use tower_service::Service;

use super::protocol::to_json;
use super::{Admin, Verdict, metrics};
use crate::api::console;
use crate::api::server::{self, Client, Handler, Limits, RequestBody};
pub use auth::{Token, Tokens};
use refusal::{Refusal, Result};

/// Operators, scrapers and probes are few, and what they may hold comes on top of what S3's clients may.
const CONNECTIONS: usize = 256;
const TRANSFER_BYTES: usize = 16 << 20;
/// For all but the console, which has its own. Whatever else a browser is led to here is inert.
const INERT: &str = "default-src 'none'; frame-ancestors 'none'; sandbox allow-downloads";

struct Shared {
    admin: Arc<Admin>,
    tokens: Tokens,
    /// Signs download tickets, which therefore end with the process.
    ticket_key: [u8; 32],
}

type Context = State<Arc<Shared>>;

/// Serves until `stop` completes. `s3_limits` lends its time-outs.
pub async fn serve(
    admin: Arc<Admin>,
    tokens: Tokens,
    s3_limits: Limits,
    listener: server::Listener,
    stop: impl Future<Output = ()>,
) {
    let env = admin.env.clone();
    let shared = Arc::new(Shared { admin, tokens, ticket_key: env.random() });
    let limits = Limits { connections: CONNECTIONS, transfer_bytes: TRANSFER_BYTES, ..s3_limits };
    server::serve(env, Port { router: router(&shared), shared }, limits, listener, stop).await;
}

fn router(shared: &Arc<Shared>) -> Router {
    let for_admins = Router::new()
        .route("/openapi.json", get(async || json(&openapi::document())))
        .route("/v1/object", get(transfer::download).put(transfer::upload))
        .route("/v1/object/ticket", post(transfer::issue_ticket))
        .route("/v1/{operation}", post(calls::call))
        .route_layer(from_fn_with_state(shared.clone(), auth::require_admin));
    let for_scrapers = Router::new()
        .route("/metrics", get(scrape))
        .route_layer(from_fn_with_state(shared.clone(), auth::require_metrics));
    // The console's files are no secret, and it has to be able to ask for the token.
    let for_browsers = console::routes()
        .route("/download", get(transfer::redeem_ticket))
        .route_layer(from_fn_with_state(shared.clone(), auth::require_open));
    Router::new()
        .route("/health", get(health))
        .merge(for_admins)
        .merge(for_scrapers)
        .merge(for_browsers)
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "this is Carport's admin port, and has no such path"))
        .method_not_allowed_fallback(async || {
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "the Allow header names the methods that this path takes")
        })
        .with_state(shared.clone())
}

async fn health(State(shared): Context) -> Result<(StatusCode, Response)> {
    let health = shared.admin.health();
    let status = if health.status == Verdict::Unavailable { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    Ok((status, json(&health)?))
}

async fn scrape(State(shared): Context) -> Result<Response> {
    Ok(([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::scrape(&shared.admin).await?).into_response())
}

fn json(value: &impl Serialize) -> Result<Response> {
    Ok(json_text(to_json(value)?))
}

fn json_text(text: String) -> Response {
    ([(CONTENT_TYPE, "application/json")], text + "\n").into_response()
}

struct Port {
    router: Router,
    shared: Arc<Shared>,
}

/// Marks the response to a request that changed something, or showed data, so that the log keeps it.
#[derive(Clone, Copy)]
struct Audited;

impl Handler for Port {
    async fn handle(&self, request: http::Request<RequestBody>, client: &Client) -> Response {
        let id = format!("{:016X}", self.shared.admin.env.random_u64());
        let (method, uri) = (request.method().clone(), request.uri().clone());
        let broken = |error| std::io::Error::other(format!("{error:?}"));
        let mut request = request.map(|body| Body::from_stream(body.map_err(broken)));
        request.extensions_mut().insert(client.clone());
        let Ok(mut response) = self.router.clone().call(request).await;

        // Queries and bodies stay out of the log, since they may hold tickets and secrets.
        let (path, status, marks) = (uri.path(), response.status().as_u16(), response.extensions());
        match marks.get::<Refusal>() {
            Some(error) if status >= 500 => tracing::warn!(%id, %method, path, status, %error, "failed"),
            Some(error) => tracing::debug!(%id, %method, path, status, %error, "refused"),
            None if marks.get::<Audited>().is_some() => tracing::info!(%id, %method, path, status, "served"),
            None => tracing::debug!(%id, %method, path, status, "served"),
        }
        let headers = response.headers_mut();
        headers.extend(HeaderValue::try_from(id).map(|id| (http::HeaderName::from_static("x-request-id"), id)));
        headers.entry(CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(INERT));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }

    fn overloaded(&self) -> Response {
        Refusal::from(server::Overloaded).into_response()
    }
}
