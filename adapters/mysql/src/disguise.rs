//! Keeps the sidecar's triggers, and its changes to the users' own, out of what clients and their dumps see.

use super::Row;
use super::capture::triggers;

/// A user's trigger has fired at the origin, so its body is made to skip the applier's writes.
pub(super) const TRIGGER_OPENING: &str = "if @rowhome_applier is null then ";
pub(super) const TRIGGER_CLOSING: &str = "\n; end if";

/// Replaces every `old` in `text`.
pub fn replaced(mut text: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let mut result = Vec::new();
    while let Some(at) = text.windows(old.len().max(1)).position(|window| window == old) {
        result.extend([&text[..at], new].concat());
        text = &text[at + old.len()..];
    }
    [&result, text].concat()
}

/// A trigger's text as its user wrote it.
pub(super) fn unwrapped(text: &[u8]) -> Vec<u8> {
    let opened = replaced(text, TRIGGER_OPENING.as_bytes(), b"");
    match opened.trim_ascii_end().strip_suffix(TRIGGER_CLOSING.as_bytes()) {
        Some(body) if opened.len() < text.len() => body.to_vec(),
        _ => text.to_vec(),
    }
}

/// A row of a list of triggers or databases, as a plain server would give it. Nothing if it would give none.
pub fn row(row: Row) -> Option<Row> {
    let is_capture =
        |value: &[u8]| triggers::is_capture(value) || replaced(value, b"@rowhome_marker", b"").len() < value.len();
    let is_ours = |value: &Vec<u8>| is_capture(value) || std::str::from_utf8(value).is_ok_and(super::is_internal);
    (!row.0.iter().flatten().any(is_ours))
        .then(|| Row(row.0.iter().map(|value| value.as_deref().map(unwrapped)).collect()))
}
