//! The server's limits, over loopback sockets and with short time-outs.

use std::net::SocketAddr;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;

use super::*;
use crate::env::Started;

const BRIEF: Duration = Duration::from_millis(300);
/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(20);

struct Sample;

fn text(status: u16, text: impl Into<Body>) -> Response {
    Response::builder().status(status).body(text.into()).unwrap()
}

impl Handler for Sample {
    async fn handle(&self, request: http::Request<RequestBody>, client: &Client) -> Response {
        let path = request.uri().path().to_owned();
        if path == "/refuse" {
            return text(403, "refused");
        }
        if path.starts_with("/large") && client.reserve(1 << 20).await.is_err() {
            return self.overloaded();
        }
        if path == "/large/endless" {
            let block = Bytes::from(vec![0; 1 << 20]);
            return text(200, Body::from_stream(stream::repeat(block).map(Ok::<_, std::io::Error>)));
        }
        let (mut body, mut length) = (request.into_body(), 0);
        while let Some(piece) = body.next().await {
            match piece {
                Ok(piece) => length += piece.len(),
                Err(error) => return text(400, format!("{error:?}")),
            }
        }
        text(200, format!("read {length}."))
    }

    fn overloaded(&self) -> Response {
        text(503, "overloaded")
    }
}

struct Running {
    address: SocketAddr,
    stop: oneshot::Sender<()>,
    stopped: Started<()>,
}

async fn start(limits: Limits) -> Running {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let (stop, stopping) = oneshot::channel();
    let stopped = Env::system().start(async move {
        serve(Env::system(), Sample, limits, listener, async { drop(stopping.await) }).await;
        Ok(())
    });
    Running { address, stop, stopped }
}

impl Running {
    async fn send(&self, bytes: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(bytes.as_bytes()).await.unwrap();
        stream
    }

    /// Returns once the handler is waiting for the body.
    async fn begin_upload(&self, path: &str) -> TcpStream {
        let mut stream =
            self.send(&format!("PUT {path} HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n")).await;
        read_until(&mut stream, "100 Continue\r\n\r\n").await;
        stream
    }
}

async fn read_until(stream: &mut TcpStream, end: &str) -> String {
    let mut seen = String::new();
    while !seen.ends_with(end) {
        let byte = tokio::time::timeout(PATIENCE, stream.read_u8()).await.unwrap();
        seen.push(byte.unwrap_or_else(|_| panic!("closed after {seen:?}")).into());
    }
    seen
}

async fn read_to_close(stream: &mut TcpStream) -> String {
    let mut seen = String::new();
    tokio::time::timeout(PATIENCE, stream.read_to_string(&mut seen)).await.unwrap().unwrap();
    seen
}

#[tokio::test]
async fn silent_unfinished_and_idle_connections_are_closed() {
    let server = start(Limits { head_timeout: BRIEF, idle_timeout: BRIEF, ..Limits::default() }).await;
    let (mut silent, mut unfinished) = (server.send("").await, server.send("GET / HTTP/1.1\r\nhost").await);
    let mut idle = server.send("GET / HTTP/1.1\r\n\r\n").await;
    assert_eq!(read_to_close(&mut silent).await, "");
    assert_eq!(read_to_close(&mut unfinished).await, "");
    assert!(read_to_close(&mut idle).await.ends_with("read 0."));
}

#[tokio::test]
async fn a_stalled_upload_is_told_that_it_timed_out() {
    let server = start(Limits { stall_timeout: BRIEF, ..Limits::default() }).await;
    assert!(read_to_close(&mut server.begin_upload("/").await).await.ends_with("Lapsed(TimedOut)"));
}

#[tokio::test]
async fn stalled_transfers_give_their_memory_to_those_that_wait() {
    let limits = Limits { transfer_bytes: 1 << 20, busy_timeout: BRIEF, transfer_wait: PATIENCE, ..Limits::default() };
    let server = start(limits).await;
    let mut upload = server.begin_upload("/large").await;
    let mut download = server.send("GET /large/endless HTTP/1.1\r\n\r\n").await;
    assert!(read_to_close(&mut upload).await.ends_with("Lapsed(Shed)"));
    read_until(&mut download, "200 OK").await;
    read_until(&mut server.send("GET /large HTTP/1.1\r\n\r\n").await, "read 0.").await;
}

#[tokio::test]
async fn a_transfer_that_finds_no_memory_is_refused_while_small_ones_are_served() {
    let limits = Limits { transfer_bytes: 1 << 20, busy_timeout: PATIENCE, transfer_wait: BRIEF, ..Limits::default() };
    let server = start(limits).await;
    let mut holder = server.begin_upload("/large").await;
    read_until(&mut server.send("GET /large HTTP/1.1\r\n\r\n").await, "overloaded").await;
    read_until(&mut server.send("GET / HTTP/1.1\r\n\r\n").await, "read 0.").await;
    holder.write_all(b"ab").await.unwrap();
    read_until(&mut holder, "read 2.").await;
    read_until(&mut server.send("GET /large HTTP/1.1\r\n\r\n").await, "read 0.").await;
}

#[tokio::test]
async fn a_connection_over_the_limit_is_refused() {
    let server = start(Limits { connections: 2, busy_timeout: PATIENCE, ..Limits::default() }).await;
    let _held = (server.begin_upload("/").await, server.begin_upload("/").await);
    assert!(read_to_close(&mut server.send("GET / HTTP/1.1\r\n\r\n").await).await.ends_with("overloaded"));
}

#[tokio::test]
async fn a_crowded_server_drops_the_clients_that_keep_it_waiting() {
    let server = start(Limits { connections: 1, busy_timeout: BRIEF, ..Limits::default() }).await;
    assert_eq!(read_to_close(&mut server.send("GET /").await).await, "");
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_sends_its_whole_body_first() {
    let server = start(Limits::default()).await;
    let body = "GET / HTTP/1.1\r\n\r\n".repeat(1 << 20);
    let mut stream =
        server.send(&format!("PUT /refuse HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len())).await;
    let answer = read_to_close(&mut stream).await;
    assert!(answer.contains("connection: close") && answer.ends_with("refused"), "{answer}");
}

#[tokio::test]
async fn headers_that_are_too_large_or_too_many_are_refused() {
    let server = start(Limits::default()).await;
    for headers in [format!("a: {}\r\n", "x".repeat(1 << 20)), "a: b\r\n".repeat(101)] {
        let mut stream = server.send(&format!("GET / HTTP/1.1\r\n{headers}\r\n")).await;
        assert!(read_to_close(&mut stream).await.starts_with("HTTP/1.1 431"));
    }
}

#[tokio::test]
async fn an_empty_body_gets_its_100_continue() {
    let server = start(Limits::default()).await;
    let request = "PUT / HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 0\r\n\r\n";
    let mut stream = server.send(&request.repeat(2)).await;
    for _ in 0..2 {
        assert!(read_until(&mut stream, "read 0.").await.starts_with("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200"));
    }
}

#[tokio::test]
async fn stopping_finishes_running_requests_and_closes_idle_connections() {
    let server = start(Limits { stop_timeout: PATIENCE, ..Limits::default() }).await;
    let mut idle = server.send("GET / HTTP/1.1\r\n\r\n").await;
    read_until(&mut idle, "read 0.").await;
    let mut running = server.begin_upload("/").await;
    server.stop.send(()).unwrap();
    assert_eq!(read_to_close(&mut idle).await, "");
    running.write_all(b"ab").await.unwrap();
    assert!(read_to_close(&mut running).await.ends_with("read 2."));
    server.stopped.await.unwrap();
}

#[tokio::test]
async fn stopping_does_not_wait_for_a_stalled_request_forever() {
    let server = start(Limits { stop_timeout: BRIEF, ..Limits::default() }).await;
    let mut stalled = server.begin_upload("/").await;
    server.stop.send(()).unwrap();
    assert_eq!(read_to_close(&mut stalled).await, "");
    server.stopped.await.unwrap();
}
