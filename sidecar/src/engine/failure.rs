//! Why a statement or a commit did not go through. Each wire protocol gives these its engine's error codes.

use bytes::Bytes;

use crate::engine::Refusal;

#[derive(Debug)]
pub enum Failure {
    /// The database's own error, in its wire format, not yet passed on.
    Server(Bytes),
    /// The client has had its error already.
    Reported,
    /// The client or the database is gone, or the session must close.
    Disconnected,
    Refused(Refusal),
    TooLarge(Refusal),
    /// An operator has capped its shape, and it got no turn.
    Capped(Refusal),
    Deadlock,
    LockNotAvailable,
    LockTimeout,
    StatementTimeout,
    Cancelled,
    /// The statement's keys changed under it, and it cannot be run again.
    Conflict,
    /// The region cannot reach a majority, or is stopped by this alarm.
    Unavailable(Option<String>),
    /// The region lost the lead of its color, and the transaction its pins.
    LostPins,
    /// The session's advisory locks are no longer its own.
    LostLocks,
    /// The transaction kept the applier waiting.
    Evicted,
    /// An optimistic transaction has met another region's on the same keys.
    Overtaken,
}

impl Failure {
    /// All that [`Self::cause`] gives.
    pub const CAUSES: [&str; 12] = [
        "refused",
        "too_large",
        "capped",
        "deadlock",
        "lock_not_available",
        "timeout",
        "cancelled",
        "conflict",
        "unavailable",
        "lost_lead",
        "evicted",
        "overtaken",
    ];

    /// Whether it takes the whole transaction with it, savepoints or not.
    pub fn ends_transaction(&self) -> bool {
        matches!(self, Self::LostPins | Self::Evicted | Self::Overtaken)
    }

    /// Its label in the metrics. The database's own errors have none.
    pub fn cause(&self) -> Option<&'static str> {
        Some(match self {
            Self::Server(_) | Self::Reported | Self::Disconnected => return None,
            Self::Refused(_) => "refused",
            Self::TooLarge(_) => "too_large",
            Self::Capped(_) => "capped",
            Self::Deadlock => "deadlock",
            Self::LockNotAvailable => "lock_not_available",
            Self::LockTimeout | Self::StatementTimeout => "timeout",
            Self::Cancelled => "cancelled",
            Self::Conflict => "conflict",
            Self::Unavailable(_) => "unavailable",
            Self::LostPins | Self::LostLocks => "lost_lead",
            Self::Evicted => "evicted",
            Self::Overtaken => "overtaken",
        })
    }
}
