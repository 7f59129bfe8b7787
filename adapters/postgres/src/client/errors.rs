//! The SQLSTATE and the words of each error that the proxy gives. Where one server has the same error, they are its.

use sidecar::engine::Refusal;
use sidecar::transaction::Failure;

use super::wire::Frame;

const RETRY: &str = "Retry the transaction.";

fn report(severity: &str, code: &str, message: &str, hint: &str) -> Frame {
    let fields = [(b'S', severity), (b'V', severity), (b'C', code), (b'M', message), (b'H', hint)];
    Frame::from_fields(
        b'E',
        fields.into_iter().filter(|(_, text)| !text.is_empty()).map(|(code, text)| (code, text.as_bytes())),
    )
}

pub fn error(code: &str, message: &str, hint: &str) -> Frame {
    report("ERROR", code, message, hint)
}

pub fn fatal(code: &str, message: &str, hint: &str) -> Frame {
    report("FATAL", code, message, hint)
}

pub fn notice(message: &str) -> Frame {
    let fields = [(b'S', "NOTICE"), (b'V', "NOTICE"), (b'C', "00000"), (b'M', message)];
    Frame::from_fields(b'N', fields.into_iter().map(|(code, text)| (code, text.as_bytes())))
}

/// An error that the server would give, had the proxy not opened a transaction or changed the text.
pub fn as_server(code: &str, message: &str, hint: &str) -> Failure {
    Failure::Server(error(code, message, hint).0)
}

/// Nothing if the client is not to be told.
pub fn of(failure: &Failure) -> Option<Frame> {
    let refused = |code, Refusal { reason, way_out }: &Refusal| error(code, &format!("rowhome: {reason}"), way_out);
    Some(match failure {
        Failure::Reported | Failure::Disconnected => return None,
        Failure::Server(frame) => Frame(frame.clone()),
        Failure::Refused(refusal) => refused("0A000", refusal),
        Failure::TooLarge(refusal) => refused("54000", refusal),
        Failure::Capped(refusal) => refused("53400", refusal),
        Failure::Deadlock => {
            error("40P01", "deadlock detected", "Transactions in several regions waited for each other.")
        }
        Failure::LockNotAvailable => {
            error("55P03", "could not obtain lock: a transaction in another region holds it", "")
        }
        Failure::LockTimeout => error("55P03", "canceling statement due to lock timeout", ""),
        Failure::StatementTimeout => error("57014", "canceling statement due to statement timeout", ""),
        Failure::Cancelled => error("57014", "canceling statement due to user request", ""),
        Failure::Conflict => {
            error("40001", "rowhome: another region changed this statement's rows, and it cannot be run again", RETRY)
        }
        Failure::Unavailable(None) => error(
            "40001",
            "rowhome: this region has no majority, or is catching up with it",
            "Retry, here or in another region.",
        ),
        Failure::Unavailable(Some(alarm)) => error("40001", &format!("rowhome: {alarm}"), "Use another region."),
        Failure::LostPins => {
            error("40001", "rowhome: this region lost touch with the majority during the transaction", RETRY)
        }
        Failure::Evicted => {
            error("40001", "rowhome: this transaction held a lock that another region's commit needed", RETRY)
        }
        Failure::Overtaken => {
            error("40001", "rowhome: another region has used this optimistic transaction's rows meanwhile", RETRY)
        }
        Failure::LostLocks => fatal(
            "57P01",
            "rowhome: this region lost touch with the majority, and this session its advisory locks",
            "Connect again.",
        ),
    })
}

pub fn unknown_outcome() -> Frame {
    let hint = "Look in another region, or here once it is ready, to learn whether it committed.";
    fatal("08007", "rowhome: this region lost touch with the majority during COMMIT, whose outcome is unknown", hint)
}
