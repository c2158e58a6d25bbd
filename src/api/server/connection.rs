//! One connection, from its first request to its close.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Version};
use http_body::Body;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustls::ProtocolVersion;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::Handler;
use super::body::{RequestBody, ResponseBody};
use super::client::{Client, Order, register};
use super::progress::Phase;
use super::socket::Socket;

/// What a connection may hold of encrypted bytes that its client has yet to take: two records.
const TLS_BUFFER_BYTES: usize = 32 << 10;
const NOT_TLS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: 39\r\n\r\nThis port speaks only TLS: use https://";

/// It counts towards the time that a client has for its first headers.
pub async fn handshake(acceptor: TlsAcceptor, mut stream: TcpStream, client: &Client) -> Option<TlsStream<TcpStream>> {
    let shake = async {
        let mut first = [0];
        stream.peek(&mut first).await.ok()?;
        // An HTTP method, where TLS has the type of a record.
        if first[0].is_ascii_uppercase() {
            stream.write_all(NOT_TLS).await.and(stream.shutdown().await).ok()?;
            linger(Socket { stream, client: client.clone() }, client).await;
            return None;
        }
        let accepted = acceptor.accept(stream).await;
        accepted.inspect_err(|error| tracing::debug!(%error, "a TLS handshake failed")).ok()
    };
    let closed = poll_fn(|cx| if order(client, cx) == Order::Serve { Poll::Pending } else { Poll::Ready(()) });
    let mut stream = tokio::select! {
        biased;
        () = closed => None,
        stream = shake => stream,
    }?;
    let session = stream.get_mut().1;
    session.set_buffer_limit(Some(TLS_BUFFER_BYTES));
    let is_older = session.protocol_version() == Some(ProtocolVersion::TLSv1_2);
    client.state().tls_version = Some(if is_older { "1.2" } else { "1.3" });
    Some(stream)
}

/// A connection that is not `admitted` gets one refusal.
pub async fn run<H, T>(http: Arc<http1::Builder>, handler: Arc<H>, stream: T, client: Client, admitted: bool)
where
    H: Handler,
    T: AsyncRead + AsyncWrite + Unpin + Send,
{
    let mut socket = Socket { stream, client: client.clone() };
    let service = service_fn(|request| Box::pin(exchange(&*handler, &client, request, admitted)));
    let mut connection = http.serve_connection(TokioIo::new(&mut socket), service);
    let mut finishing = false;
    let outcome = poll_fn(|cx| {
        match order(&client, cx) {
            Order::Close => return Poll::Ready(None),
            Order::Finish if !finishing => {
                finishing = true;
                Pin::new(&mut connection).graceful_shutdown();
            }
            Order::Finish | Order::Serve => {}
        }
        Pin::new(&mut connection).poll(cx).map(Some)
    })
    .await;
    drop(connection);

    let still_sending = match outcome {
        Some(Ok(())) => client.state().body_unread,
        // hyper has answered a request that was malformed or too large.
        Some(Err(error)) => error.is_parse(),
        None => false,
    };
    if still_sending {
        linger(socket, &client).await;
    }
}

fn order(client: &Client, cx: &Context<'_>) -> Order {
    let mut state = client.state();
    register(&mut state.task, cx.waker());
    state.order
}

async fn exchange<H: Handler>(
    handler: &H,
    client: &Client,
    request: http::Request<Incoming>,
    admitted: bool,
) -> Result<http::Response<ResponseBody>, Infallible> {
    {
        let mut state = client.state();
        state.progress.enter(Phase::Serving);
        state.body_unread = !request.body().is_end_stream();
        // hyper omits this for an empty body, and botocore then misreads the next response on the connection.
        if !state.body_unread && expects_continue(&request) {
            state.interim = b"HTTP/1.1 100 Continue\r\n\r\n";
        }
    }
    let mut response = if admitted {
        handler.handle(request.map(|incoming| RequestBody { incoming, client: client.clone() }), client).await
    } else {
        handler.overloaded()
    };
    let mut state = client.state();
    state.progress.awaits_body = false;
    // A client that is refused early may or may not send the rest of its body, so nothing after it can be trusted
    // to be a request.
    if state.body_unread || !admitted {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response.map(|body| ResponseBody { body, client: client.clone() }))
}

fn expects_continue(request: &http::Request<Incoming>) -> bool {
    request.version() == Version::HTTP_11
        && request.headers().get(EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

/// Closing a socket with unread bytes resets it, which can destroy the response before the client reads it.
async fn linger<T: AsyncRead + Unpin>(mut socket: Socket<T>, client: &Client) {
    {
        let mut state = client.state();
        state.progress.enter(Phase::Lingering);
        state.memory = None;
    }
    let mut discarded = vec![0; 16 << 10];
    let closed = poll_fn(|cx| if order(client, cx) == Order::Close { Poll::Ready(()) } else { Poll::Pending });
    tokio::select! {
        biased;
        () = closed => {}
        () = async { while let Ok(1..) = socket.read(&mut discarded).await {} } => {}
    }
}
