//! What a MySQL client or server can send.

use mysql_async::consts::StatusFlags;
use sidecar::engine::Keys;

use super::wire::{self, Ending, Fields};
use super::{login, parameters};
use crate::statement::{Dialect, Encoding, Footing, Parameters, Reach, Statement, Tokens};
use crate::{Catalog, Flavor, Version};

pub fn packet(input: &[u8]) {
    let _ = (login::offer(input, true), wire::renamed(input, <[u8]>::to_vec));
    let _ = Ending::of(input).map(|ending| ending.with_status(input.to_vec().into(), StatusFlags::all()));
    if let Some(row) = wire::decode_row(input) {
        assert!(wire::decode_row(&wire::encode_row(&row)) == Some(row));
    }
    if input.len() > login::HEAD_BYTES {
        let _ = (login::passed_on(input, true), login::database(input));
    }
    if let Some((count, rest)) = input.split_first() {
        parameters::bind(1, Fields(rest), usize::from(*count), &mut Vec::new(), &[rest.to_vec().into()], "utf8mb4");
    }
}

/// A byte of settings, and SQL.
pub fn statement(input: &[u8]) {
    let Some((settings, mut text)) = input.split_first() else { return };
    let pick = |bit: u8| usize::from(settings >> bit & 1);
    let version =
        Version { flavor: [Flavor::MariaDb, Flavor::MySql][pick(0)], number: 101_100, folds_names: pick(1) == 1 };
    let encoding = Encoding::of(["utf8mb4", "latin1", "sjis", "gb18030"][pick(2) + 2 * pick(3)]);
    let (dialect, catalog) =
        (Dialect::new(version, encoding, ["", "ANSI_QUOTES,NO_BACKSLASH_ESCAPES"][pick(4)]), Catalog::default());
    while !text.is_empty() {
        let tokens;
        (tokens, text) = Tokens::first(text, dialect);
        let (parameters, statement) =
            (Parameters::new(&tokens, vec![Some(b"1".into())]), Statement::read(tokens, "app"));
        let footing = Footing {
            catalog: &catalog,
            keys: Keys { region: 1 },
            parameters: &parameters,
            is_first: pick(5) == 0,
            uses_temporary_tables: false,
        };
        let _ = (statement.text(), statement.route(&Reach::of(&statement.mentions, &catalog), footing));
        let _ = (statement.needs_freshness(), statement.changes_settings(), statement.is_compound());
    }
}
