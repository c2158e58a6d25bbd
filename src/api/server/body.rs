//! Request and response bodies that report their progress to the connection's state.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::Stream;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::client::{Client, register};
use super::progress::{Lapse, Phase};

#[derive(Debug, PartialEq)]
pub enum BodyError {
    /// The connection ended early, or its framing was wrong.
    Broken,
    Lapsed(Lapse),
}

/// Nothing is read from the client, and no `100 Continue` is sent, until this is polled.
pub struct RequestBody {
    pub(super) incoming: Incoming,
    pub(super) client: Client,
}

impl RequestBody {
    /// The bytes still to come, unless the body is in HTTP chunks.
    pub fn length(&self) -> Option<u64> {
        self.incoming.size_hint().exact()
    }
}

impl Stream for RequestBody {
    type Item = Result<Bytes, BodyError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let polled = Pin::new(&mut self.incoming).poll_frame(cx);
        let mut state = self.client.state();
        if let Some(lapse) = state.body_lapse {
            return Poll::Ready(Some(Err(BodyError::Lapsed(lapse))));
        }
        state.progress.awaits_body = polled.is_pending();
        match polled {
            Poll::Pending => {
                register(&mut state.body_reader, cx.waker());
                Poll::Pending
            }
            Poll::Ready(Some(Ok(frame))) => {
                // HTTP's own trailers mean nothing to S3.
                let data = frame.into_data().unwrap_or_default();
                state.progress.moved(data.len());
                Poll::Ready(Some(Ok(data)))
            }
            Poll::Ready(Some(Err(_))) => Poll::Ready(Some(Err(BodyError::Broken))),
            Poll::Ready(None) => {
                state.body_unread = false;
                Poll::Ready(None)
            }
        }
    }
}

/// hyper drops this when it has taken the last byte.
pub(super) struct ResponseBody {
    pub body: axum::body::Body,
    pub client: Client,
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.client.state().progress.enter(Phase::Flushing);
    }
}
