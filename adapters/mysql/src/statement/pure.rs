//! Which expressions give the same value on any connection, and do nothing else.

use super::tokens::{Class, Span, Tokens};

/// Keywords and types that a parenthesis may follow, and built-in functions of their arguments and the clock alone.
const PURE: &str = "and or not xor in exists between like regexp on using from join where select as all any some case when
    then else by row interval values union default div mod is having char binary decimal datetime time index key against
    match abs ascii avg bin bit_length cast ceil ceiling char_length coalesce concat concat_ws conv convert count crc32
    curdate current_date current_time current_timestamp curtime date date_add date_format date_sub datediff day elt extract
    field find_in_set floor from_unixtime greatest hex hour if ifnull inet_aton inet6_aton instr isnull json_array
    json_contains json_extract json_object json_unquote json_value lcase least left length localtime localtimestamp locate
    lower lpad ltrim max md5 min minute month now nullif pow power replace reverse right round rpad rtrim second sha1 sha2
    sign str_to_date substr substring substring_index sum timestamp timestampadd timestampdiff trim truncate ucase unhex
    unix_timestamp upper utc_date utc_timestamp year";

/// For a token that a parenthesis follows.
pub fn is_pure_call(tokens: &Tokens, at: usize) -> bool {
    !tokens.is_name(at) || tokens.is(at, PURE)
}

/// Whether the sidecar's own account may evaluate this for a client.
pub fn is_pure(tokens: &Tokens, span: Span) -> bool {
    span.into_iter().all(|at| match tokens.class(at) {
        Some(Class::Variable | Class::Setting) => false,
        Some(Class::Word) if tokens.is(at, "into procedure") || tokens.are(at, "for update|share") => false,
        Some(Class::Word) if tokens.are(at, "value for") || tokens.are(at, "lock in") => false,
        _ => tokens.bytes(at) != b";" && (tokens.bytes(at + 1) != b"(" || is_pure_call(tokens, at)),
    })
}
