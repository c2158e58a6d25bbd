//! Answers to operations that may outlast a client's read time-out.
//!
//! As on AWS, a slow one gets its 200 early, then spaces, then its document. That may be an `Error`, which SDKs look
//! for in the answers to just these operations.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use tokio::time::timeout;

use super::call::RequestId;
use super::error::Result;
use super::xml::{DECLARATION, Xml, xml_response};

/// Long enough for a lost quorum to get its own status code, and well under the 30 s for which SDKs wait.
const PAUSE: Duration = Duration::from_secs(10);

/// The `known` headers are always sent. Those that `work` gives are lost if it is slow.
pub async fn respond(
    id: RequestId,
    known: HeaderMap,
    work: impl Future<Output = Result<(Xml, HeaderMap)>> + Send + 'static,
) -> Result<Response> {
    let mut response = pad(id, work).await?;
    response.headers_mut().extend(known);
    Ok(response)
}

async fn pad(id: RequestId, work: impl Future<Output = Result<(Xml, HeaderMap)>> + Send + 'static) -> Result<Response> {
    let mut work = Box::pin(work);
    if let Ok(done) = timeout(PAUSE, &mut work).await {
        let (document, headers) = done?;
        let mut response = document.into_response();
        response.headers_mut().extend(headers);
        return Ok(response);
    }
    let rest = stream::unfold(Some(work), move |work| async move {
        let mut work = work?;
        let Ok(done) = timeout(PAUSE, &mut work).await else { return Some((Bytes::from_static(b" "), Some(work))) };
        let document = done.map(|(document, _)| document).unwrap_or_else(|error| {
            tracing::warn!(%id, %error, "failed after its 200 was sent");
            error.document(id)
        });
        Some((Bytes::from(document.finish()).slice(DECLARATION.len()..), None))
    });
    // Nothing may come before the declaration, not even a space.
    let pieces = stream::iter([Bytes::from_static(DECLARATION.as_bytes())]).chain(rest);
    Ok(xml_response(Body::from_stream(pieces.map(Ok::<_, Infallible>))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::s3::error::Code;

    async fn answer_after(seconds: u64, outcome: Result<Xml>) -> Result<String> {
        let work = async move {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            outcome.map(|document| (document, HeaderMap::new()))
        };
        let body = axum::body::to_bytes(pad(RequestId(1), work).await?.into_body(), usize::MAX).await.unwrap();
        Ok(str::from_utf8(&body).unwrap().strip_prefix(DECLARATION).unwrap().to_owned())
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_answer_is_padded_and_still_one_document() {
        assert!(answer_after(1, Ok(Xml::new("Done"))).await.unwrap().starts_with("<Done"));
        assert!(answer_after(35, Ok(Xml::new("Done"))).await.unwrap().starts_with("  <Done"));
    }

    #[tokio::test(start_paused = true)]
    async fn an_early_error_has_its_status_and_a_late_one_is_the_document() {
        assert_eq!(answer_after(1, Err(Code::SlowDown.into())).await.unwrap_err().code(), Code::SlowDown);
        assert!(answer_after(15, Err(Code::SlowDown.into())).await.unwrap().starts_with("<Error><Code>SlowDown"));
    }
}
