//! The website port. It serves the buckets whose owners made them websites, to anyone, and only for reading.

use std::sync::Arc;

use axum::response::Response;
use http::header::*;
use http::{Method, StatusCode};
use percent_encoding::utf8_percent_encode;

use super::call::{Call, RequestId};
use super::cors::{self, CrossOrigin};
use super::error::{Code, Result, S3Error};
use super::query::{PATH, Query, decode};
use super::route::Operation;
use super::target::{Target, bucket_in_host, check_key};
use super::timing::Timing;
use super::{headers, ops};
use crate::api::server::{self, Client, Handler, Limits, Listener, RequestBody};
use crate::env::Env;
use crate::meter::Meters;
use crate::model::{self, Bucket, Model, Pages, Redirect, Website};

#[derive(Clone, Debug, Default)]
pub struct WebConfig {
    /// With `web.example`, the host `docs.web.example` names the bucket `docs`. Any other host is a bucket's name.
    pub root_domain: Option<String>,
    pub limits: Limits,
}

/// Serves until `stop` completes, then gives running requests a bounded time to finish.
pub async fn serve_websites(
    env: Env,
    model: Arc<Model>,
    meters: Arc<Meters>,
    WebConfig { root_domain, limits }: WebConfig,
    listener: Listener,
    stop: impl Future<Output = ()>,
) {
    server::serve(env.clone(), Websites { env, model, meters, root_domain }, limits, listener, stop).await;
}

struct Websites {
    env: Env,
    model: Arc<Model>,
    meters: Arc<Meters>,
    root_domain: Option<String>,
}

/// A request to a bucket that is a website.
struct Visit<'a> {
    sites: &'a Websites,
    client: &'a Client,
    id: RequestId,
    request: &'a http::request::Parts,
    host: &'a str,
    /// The name that the host gave it.
    bucket: &'a str,
}

impl Handler for Websites {
    async fn handle(&self, request: http::Request<RequestBody>, client: &Client) -> Response {
        let (id, request) = (RequestId(self.env.random_u64()), &request.into_parts().0);
        let (timing, host) = (Timing::begin(), headers::host(&request.headers));
        let under_root = self.root_domain.as_deref().and_then(|root| bucket_in_host(host, root));
        let name = under_root.or(host.split(':').next()).unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
        let visit = Visit { sites: self, client, id, request, host, bucket: &name };
        let mut response = visit.answer().await.unwrap_or_else(|error| visit.failed(error));
        timing.end_visit(&self.meters, response.status());
        headers::set(response.headers_mut(), "x-amz-request-id", id);
        tracing::debug!(%id, host, path = request.uri.path(), status = response.status().as_u16(), "served");
        response
    }

    fn overloaded(&self) -> Response {
        Timing::begin().end_visit(&self.meters, StatusCode::SERVICE_UNAVAILABLE);
        error_page(&Code::SlowDown.into())
    }
}

impl Visit<'_> {
    async fn answer(&self) -> Result<Response> {
        let (bucket, website) = self.site().await?;
        let http::request::Parts { method, headers, .. } = self.request;
        let outcome = match *method {
            Method::OPTIONS => return cors::preflight(&bucket, headers),
            Method::GET | Method::HEAD => self.browse(&website).await,
            _ => Err(S3Error::from(Code::MethodNotAllowed).header("allow", "GET, HEAD, OPTIONS")),
        };
        let mut response = outcome.unwrap_or_else(|error| self.failed(error));
        cors::decorate(CrossOrigin::of(method, headers).as_ref(), &bucket, response.headers_mut());
        Ok(response)
    }

    fn failed(&self, error: S3Error) -> Response {
        if error.is_ours() {
            tracing::warn!(id = %self.id, host = self.host, path = self.request.uri.path(), %error, "failed");
        }
        error_page(&error)
    }

    /// A bucket that is no website looks like one that does not exist.
    async fn site(&self) -> Result<(Arc<Bucket>, Website)> {
        let found = self.sites.model.catalog.bucket(self.bucket).await;
        match found.map(|bucket| bucket.sharing.website.clone().map(|website| (bucket, website))) {
            Ok(Some(site)) => Ok(site),
            Ok(None) | Err(model::Error::NoSuchBucket) => Err(Code::NoSuchWebsiteConfiguration.into()),
            Err(other) => Err(other.into()),
        }
    }

    async fn browse(&self, website: &Website) -> Result<Response> {
        let key = decode(self.request.uri.path().strip_prefix('/').ok_or(Code::InvalidURI)?)?;
        check_key(&key)?;
        let pages = match website {
            Website::Moved(redirect) => return Ok(self.redirect(redirect, &key)),
            Website::Pages(pages) => pages,
        };
        if let Some((redirect, key)) = pages.route(&key, None) {
            return Ok(self.redirect(redirect, &key));
        }
        let error = match self.page(pages, &key).await {
            Err(error) => error,
            page => return page,
        };
        if let Some((redirect, key)) = pages.route(&key, Some(error.status().as_u16())) {
            return Ok(self.redirect(redirect, &key));
        }
        let has_page = matches!(error.status(), StatusCode::NOT_FOUND | StatusCode::FORBIDDEN);
        let Some(document) = pages.error.as_ref().filter(|_| has_page) else { return Err(error) };
        let Ok(mut page) = self.fetch(self.operation(), document, &[]).await else { return Err(error) };
        *page.status_mut() = error.status();
        Ok(page)
    }

    async fn page(&self, pages: &Pages, key: &str) -> Result<Response> {
        let is_folder = key.is_empty() || key.ends_with('/');
        let name = if is_folder { format!("{key}{}", pages.index) } else { key.to_owned() };
        let heeded = [RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE];
        match self.fetch(self.operation(), &name, &heeded).await {
            Ok(page) => Ok(match page.headers().get(headers::REDIRECT_LOCATION) {
                Some(location) => moved(StatusCode::MOVED_PERMANENTLY, location.as_bytes()),
                None => page,
            }),
            // The links in a folder's index are relative to a path with a slash.
            Err(error) if error.code() == Code::NoSuchKey && !is_folder => {
                let index = self.fetch(Operation::HeadObject, &format!("{key}/{}", pages.index), &[]).await;
                index.map_err(|other| if other.status().is_server_error() { other } else { error })?;
                Ok(self.redirect(&Redirect { status: Some(302), ..Redirect::default() }, &format!("{key}/")))
            }
            failed => failed,
        }
    }

    fn operation(&self) -> Operation {
        if self.request.method == Method::HEAD { Operation::HeadObject } else { Operation::GetObject }
    }

    /// Reads an object as S3 does. Of the visitor's headers it passes only `heeded`, and those that a policy may test.
    async fn fetch(&self, operation: Operation, key: &str, heeded: &[HeaderName]) -> Result<Response> {
        let is_passed = |name: &HeaderName| heeded.contains(name) || name == REFERER || name == USER_AGENT;
        let passed = self.request.headers.iter().filter(|(name, _)| is_passed(name));
        let call = Call {
            model: &self.sites.model,
            region: None,
            client: self.client,
            id: self.id,
            caller: None,
            signed: None,
            is_website: true,
            operation,
            target: Target { bucket: self.bucket.into(), key: key.into() },
            path: self.request.uri.path(),
            first_bucket: &Default::default(),
            query: Query::default(),
            headers: passed.map(|(name, value)| (name.clone(), value.clone())).collect(),
        };
        ops::get_object(&call).await
    }

    fn redirect(&self, redirect: &Redirect, key: &str) -> Response {
        let path = utf8_percent_encode(key, PATH).to_string();
        let mut location = match (&redirect.protocol, &redirect.host) {
            // Two slashes at the start would name another host.
            (None, None) => path.strip_prefix('/').map_or_else(|| format!("/{path}"), |rest| format!("/%2F{rest}")),
            (protocol, host) => {
                let protocol = protocol.as_deref().unwrap_or(headers::scheme(self.client, &self.request.headers));
                format!("{protocol}://{}/{path}", host.as_deref().unwrap_or(self.host))
            }
        };
        if let Some(query) = self.request.uri.query() {
            location.extend(["?", query]);
        }
        let status = redirect.status.and_then(|status| StatusCode::from_u16(status).ok());
        moved(status.unwrap_or(StatusCode::MOVED_PERMANENTLY), location.as_bytes())
    }
}

fn moved(status: StatusCode, location: &[u8]) -> Response {
    let mut response = headers::empty(status);
    response.headers_mut().extend(HeaderValue::from_bytes(location).ok().map(|location| (LOCATION, location)));
    response
}

/// It holds nothing that the visitor sent, and nothing about the cluster.
fn error_page(error: &S3Error) -> Response {
    let (status, code) = (error.status(), error.code());
    let page = format!("<!doctype html>\n<title>{status}</title>\n<h1>{status}</h1>\n<p>{code:?}</p>\n");
    let mut response = Response::new(page.into());
    *response.status_mut() = status;
    headers::set(response.headers_mut(), CONTENT_TYPE, "text/html; charset=utf-8");
    response.headers_mut().extend(error.headers().map(|(name, value)| (HeaderName::from_static(name), value.clone())));
    response
}
