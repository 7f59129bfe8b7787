//! The protocol's own function calls, by which drivers use large objects. Each runs as the statement that it stands for.

use sidecar::engine::Refusal;
use sidecar::transaction::Failure;

use super::execute::Source;
use super::session::Session;
use super::wire::{Fields, Frame};
use crate::calls::{BYTEA, Call, INT4, INT8, OID};

/// A built-in function has the same oid on every server.
const FUNCTIONS: [(u32, &str, &[u32]); 13] = [
    (715, "lo_create", &[OID]),
    (952, "lo_open", &[OID, INT4]),
    (953, "lo_close", &[INT4]),
    (954, "loread", &[INT4, INT4]),
    (955, "lowrite", &[INT4, BYTEA]),
    (956, "lo_lseek", &[INT4, INT4, INT4]),
    (957, "lo_creat", &[INT4]),
    (958, "lo_tell", &[INT4]),
    (964, "lo_unlink", &[OID]),
    (1004, "lo_truncate", &[INT4, INT4]),
    (3170, "lo_lseek64", &[INT4, INT8, INT4]),
    (3171, "lo_tell64", &[INT4]),
    (3172, "lo_truncate64", &[INT4, INT8]),
];

fn read(frame: &Frame) -> Result<Call, Failure> {
    let mut body = frame.body();
    let (oid, formats, values, result) = (body.u32()?, body.list(Fields::u16)?, body.list(Fields::value)?, body.u16()?);
    let is_binary = !formats.is_empty() && formats.iter().chain([&result]).all(|format| *format == 1);
    let known = FUNCTIONS.iter().find(|(known, _, types)| *known == oid && types.len() == values.len() && is_binary);
    let call = known.and_then(|(_, name, types)| {
        let arguments = types.iter().zip(&values).map(|(type_oid, value)| Some((*type_oid, (*value)?.to_vec())));
        let places = Vec::from_iter((1..=types.len()).map(|place| format!("${place}"))).join(", ");
        let sql = format!("select pg_catalog.{name}({places})").into();
        Some(Call { sql, arguments: arguments.collect::<Option<_>>()? })
    });
    let reason = "the protocol's fast-path calls work only for large objects, with binary values";
    call.ok_or_else(|| Failure::Refused(Refusal::new(reason, "Call the function in a statement.")))
}

impl Session<'_> {
    pub async fn call_function(&mut self, frame: &Frame) -> Result<(), Failure> {
        let call = read(frame)?;
        // The rows of earlier messages must not pass for its result.
        self.conduit.rows(false).await?;
        let statement = self.admit_text(call.sql.as_bytes(), Some(&[])).await?;
        let sql = String::from_utf8_lossy(&statement.text()).into_owned().into();
        self.conduit.client.awaits_value = true;
        let outcome = self.execute(&statement, Source::Function(Call { sql, ..call })).await;
        let answered = self.conduit.rows(true).await;
        self.conduit.client.awaits_value = false;
        outcome.and(answered.map(drop))
    }
}
