//! The commands that change the state of a connection. The server carries them out, and the session follows.

use bytes::Bytes;
use sidecar::transaction::Failure;

use super::multi::Multi;
use super::session::Session;
use crate::resp::{self, Protocol};
use crate::{Command, Control, Kind};

const DEFAULT_USER: Bytes = Bytes::from_static(b"default");

/// Whom a `HELLO` that succeeds has logged in.
fn user_of_hello(command: &Command) -> Option<Bytes> {
    let (mut at, mut user) = (2, None);
    while at < command.words.len() {
        let is_login = command.says(at, "auth");
        user = command.words.get(at + 1).filter(|_| is_login).or(user);
        at += if is_login { 3 } else { 2 };
    }
    user.map(|user| Bytes::copy_from_slice(user))
}

impl Session<'_> {
    /// A server that asks for no password has taken the client for its default user.
    pub async fn is_logged_in(&mut self) -> Result<bool, Failure> {
        if self.user.is_none() {
            let reply = self.conduit.ask(&["ping"], &self.output).await?;
            if reply.starts_with(b"+") || reply.starts_with(b"-NOPERM") {
                self.user = Some(DEFAULT_USER);
            } else if !reply.starts_with(b"-NOAUTH") {
                // It has too many clients, say.
                self.output.send(reply)?;
                return Err(Failure::Disconnected);
            }
        }
        Ok(self.user.is_some())
    }

    pub async fn control(&mut self, control: Control, command: Command) -> Result<(), Failure> {
        match control {
            Control::Multi => {
                self.multi = Some(Multi::new(self.database));
                self.reply(resp::OK).await
            }
            Control::Exec => self.reply(resp::error("ERR EXEC without MULTI")).await,
            Control::Discard => self.reply(resp::error("ERR DISCARD without MULTI")).await,
            Control::Watch => Box::pin(self.watch(command)).await,
            Control::Quit => {
                self.flush().await?;
                self.output.send(resp::OK).and(Err(Failure::Disconnected))
            }
            Control::Subscribe => {
                self.settle().await?;
                // What was published before must not reach it.
                match self.refresh(None).await {
                    Ok(()) => self.conduit.pass_on(&command.words, &self.output).await.map(drop),
                    Err(failure) => self.fail(failure).await,
                }
            }
            Control::Reset => {
                self.flush().await?;
                if self.conduit.pass_on(&command.words, &self.output).await? == "+RESET\r\n" {
                    (self.user, self.database, self.protocol, self.multi) = (None, 0, Protocol::Two, None);
                    self.watched.clear();
                }
                self.is_logged_in().await.map(drop)
            }
            Control::Select if command.number(1) == Some(self.life.database.databases().into()) => {
                self.reply(Self::side_database()).await
            }
            Control::Select | Control::Unwatch | Control::Auth | Control::Hello => {
                // An entry's replies are in one protocol.
                if control == Control::Hello {
                    self.flush().await?
                } else {
                    self.flush_reads().await?
                }
                let reply = self.conduit.ask(&command.words, &self.output).await?;
                if !resp::is_error(&reply) {
                    self.follow(control, &command, &reply);
                } else if control == Control::Hello
                    && user_of_hello(&command).is_some()
                    && !(reply.starts_with(b"-WRONGPASS") && command.words.len() < 8 || reply.starts_with(b"-NOPROTO"))
                {
                    // The server may have logged it in before it met the fault, and whose rules hold is not known.
                    return self.output.send(reply).and(Err(Failure::Disconnected));
                }
                self.reply(reply).await
            }
        }
    }

    pub fn side_database() -> Bytes {
        resp::error("ERR DB index is out of range. rowhome keeps the last database for itself.")
    }

    fn follow(&mut self, control: Control, command: &Command, reply: &[u8]) {
        match (control, &command.words[..]) {
            (Control::Select, _) => self.database = command.number(1).unwrap_or(0) as u32,
            (Control::Auth, [_, user, _]) => self.user = Some(Bytes::copy_from_slice(user)),
            (Control::Auth, _) => self.user = Some(DEFAULT_USER),
            (Control::Hello, _) => {
                self.protocol = if reply.starts_with(b"%") { Protocol::Three } else { Protocol::Two };
                self.user = user_of_hello(command).or(self.user.take());
            }
            _ => self.watched.clear(),
        }
    }

    /// In RESP2, a client that has subscribed may do little else.
    pub async fn listen(&mut self, command: Command) -> Result<(), Failure> {
        match command.kind {
            Kind::Control(Control::Subscribe) => self.control(Control::Subscribe, command).await,
            _ if command.name() == "ping" => self.conduit.pass_on(&command.words, &self.output).await.map(drop),
            _ => self.output.send(resp::error(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in \
                this context",
                command.name()
            ))),
        }
    }
}
