//! Finds the account in a database's URL, so that a password needs no escaping and no part of it passes for the host.

/// Escapes all that is not an escape already.
fn escaped(text: &str) -> String {
    let bytes = text.as_bytes();
    let is_escape = |at: usize| bytes.get(at + 1..at + 3).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit));
    let spell = |(at, byte): (usize, &u8)| match byte {
        _ if byte.is_ascii_alphanumeric() || *byte == b'%' && is_escape(at) => char::from(*byte).to_string(),
        _ => format!("%{byte:02x}"),
    };
    bytes.iter().enumerate().map(spell).collect()
}

/// Whether it is `host[:port]/database[?parameters]`. An `@` may be in a parameter, or in a plain database's name.
fn is_place(text: &str) -> bool {
    let (path, parameters) = text.split_once('?').unwrap_or((text, ""));
    let (server, database) = path.split_once('/').unwrap_or((path, ""));
    let (host, port) = server.rsplit_once(':').filter(|_| !server.ends_with(']')).unwrap_or((server, "0"));
    let is_of = |text: &str, marks: &str| text.chars().all(|it| it.is_alphanumeric() || marks.contains(it));
    is_of(host, if host.starts_with('[') { "[]:.%" } else { "-_.%" })
        && port.parse::<u16>().is_ok()
        && (!database.is_empty() || parameters.contains("dbname="))
        && (!database.contains('@') || is_of(database, "@-_%"))
        && parameters.split('@').next().is_some_and(|head| parameters.is_empty() || head.contains('='))
}

/// The account ends at the last `@` that a place follows.
pub fn normal(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let starts = Vec::from_iter(rest.rmatch_indices('@').map(|(at, _)| at + 1).chain([0]));
    let has_database = !["redis", "valkey"].iter().any(|name| scheme.starts_with(name));
    let start = starts.iter().find(|start| has_database && is_place(&rest[**start..])).unwrap_or(&starts[0]);
    let (account, place) = (&rest[..start.saturating_sub(1)], rest[*start..].replace('@', "%40"));
    let account = match account.split_once(':') {
        _ if *start == 0 => String::new(),
        Some((user, password)) => format!("{}:{}@", escaped(user), escaped(password)),
        None => format!("{}@", escaped(account)),
    };
    format!("{scheme}://{account}{place}")
}

/// For a [`normal`] one. Nothing if it names no user, or has a password.
pub fn with_password(url: &str, password: &str) -> Option<String> {
    let (scheme, rest) = url.split_once("://")?;
    let (user, place) = rest.split_once('@').filter(|(user, _)| !user.contains(':'))?;
    let escaped: String = password.bytes().map(|byte| format!("%{byte:02x}")).collect();
    Some(format!("{scheme}://{user}:{escaped}@{place}"))
}
