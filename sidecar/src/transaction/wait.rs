//! A session's waits in the sidecar, for keys and for freshness, and all that may cut them short.

use std::pin::pin;
use std::time::{Duration, Instant};

use colorstore::{Answer, KeyRange, Need, Patience, Sight, TxnId};
use protocol::Event;

use super::{Activity, Failure, Loss, Signal, Transaction};
use crate::region::Read;
use crate::shapes::Cause;

pub(super) const OUTAGE_CHECK_GAP: Duration = Duration::from_millis(250);

/// How a request for keys ended, short of failing the statement.
#[derive(Debug, PartialEq)]
pub(super) enum Pinning {
    Pinned,
    Refused(Vec<KeyRange>),
    /// The applier needs a lock that the statement holds.
    Yielded,
}

/// What woke a waiting session.
enum Wake<T> {
    Done(T),
    Event(TxnId, Event),
    Yield,
}

impl Transaction {
    /// Deals with an event that nobody was waiting for.
    pub(super) fn overhear(&mut self, id: TxnId, event: Event) -> Result<(), Failure> {
        match event {
            Event::Doomed | Event::Overtaken => {
                let mut holds = self.holds.iter().filter_map(std::sync::Weak::upgrade);
                if self.locks.iter().any(|(_, holder)| *holder == id) || holds.any(|hold| hold.id == id) {
                    return Err(Failure::LostLocks);
                }
                if self.id == Some(id) {
                    let loss = if event == Event::Doomed { Loss::Pins } else { Loss::Venture };
                    (self.loss, self.id) = (self.relies_on_pins.then_some(loss), None);
                    self.end_id(id);
                }
            }
            Event::Settled if self.id == Some(id) => self.presence.set_venturing(self.region.has_ventures(id)),
            _ => {}
        }
        self.check_loss()
    }

    fn check_loss(&self) -> Result<(), Failure> {
        match self.loss {
            None => Ok(()),
            Some(Loss::Pins) => Err(Failure::LostPins),
            Some(Loss::Venture) => Err(Failure::Overtaken),
        }
    }

    pub(super) fn check(&mut self) -> Result<(), Failure> {
        while let Ok((id, event)) = self.events.try_recv() {
            self.overhear(id, event)?;
        }
        self.check_loss()
    }

    /// Returns after the next event or signal.
    pub(super) async fn hear_event(&mut self) -> Result<(), Failure> {
        match self.wake(std::future::pending::<()>(), None).await? {
            Wake::Event(id, event) => self.overhear(id, event),
            Wake::Done(()) | Wake::Yield => Ok(()),
        }
    }

    /// For an idle session: returns when its transaction or its locks are lost.
    pub async fn trouble(&mut self) -> Failure {
        while let Some((id, event)) = self.events.recv().await {
            if let Err(failure) = self.overhear(id, event) {
                return failure;
            }
        }
        Failure::Disconnected
    }

    async fn wake<T>(&mut self, work: impl Future<Output = T>, lock_wait: Option<Instant>) -> Result<Wake<T>, Failure> {
        let statement_end = self.preferences.statement_timeout.map(|timeout| self.statement_began + timeout);
        let lock_end = self.preferences.lock_timeout.zip(lock_wait).map(|(timeout, began)| began + timeout);
        let (mut work, _waiting) = (pin!(work), self.region.metrics.count_wait());
        loop {
            let next_look =
                [statement_end, lock_end].into_iter().flatten().fold(Instant::now() + OUTAGE_CHECK_GAP, Instant::min);
            tokio::select! {
                biased;
                Some((id, event)) = self.events.recv() => return Ok(Wake::Event(id, event)),
                done = &mut work => return Ok(Wake::Done(done)),
                signal = self.presence.signal() => return match signal {
                    Signal::Cancel => Err(Failure::Cancelled),
                    Signal::Evict => Err(Failure::Evicted),
                    Signal::Yield(_) => Ok(Wake::Yield),
                },
                () = tokio::time::sleep_until(next_look.into()) => {}
            }
            if lock_end == Some(next_look) {
                return Err(Failure::LockTimeout);
            } else if statement_end == Some(next_look) {
                return Err(Failure::StatementTimeout);
            } else if self.region.is_out() {
                return Err(Failure::Unavailable(self.region.health.alarm()));
            }
        }
    }

    /// Pins all of `needs` for the transaction, or none.
    pub(super) async fn pin(
        &mut self,
        needs: Vec<Need>,
        patience: Patience,
        activity: Activity,
    ) -> Result<Pinning, Failure> {
        loop {
            self.check()?;
            if needs.is_empty() {
                return Ok(Pinning::Pinned);
            }
            let id = self.id();
            if let Some(pinning) = self.ask(id, needs.clone(), patience, activity).await? {
                return Ok(pinning);
            }
        }
    }

    /// Gives nothing if `id` was doomed with no harm done, so that another must ask.
    pub(super) async fn ask(
        &mut self,
        id: TxnId,
        needs: Vec<Need>,
        patience: Patience,
        activity: Activity,
    ) -> Result<Option<Pinning>, Failure> {
        if self.region.pin_if_free(id, &needs) {
            return Ok(Some(Pinning::Pinned));
        }
        let later = if self.id == Some(id) { self.outlook.take() } else { Vec::new() };
        let asked = self.region.request(id, needs, later, patience);
        let (began, waits) = (Instant::now(), self.events.is_empty());
        self.presence.set_asking(Some(id));
        self.presence.set_activity(activity);
        let outcome = Box::pin(self.answer(id, began)).await;
        self.presence.set_activity(Activity::Other);
        self.presence.set_asking(None);
        if waits {
            self.region.metrics.key_wait_seconds.observe(began.elapsed().as_secs_f64());
            if let Some(cause) = self.tally.cause(&asked) {
                self.charge_keys((id, asked.mark), cause, began.elapsed());
            }
            self.is_fresh = false;
        }
        if !matches!(outcome, Ok(Some(Pinning::Pinned))) {
            self.region.withdraw(id);
            // An answer that crossed the withdrawal must not pass for that of the next request.
            self.check()?;
        }
        outcome
    }

    async fn answer(&mut self, id: TxnId, began: Instant) -> Result<Option<Pinning>, Failure> {
        loop {
            match self.wake(std::future::pending::<()>(), Some(began)).await? {
                Wake::Event(to, Event::Answer(answer)) if to == id => {
                    return match answer {
                        Answer::Pinned => Ok(Some(Pinning::Pinned)),
                        Answer::Refused(ranges) => Ok(Some(Pinning::Refused(ranges))),
                        Answer::Deadlock => Err(Failure::Deadlock),
                    };
                }
                Wake::Event(to, event) => {
                    let ends_request = to == id && event == Event::Doomed;
                    self.overhear(to, event)?;
                    if ends_request {
                        return Ok(None);
                    }
                }
                Wake::Done(()) | Wake::Yield => return Ok(Some(Pinning::Yielded)),
            }
        }
    }

    /// Waits until the database has what the client's reads must see.
    pub async fn refresh(&mut self, sight: &Sight) -> Result<(), Failure> {
        if !self.preferences.local_reads {
            return self.refresh_fully(sight).await;
        }
        let after = self.preferences.after.clone();
        self.catch_up(Read::Local { after: after.as_ref() }).await
    }

    /// Waits until the database has all in sight that was acknowledged before the client spoke.
    pub async fn refresh_fully(&mut self, sight: &Sight) -> Result<(), Failure> {
        if !self.is_fresh {
            // Seeing all spares the client's later steps this question.
            let sight = if self.region.has_use_for_sight() { sight } else { &Sight::All };
            self.catch_up(Read::Fresh(sight)).await?;
            self.is_fresh = *sight == Sight::All;
        }
        Ok(())
    }

    async fn catch_up(&mut self, read: Read<'_>) -> Result<(), Failure> {
        let region = self.region.clone();
        let Some(fresh) = region.read(read) else { return Ok(()) };
        let (began, _timer) = (Instant::now(), region.metrics.freshness_wait_seconds.start_timer());
        if Box::pin(self.wait(fresh, None)).await? {
            self.charge(Cause::Lease, began.elapsed());
        }
        Ok(())
    }

    /// Waits for a lock of the engine's own that is kept in the sidecar.
    pub async fn wait_for_lock<T>(&mut self, lock: impl Future<Output = T>) -> Result<T, Failure> {
        self.is_fresh = false;
        self.wait(lock, Some(Instant::now())).await
    }

    /// `lock_wait` is when `lock_timeout` began to run, if it does.
    pub async fn wait<T>(&mut self, work: impl Future<Output = T>, lock_wait: Option<Instant>) -> Result<T, Failure> {
        let mut work = pin!(work);
        self.presence.set_activity(Activity::Waiting);
        let outcome = loop {
            match self.wake(&mut work, lock_wait).await {
                Ok(Wake::Done(done)) => break Ok(done),
                Ok(Wake::Yield) => {}
                Ok(Wake::Event(id, event)) => {
                    if let Err(failure) = self.overhear(id, event) {
                        break Err(failure);
                    }
                }
                Err(failure) => break Err(failure),
            }
        };
        self.presence.set_activity(Activity::Other);
        outcome
    }
}
