//! A client's own connection to the server. It carries its login, its reads and its subscriptions, and never a write.

use std::time::{Duration, Instant};

use bytes::Bytes;
use sidecar::transaction::Failure;

use super::output::Output;
use crate::resp::{self, Connection};
use crate::shown::is_side_event;

/// A server's `timeout` is at least a second.
pub const TOUCH_GAP: Duration = Duration::from_millis(500);
/// No command has this name, so every user in every state gets one known reply to it.
const MARK: &str = "rowhome-mark";

pub struct Conduit {
    connection: Connection,
    /// The side tables' database.
    side: u32,
    used_at: Instant,
    /// To channels and patterns, and to shard channels.
    subscriptions: [i64; 2],
}

impl Conduit {
    pub fn new(connection: Connection, side: u32) -> Self {
        Self { connection, side, used_at: Instant::now(), subscriptions: [0; 2] }
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions != [0; 2]
    }

    pub async fn send(&mut self, commands: &[u8]) -> Result<(), Failure> {
        self.used_at = Instant::now();
        self.connection.send(commands).await.map_err(|_| Failure::Disconnected)
    }

    async fn next(&mut self) -> Result<Bytes, Failure> {
        self.connection.reply().await.map_err(|_| Failure::Disconnected)
    }

    /// Whatever the server says next that is for the client. No read may be under way: in RESP2 its reply could pass
    /// for a message.
    pub async fn hear(&mut self) -> Result<Bytes, Failure> {
        loop {
            let message = self.next().await?;
            if !is_side_event(&message, self.side) {
                return Ok(message);
            }
        }
    }

    /// Messages that come before it go on to the client.
    pub async fn reply(&mut self, output: &Output) -> Result<Bytes, Failure> {
        loop {
            match self.next().await? {
                reply if !reply.starts_with(b">") => return Ok(reply),
                message if is_side_event(&message, self.side) => {}
                message => output.send(message)?,
            }
        }
    }

    pub async fn ask(&mut self, words: &[impl AsRef<[u8]>], output: &Output) -> Result<Bytes, Failure> {
        let mut command = Vec::new();
        resp::put_words(&mut command, words);
        self.send(&command).await?;
        self.reply(output).await
    }

    /// For a command whose replies cannot be counted, or told from messages. All go to the client. Gives the last.
    pub async fn pass_on(&mut self, words: &[Bytes], output: &Output) -> Result<Bytes, Failure> {
        let (mut commands, mut last) = (Vec::new(), Bytes::new());
        resp::put_words(&mut commands, words);
        resp::put_words(&mut commands, &[MARK]);
        self.send(&commands).await?;
        loop {
            let reply = self.hear().await?;
            if reply.starts_with(b"-ERR unknown command") {
                return Ok(last);
            } else if let [name, _, count] = &resp::items(&reply)[..]
                && let (Some(name), Some(count)) = (resp::text(name), resp::integer(count))
            {
                self.subscriptions[usize::from(name == "ssubscribe" || name == "sunsubscribe")] = count;
            } else if reply == "+RESET\r\n" {
                self.subscriptions = [0; 2];
            }
            output.send(reply.clone())?;
            last = reply;
        }
    }

    /// Shows the server that a client which only writes, or waits in the sidecar, is not idle.
    pub async fn touch(&mut self, output: &Output) -> Result<(), Failure> {
        if self.used_at.elapsed() >= TOUCH_GAP && !self.is_subscribed() {
            self.ask(&["ping"], output).await?;
        }
        Ok(())
    }
}
