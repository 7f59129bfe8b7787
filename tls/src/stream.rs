//! A socket that may be encrypted.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

enum Inner {
    Plain(TcpStream),
    Secure(Box<TlsStream<TcpStream>>),
}

/// Encrypted or not, what it reports as written has left the process, so nobody need remember to flush. In return, a
/// write that was left pending must be repeated with the same first bytes.
pub struct Stream {
    inner: Inner,
    unflushed: usize,
}

impl Stream {
    pub fn plain(socket: TcpStream) -> Self {
        let _ = socket.set_nodelay(true);
        Self { inner: Inner::Plain(socket), unflushed: 0 }
    }

    pub(crate) fn secure(stream: TlsStream<TcpStream>) -> Self {
        let _ = stream.get_ref().0.set_nodelay(true);
        Self { inner: Inner::Secure(Box::new(stream)), unflushed: 0 }
    }

    pub fn is_secure(&self) -> bool {
        matches!(self.inner, Inner::Secure(_))
    }

    /// To begin TLS on. It fails if that has happened already.
    pub fn into_plain(self) -> io::Result<TcpStream> {
        match self.inner {
            Inner::Plain(socket) => Ok(socket),
            Inner::Secure(_) => Err(io::Error::other("the connection is encrypted already")),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        match &mut self.get_mut().inner {
            Inner::Plain(socket) => Pin::new(socket).poll_read(context, buffer),
            Inner::Secure(stream) => Pin::new(stream).poll_read(context, buffer),
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { inner, unflushed } = self.get_mut();
        let mut stream = match inner {
            Inner::Plain(socket) => return Pin::new(socket).poll_write(context, bytes),
            Inner::Secure(stream) => Pin::new(stream),
        };
        if *unflushed == 0 {
            *unflushed = ready!(stream.as_mut().poll_write(context, bytes))?;
        }
        ready!(stream.poll_flush(context))?;
        Poll::Ready(Ok(std::mem::take(unflushed).min(bytes.len())))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        match &mut self.get_mut().inner {
            Inner::Plain(socket) => Pin::new(socket).poll_shutdown(context),
            Inner::Secure(stream) => Pin::new(stream).poll_shutdown(context),
        }
    }
}
