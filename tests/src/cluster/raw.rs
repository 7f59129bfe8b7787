//! A client that sends protocol messages exactly as it is told.

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use testbed::APP;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct Raw {
    pub stream: TcpStream,
}

/// A message with this tag, from the pieces of its body.
pub fn message(tag: char, pieces: &[&[u8]]) -> Vec<u8> {
    let body = pieces.concat();
    [&[tag as u8][..], &(4 + body.len() as u32).to_be_bytes(), &body].concat()
}

impl Raw {
    pub async fn connect(port: u16, password: &str) -> Self {
        let mut raw = Self { stream: TcpStream::connect(("127.0.0.1", port)).await.unwrap() };
        let startup = message(' ', &[&[0, 3, 0, 0], b"user\0", APP.as_bytes(), b"\0\0"]);
        raw.send(&startup[1..]).await;
        raw.next().await.unwrap();
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        raw.send(&message('p', &[b"SCRAM-SHA-256\0", &(scram.message().len() as u32).to_be_bytes(), scram.message()]))
            .await;
        scram.update(&raw.next().await.unwrap().1[4..]).unwrap();
        raw.send(&message('p', &[scram.message()])).await;
        raw.replies_until('Z', 1).await;
        raw
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.unwrap();
    }

    /// Nothing once the connection is closed.
    pub async fn next(&mut self) -> Option<(char, Vec<u8>)> {
        let tag = self.stream.read_u8().await.ok()?;
        let mut body = vec![0; self.stream.read_u32().await.ok()? as usize - 4];
        self.stream.read_exact(&mut body).await.ok()?;
        Some((tag as char, body))
    }

    /// The replies up to the last of `count` with this tag, without what differs between any two servers.
    pub async fn replies_until(&mut self, last: char, mut count: usize) -> Vec<String> {
        let mut replies = Vec::new();
        while count > 0 {
            let Some((tag, body)) = self.next().await else { return [replies, vec!["closed".into()]].concat() };
            let fields = body.split(|byte| *byte == 0);
            let shown = match tag {
                'E' | 'N' => fields
                    .filter(|field| matches!(field.first(), Some(b'V' | b'C' | b'P')))
                    .collect::<Vec<_>>()
                    .concat(),
                'T' => body.iter().copied().take(2).collect(),
                _ => body,
            };
            replies.push(format!("{tag} {}", shown.escape_ascii()));
            count -= usize::from(tag == last);
        }
        // The protocol lets ParameterStatus come at any point.
        replies.sort_by_key(|reply| !reply.starts_with('S'));
        replies
    }
}
