//! What a PostgreSQL client can send.

use std::sync::LazyLock;

use super::wire::{Frame, parameters};
use crate::statement::{Dialect, Statement, split};
use crate::{Catalog, Keys, Scope};

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let json = r#"{"version": 1, "channels": [], "deferrable": false, "ordered": false, "routines": [], "relations": [{
        "schema": "public", "name": "t", "lockable": true, "plain": true, "has_children": false, "on_read": "", "on_write": "",
        "facts": {"space": "cd", "columns": ["id", "v"], "guarded": ["id"], "other_keys": false, "referenced": false, "ordered": [],
            "key": {"prefix": "ab", "striped": true, "parts": [["id", "int"], ["v", "text"]]}}}]}"#;
    Catalog::from_json(json.as_bytes()).expect("it is a catalog")
});

/// A byte of settings, SQL, a zero, and the body of a Bind.
pub fn statement(input: &[u8]) {
    let Some((settings, input)) = input.split_first() else { return };
    let (text, body) = input.split_at(input.iter().position(|byte| *byte == 0).unwrap_or(input.len()));
    let frame = Frame::new(b'B', &[body]);
    let _ = (frame.columns(), Frame::from_fields(b'E', frame.fields()));
    let values = parameters(&frame, &[20, 21, 23, 25, 2950][usize::from(settings % 5)..]).unwrap_or_default();
    let dialect = Dialect { utf8: settings & 8 == 0, standard_strings: settings & 16 == 0 };
    for piece in split(text, dialect) {
        let statement = Statement::read(&piece.text, dialect, &CATALOG, "admin");
        let _ = (
            statement.text(),
            statement.route(Scope { catalog: &CATALOG, path: &[] }, Keys { region: 1 }, &values, None),
        );
    }
}
