//! The code and the words of each error that the proxy gives. Where one server has the same error, they are its.

use bytes::Bytes;
use sidecar::engine::Refusal;
use sidecar::transaction::Failure;

use super::wire::{self, ERROR};
use crate::gate::Deadlock;
use crate::{Fault, Row, Trouble, Version};

pub const DUPLICATE: u16 = 1062;
pub const NO_ID: u16 = 1467;
pub const DEADLOCK: u16 = 1213;
pub const LOCK_WAIT_TIMEOUT: u16 = 1205;
/// With these the server has rolled the whole transaction back.
pub const ROLLED_BACK: [u16; 6] = [1020, 1206, DEADLOCK, 1402, 1613, 1614];

pub fn packet(code: u16, state: &str, message: &str) -> Bytes {
    [&[ERROR][..], &code.to_le_bytes(), b"#", state.as_bytes(), message.as_bytes()].concat().into()
}

/// In place of the greeting an error has no SQLSTATE.
pub fn at_greeting(code: u16, message: &str) -> Bytes {
    [&[ERROR][..], &code.to_le_bytes(), message.as_bytes()].concat().into()
}

pub fn as_server(code: u16, state: &str, message: &str) -> Failure {
    Failure::Server(packet(code, state, message))
}

pub fn refused(reason: &str, way_out: &str) -> Failure {
    Failure::Refused(Refusal::new(reason, way_out))
}

/// Explains an error that comes of the XA transaction, which the client knows nothing of.
pub fn inside_xa(code: u16, version: Version) -> Option<Failure> {
    match code {
        1399 => Some(refused(
            "this tried to commit or to change the schema where the log would not see it",
            "Send that as a statement of its own.",
        )),
        4091 if !version.is_mariadb() => Some(refused(
            "this server allows no temporary table in the proxy's transactions",
            "Run SET PERSIST xa_detach_on_prepare = OFF on each server, and connect again.",
        )),
        _ => None,
    }
}

pub fn too_large() -> Bytes {
    packet(1153, "08S01", "Got a packet bigger than 'max_allowed_packet' bytes")
}

pub fn malformed() -> Failure {
    as_server(1835, "HY000", "Malformed communication packet")
}

/// An error as SHOW WARNINGS lists it.
pub fn as_warning(packet: &[u8]) -> Row {
    let code = wire::error_code(packet).unwrap_or(0).to_string();
    Row([b"Error", code.as_bytes(), packet.get(9..).unwrap_or_default()].map(|field| Some(field.to_vec())).into())
}

/// Nothing if the client is not to be told, or has its error already. With 1213, the transaction must be rolled back.
pub fn of(failure: &Failure, version: Version) -> Option<Bytes> {
    let explain = |code, state, Refusal { reason, way_out }: &Refusal| {
        packet(code, state, &format!("rowhome: {reason}. {way_out}"))
    };
    let retry = |reason: &str| packet(DEADLOCK, "40001", &format!("rowhome: {reason}; try restarting transaction"));
    Some(match failure {
        Failure::Reported | Failure::Disconnected => return None,
        Failure::Server(packet) => packet.clone(),
        Failure::Refused(refusal) => explain(1235, "0A000", refusal),
        Failure::TooLarge(refusal) => explain(1197, "54000", refusal),
        Failure::Capped(refusal) => explain(1226, "42000", refusal),
        Failure::Deadlock => {
            packet(DEADLOCK, "40001", "Deadlock found when trying to get lock; try restarting transaction")
        }
        Failure::LockNotAvailable if !version.is_mariadb() => packet(
            3572,
            "HY000",
            "Statement aborted because lock(s) could not be acquired immediately and NOWAIT is set.",
        ),
        Failure::LockNotAvailable | Failure::LockTimeout => {
            packet(LOCK_WAIT_TIMEOUT, "HY000", "Lock wait timeout exceeded; try restarting transaction")
        }
        Failure::StatementTimeout if !version.is_mariadb() => {
            packet(3024, "HY000", "Query execution was interrupted, maximum statement execution time exceeded")
        }
        Failure::StatementTimeout => {
            packet(1969, "70100", "Query execution was interrupted (max_statement_time exceeded)")
        }
        Failure::Cancelled => packet(1317, "70100", "Query execution was interrupted"),
        Failure::Conflict => {
            retry("another transaction changed this one's rows, and its statement cannot be run again")
        }
        Failure::Unavailable(None) => retry("this region has no majority, or is catching up with it"),
        Failure::Unavailable(Some(alarm)) => {
            packet(DEADLOCK, "40001", &format!("rowhome: {alarm}. Use another region."))
        }
        Failure::LostPins => retry("this region lost touch with the majority during the transaction"),
        Failure::Evicted => retry("this transaction held a lock that another region's commit needed"),
        Failure::Overtaken => retry("another region has used this optimistic transaction's rows meanwhile"),
        Failure::LostLocks => packet(
            1053,
            "08S01",
            "rowhome: this region lost touch with the majority, and this session its locks. Connect again.",
        ),
    })
}

pub fn unknown_outcome() -> Bytes {
    let message = "rowhome: this region lost touch with the majority during COMMIT, whose outcome is unknown. \
        Look in another region, or here once it is ready.";
    packet(1180, "08007", message)
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        let message = format!("rowhome: the sidecar's own connection failed: {fault}; try restarting transaction");
        tracing::warn!("{message}");
        as_server(DEADLOCK, "40001", &message)
    }
}

impl From<Trouble> for Failure {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Fault(fault) => fault.into(),
            Trouble::Refused(refusal) => Self::Refused(refusal),
            Trouble::Conflict => Self::Conflict,
        }
    }
}

impl From<Deadlock> for Failure {
    fn from(Deadlock: Deadlock) -> Self {
        Self::Deadlock
    }
}
