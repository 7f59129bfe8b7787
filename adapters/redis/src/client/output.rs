//! Gives a client its replies in order, while its later commands are already under way.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use sidecar::transaction::Failure;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};

use super::wire::WORD_BYTES;

/// A client may send a whole pipeline before it reads, so its replies must be kept, and not hold its commands up.
const UNREAD_BYTES_MAX: usize = 512 << 20;
const WRITE_BYTES: usize = 64 << 10;

enum Item {
    Ready(Bytes),
    /// If it never comes, the connection is closed, since the outcome is unknown.
    Later(oneshot::Receiver<Bytes>),
}

#[derive(Clone, Default)]
pub struct Unread(Arc<AtomicUsize>);

impl Unread {
    pub fn count(&self, replies: Bytes) -> Bytes {
        self.0.fetch_add(replies.len() + WORD_BYTES, Relaxed);
        replies
    }
}

pub struct Output {
    items: mpsc::UnboundedSender<Item>,
    pub unread: Unread,
}

impl Output {
    /// The future ends when this is dropped and all is written, or when the connection must close.
    pub fn new(mut stream: impl AsyncWrite + Unpin) -> (Self, impl Future<Output = Option<()>>) {
        let ((items, mut queue), unread) = (mpsc::unbounded_channel(), Unread::default());
        let output = Self { items, unread: unread.clone() };
        (output, async move {
            let mut gathered = Vec::new();
            while let Some(item) = queue.recv().await {
                let replies = match item {
                    Item::Ready(replies) => replies,
                    Item::Later(replies) => {
                        stream.write_all(&std::mem::take(&mut gathered)).await.ok()?;
                        replies.await.ok()?
                    }
                };
                if gathered.is_empty() && (queue.is_empty() || replies.len() >= WRITE_BYTES) {
                    stream.write_all(&replies).await.ok()?;
                } else {
                    gathered.extend_from_slice(&replies);
                    if queue.is_empty() || gathered.len() >= WRITE_BYTES {
                        stream.write_all(&std::mem::take(&mut gathered)).await.ok()?;
                    }
                }
                unread.0.fetch_sub(replies.len() + WORD_BYTES, Relaxed);
            }
            stream.shutdown().await.ok()
        })
    }

    /// Returns when nothing more can be written.
    pub async fn closed(&self) {
        self.items.closed().await;
    }

    fn put(&self, item: Item) -> Result<(), Failure> {
        if self.unread.0.load(Relaxed) > UNREAD_BYTES_MAX {
            tracing::warn!("closing a client that has left {} MB of replies unread", UNREAD_BYTES_MAX >> 20);
            return Err(Failure::Evicted);
        }
        self.items.send(item).map_err(|_| Failure::Disconnected)
    }

    pub fn send(&self, replies: Bytes) -> Result<(), Failure> {
        self.put(Item::Ready(self.unread.count(replies)))
    }

    /// They must have been counted as unread.
    pub fn send_later(&self, replies: oneshot::Receiver<Bytes>) -> Result<(), Failure> {
        self.put(Item::Later(replies))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;
    use tokio::io::AsyncReadExt as _;

    use super::*;

    #[tokio::test]
    async fn a_late_reply_holds_back_those_behind_it_and_no_others() {
        let (stream, mut client) = tokio::io::duplex(64);
        let ((output, writing), (late, replies)) = (Output::new(stream), oneshot::channel());
        let (mut writing, mut read) = (std::pin::pin!(writing), [0; 8]);
        output.send("a".into()).unwrap();
        output.send_later(replies).unwrap();
        output.send("c".into()).unwrap();
        assert_eq!(writing.as_mut().now_or_never(), None);
        assert_eq!((client.read(&mut read).await.unwrap(), read[0]), (1, b'a'));

        late.send(output.unread.count("b".into())).unwrap();
        let unread = output.unread.clone();
        drop(output);
        assert_eq!(writing.await, Some(()));
        let mut rest = String::new();
        client.read_to_string(&mut rest).await.unwrap();
        assert_eq!((&rest[..], unread.0.load(Relaxed)), ("bc", 0));
    }

    #[tokio::test]
    async fn a_reply_that_never_comes_closes_the_connection() {
        let mut written = Vec::new();
        let (output, writing) = Output::new(&mut written);
        output.send("a".into()).unwrap();
        output.send_later(oneshot::channel().1).unwrap();
        output.send("c".into()).unwrap();
        assert_eq!(writing.await, None);
        assert!(matches!(output.send("d".into()), Err(Failure::Disconnected)));
        assert_eq!(written, b"a");
    }
}
