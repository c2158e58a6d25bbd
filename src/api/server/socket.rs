//! A byte stream that reports its progress to the connection's state.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::client::Client;
use super::progress::Phase;

pub struct Socket<T> {
    pub stream: T,
    pub client: Client,
}

impl<T: AsyncRead + Unpin> AsyncRead for Socket<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        let progress = &mut self.client.state().progress;
        match progress.phase() {
            Phase::Idle => progress.enter(Phase::Head),
            Phase::Lingering => progress.moved(buffer.filled().len() - before),
            // A body counts as its reader takes it, so that sending cannot make up for not reading.
            Phase::Head | Phase::Serving | Phase::Flushing => {}
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> Socket<T> {
    fn poll_send(&mut self, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let sent = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        let progress = &mut self.client.state().progress;
        progress.awaits_reader = sent.is_pending();
        if let Poll::Ready(Ok(bytes)) = sent {
            progress.moved(bytes);
        }
        sent
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Socket<T> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            let interim = self.client.state().interim;
            if interim.is_empty() {
                return self.poll_send(cx, slices);
            }
            match ready!(self.poll_send(cx, &[IoSlice::new(interim)]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.client.state().interim = &interim[sent..],
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only once it has written all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        let mut state = self.client.state();
        // TLS holds bytes of its own.
        state.progress.awaits_reader = flushed.is_pending();
        ready!(flushed)?;
        if state.progress.phase() == Phase::Flushing {
            state.progress.enter(Phase::Idle);
            state.memory = None;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
