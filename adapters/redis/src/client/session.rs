//! One client: sends each of its commands the right way, and keeps them in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sidecar::applier::Life;
use sidecar::transaction::{Failure, Presence, Transaction};
use tokio::io::ReadHalf;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::conduit::Conduit;
use super::errors;
use super::group::Group;
use super::multi::Multi;
use super::output::Output;
use super::wire::Client;
use crate::eviction::Admission;
use crate::resp::{self, Protocol};
use crate::{Command, Control, Key, Kind, Prepared, Redis};

/// Of one client.
const ENTRIES_UNDER_WAY_MAX: u32 = 32;
const COMMANDS_AT_ONCE_MAX: usize = 4096;
/// Then a write runs past the limit, as on a server whose eviction takes long.
const ROOM_WAIT_MAX: Duration = Duration::from_secs(5);

pub(super) struct Session<'a> {
    pub life: &'a Arc<Life<Redis>>,
    pub client: Client<ReadHalf<tls::Stream>>,
    pub output: Output,
    pub conduit: Conduit,
    /// For its reads. Each entry has a sibling of it.
    pub transaction: Transaction,
    /// Nothing until it has logged in.
    pub user: Option<Bytes>,
    pub database: u32,
    pub protocol: Protocol,
    pub multi: Option<Multi>,
    pub watched: Vec<Key>,
    /// At most one of these two is gathering commands.
    pub reads: Vec<Command>,
    pub group: Group,
    under_way: Arc<Semaphore>,
    /// The commands that have arrived, and what the server has to say against the first few.
    queue: VecDeque<Command>,
    objections: VecDeque<Option<Bytes>>,
}

pub async fn serve(stream: tls::Stream, life: &Arc<Life<Redis>>) {
    let Ok(connection) = life.database.connect().await else { return };
    let (client, to_client) = tokio::io::split(stream);
    let (output, writing) = Output::new(to_client);
    let presence = Arc::new(Presence::new(Bytes::new()));
    let mut session = Session {
        life,
        client: Client::new(client),
        output,
        conduit: Conduit::new(connection, life.database.databases()),
        transaction: Transaction::new(life.region.clone(), presence, life.transaction_bytes_max),
        user: None,
        database: 0,
        protocol: Protocol::Two,
        multi: None,
        watched: Vec::new(),
        reads: Vec::new(),
        group: Group::default(),
        under_way: Arc::new(Semaphore::new(ENTRIES_UNDER_WAY_MAX as usize)),
        queue: VecDeque::new(),
        objections: VecDeque::new(),
    };
    // A session ends only by itself, and never between logging an entry and leaving it to its task.
    let running = async move {
        match session.run().await {
            Err(Failure::Evicted) => Err(()),
            _ => Ok(()),
        }
    };
    let _ = tokio::try_join!(biased; running, async { Ok(writing.await) });
}

impl Session<'_> {
    async fn run(&mut self) -> Result<(), Failure> {
        loop {
            // The first command of a stranger may be its login, and lift its limits.
            let (is_stranger, mut malformed) = (!self.is_logged_in().await?, None);
            let most = if is_stranger { 1 } else { COMMANDS_AT_ONCE_MAX };
            while self.queue.len() < most && malformed.is_none() {
                match self.client.parser.next(is_stranger) {
                    Ok(Some(command)) => {
                        malformed = self.life.database.excess(&command);
                        self.queue.extend(malformed.is_none().then_some(command));
                    }
                    Ok(None) => break,
                    Err(fault) => malformed = Some(fault),
                }
            }
            let has_work = !self.queue.is_empty();
            if has_work {
                self.work().await?;
            }
            if let Some(fault) = malformed {
                return self.output.send(resp::error(format!("ERR Protocol error: {fault}")));
            } else if self.life.region.is_draining() && self.multi.is_none() || !has_work && !self.wait().await? {
                return Ok(());
            }
        }
    }

    /// Gives false when the client is done.
    async fn wait(&mut self) -> Result<bool, Failure> {
        self.queue.shrink_to(8);
        self.objections.shrink_to(8);
        loop {
            tokio::select! {
                biased;
                message = self.conduit.hear() => self.output.send(message?)?,
                is_open = self.client.fill() => return Ok(is_open),
                () = self.output.closed() => return Ok(false),
            }
        }
    }

    async fn work(&mut self) -> Result<(), Failure> {
        if self.life.database.closes_idle() {
            self.conduit.touch(&self.output).await?;
        }
        self.multi.iter_mut().for_each(|multi| multi.has_paused = true);
        while let Some(command) = self.queue.pop_front() {
            let objection = self.objections.pop_front();
            if self.user.is_some() {
                let database = self.multi.as_ref().map_or(self.database, |multi| multi.database);
                self.life.database.eviction().note_read(&command, database);
            }
            self.dispatch(command, objection).await?;
        }
        self.flush().await
    }

    async fn dispatch(&mut self, command: Command, objection: Option<Option<Bytes>>) -> Result<(), Failure> {
        let is_read = matches!(command.kind, Kind::Read | Kind::Listing | Kind::Deadline | Kind::Idle);
        match command.kind {
            // A web page can make a browser send this, with commands in its body.
            _ if command.says(0, "post") || command.says(0, "host:") => return Err(Failure::Disconnected),
            Kind::Control(control @ (Control::Quit | Control::Reset)) => return self.control(control, command).await,
            _ if self.conduit.is_subscribed() && self.protocol == Protocol::Two => return self.listen(command).await,
            Kind::Control(control @ (Control::Auth | Control::Hello)) if self.multi.is_none() => {
                return self.control(control, command).await;
            }
            _ if self.user.is_none() => return self.reply(resp::error("NOAUTH Authentication required.")).await,
            _ if self.multi.is_some() => {}
            _ if is_read && self.group.is_empty() => {
                self.reads.push(command);
                return Ok(());
            }
            Kind::Local if command.name() == "config" => return Box::pin(self.configure(command)).await,
            Kind::Local | Kind::BlockingRead => {
                return match self.life.database.guard_account(&command) {
                    Some(refusal) => self.fail(Failure::Refused(refusal)).await,
                    None => self.pass_on(command).await,
                };
            }
            Kind::Control(control @ (Control::Select | Control::Subscribe | Control::Watch | Control::Unwatch)) => {
                return self.control(control, command).await;
            }
            _ => {}
        }
        self.flush_reads().await?;
        let objection = match (command.kind, objection) {
            (Kind::Refused(..), _) => None,
            (_, Some(known)) => known,
            (_, None) => self.ask_server(&command).await?,
        };
        let refusal = || command.refusal().map(|refusal| errors::of(&Failure::Refused(refusal), &self.life.region));
        match (objection.or_else(refusal), command.kind) {
            (objection, _) if self.multi.is_some() => Box::pin(self.in_multi(command, objection)).await,
            (Some(objection), _) => self.reply(objection).await,
            (None, Kind::Control(control)) => self.control(control, command).await,
            (None, Kind::Blocking) => Box::pin(self.block(command)).await,
            (None, Kind::Claim) => Box::pin(self.claim(command)).await,
            (None, _) => self.gather(command).await,
        }
    }

    /// Asks for the next commands too, up to one that may change the user or its rules, or take long.
    async fn ask_server(&mut self, command: &Command) -> Result<Option<Bytes>, Failure> {
        let goes_on = |command: &&Command| {
            !matches!(
                command.kind,
                Kind::Local
                    | Kind::Blocking
                    | Kind::BlockingRead
                    | Kind::Control(Control::Auth | Control::Hello | Control::Reset)
            )
        };
        let following = self.queue.iter().take_while(|next| goes_on(&command) && goes_on(next));
        let commands = Vec::from_iter([command].into_iter().chain(following));
        let database = &self.life.database;
        if database.eviction().admission() == Some(Admission::Wait) && commands.iter().any(|it| database.grows(it)) {
            // In an outage the write itself fails, and tells why.
            let _ = Box::pin(self.transaction.wait(timeout(ROOM_WAIT_MAX, database.eviction().room()), None)).await;
        }
        self.objections = database.objections(&self.name(), &commands).await?.into();
        Ok(self.objections.pop_front().flatten())
    }

    pub fn name(&self) -> Bytes {
        self.user.clone().unwrap_or_default()
    }

    /// Gives the command's steps, or what to answer instead.
    pub async fn prepare(&mut self, command: &Command, database: u32) -> Result<Prepared, Failure> {
        let (life, user) = (self.life, self.name());
        let depends_on_release =
            command.kind == Kind::Script || command.name() == "restore" || command.has_later_option();
        if depends_on_release && life.region.has_unlike_peer() {
            let reason = "the regions' servers are of different releases, on which this could have different results";
            return Ok(Prepared::Refused(sidecar::engine::Refusal::new(reason, "Finish the upgrade.")));
        }
        let prepare = || life.database.prepare(command.clone(), database, &user);
        let prepared = if command.kind == Kind::Cache { None } else { Some(prepare().await?) };
        match prepared {
            Some(Prepared::Reply(reply)) if reply.starts_with(b"-NOSCRIPT") => {}
            Some(prepared) => return Ok(prepared),
            None => {}
        }
        // The script may have been loaded in another region a moment ago.
        Ok(match self.refresh(None).await {
            Ok(()) => prepare().await?,
            Err(failure) => Prepared::Reply(errors::of(&failure, &life.region)),
        })
    }

    /// Puts a reply after those of the commands that are gathered.
    pub async fn reply(&mut self, reply: Bytes) -> Result<(), Failure> {
        self.flush_reads().await?;
        if self.group.is_empty() {
            return self.output.send(reply);
        }
        self.group.add_reply(reply);
        Ok(())
    }

    pub async fn fail(&mut self, failure: Failure) -> Result<(), Failure> {
        match failure {
            Failure::Disconnected | Failure::Evicted => Err(failure),
            failure => self.reply(errors::of(&failure, &self.life.region)).await,
        }
    }

    /// Sets what is gathered on its way.
    pub async fn flush(&mut self) -> Result<(), Failure> {
        self.flush_reads().await?;
        self.flush_group().await
    }

    /// Returns when the client's earlier commands are done.
    pub async fn settle(&mut self) -> Result<(), Failure> {
        self.flush().await?;
        self.drain().await
    }

    pub async fn drain(&mut self) -> Result<(), Failure> {
        self.places(ENTRIES_UNDER_WAY_MAX).await.map(drop)
    }

    /// An entry whose outcome is unknown keeps its place, and the connection closes.
    pub async fn places(&mut self, count: u32) -> Result<OwnedSemaphorePermit, Failure> {
        tokio::select! {
            biased;
            places = self.under_way.clone().acquire_many_owned(count) => places.map_err(|_| Failure::Disconnected),
            () = self.output.closed() => Err(Failure::Disconnected),
        }
    }
}
