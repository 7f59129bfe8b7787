//! PostgreSQL's scanner takes quadratic time over a long run of operator characters, as in `/*/*/*`. Such text is
//! given to it with its comments blanked.

use std::ops::Range;

use pg_query::protobuf::Token as Scanned;

/// No operator's name is longer than 63.
const RUN_BYTES_MAX: usize = 256;
/// No scanner reads this.
const UNREADABLE: &str = "'";

fn is_operator(byte: &u8) -> bool {
    b"~!@#^&|`?+-*/%<>=".contains(byte)
}

fn is_letter(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii()
}

/// Text with the same tokens in the same places, or nothing if this will do as it is.
pub(super) fn tame(text: &str) -> Option<String> {
    if !text.as_bytes().split(|byte| !is_operator(byte)).any(|run| run.len() > RUN_BYTES_MAX) {
        return None;
    }
    Some(blanked(text).unwrap_or_else(|| UNREADABLE.into()))
}

fn blanked(text: &str) -> Option<String> {
    let (comments, mut bytes) = (comments(text.as_bytes())?, text.as_bytes().to_vec());
    for comment in &comments {
        bytes[comment.start + 2..comment.end - 2].fill(b' ');
    }
    // The scanner has the last word on where a comment is, so a mistake here can hide nothing.
    let probe = String::from_utf8(bytes.clone()).ok()?;
    let scanned = pg_query::scan_tokens(&probe).ok()?;
    let scanned = scanned.iter().filter(|token| token.token() == Scanned::CComment);
    scanned.map(|token| token.start as usize..token.end as usize).eq(comments).then_some(probe)
}

/// The block comments, with those that touch taken as one. Nothing if a long run lies outside comments and quotes.
fn comments(text: &[u8]) -> Option<Vec<Range<usize>>> {
    let (mut comments, mut at, mut run) = (Vec::<Range<usize>>::new(), 0, 0);
    while let rest @ [first, ..] = &text[at..] {
        let length = match rest {
            [b'/', b'*', ..] => {
                let end = at + comment_length(rest)?;
                let start = comments.pop_if(|last| last.end == at).map_or(at, |last| last.start);
                comments.push(start..end);
                end - at
            }
            [b'-', b'-', ..] => rest.iter().position(|byte| matches!(byte, b'\n' | b'\r')).unwrap_or(rest.len()),
            [b'\'' | b'"', ..] => quoted_length(rest, false)?,
            [b'e' | b'E', b'\'', ..] => 1 + quoted_length(&rest[1..], true)?,
            [b'$', ..] => dollar_quoted_length(rest)?,
            _ if is_letter(first) => rest.iter().take_while(|byte| is_letter(byte) || **byte == b'$').count(),
            _ => 1,
        };
        run = if is_operator(first) && length == 1 { run + 1 } else { 0 };
        (run <= RUN_BYTES_MAX).then_some(())?;
        at += length;
    }
    Some(comments)
}

fn comment_length(text: &[u8]) -> Option<usize> {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 {
        (depth, at) = match text.get(at..at + 2)? {
            b"/*" => (depth + 1, at + 2),
            b"*/" => (depth - 1, at + 2),
            _ => (depth, at + 1),
        };
    }
    Some(at)
}

fn quoted_length(text: &[u8], has_escapes: bool) -> Option<usize> {
    let mut at = 1;
    loop {
        match *text.get(at)? {
            b'\\' if has_escapes => at += 2,
            byte if byte != text[0] => at += 1,
            byte if text.get(at + 1) == Some(&byte) => at += 2,
            _ => return Some(at + 1),
        }
    }
}

/// 1 if the dollar begins no quote.
fn dollar_quoted_length(text: &[u8]) -> Option<usize> {
    let name = text[1..].iter().take_while(|byte| is_letter(byte)).count();
    if text.get(1 + name) != Some(&b'$') || text[1].is_ascii_digit() {
        return Some(1);
    }
    let (tag, body) = text.split_at(name + 2);
    Some((0..body.len()).find(|at| body[*at] == b'$' && body[*at..].starts_with(tag))? + 2 * tag.len())
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;

    use super::*;

    fn tokens(text: &str) -> Option<Vec<(i32, i32)>> {
        let scanned = pg_query::scan_tokens(text).ok()?;
        Some(scanned.iter().filter(|it| it.token() != Scanned::CComment).map(|it| (it.start, it.end)).collect())
    }

    #[test]
    fn no_long_run_reaches_the_scanner_outside_quotes() {
        let nested = format!("select {}{} 1", "/*".repeat(20_000), "*/".repeat(20_000));
        assert_eq!(tame(&nested), Some(format!("select /*{}*/ 1", " ".repeat(79_996))));
        assert_eq!(tame(&"/**/".repeat(100)), Some(format!("/*{}*/", " ".repeat(396))));
        assert_eq!(tokens(&tame(&format!("select 1 {} 1", "+-".repeat(20_000))).unwrap()), None);
        let ruled = format!("select '{0}' {0}\n, $a${0}$a$", "-".repeat(300));
        assert_eq!(tame(&ruled), Some(ruled));
    }

    #[test]
    fn blanking_moves_no_token() {
        let parts =
            ["/*", "*/", "/**/", "'", "e'", "\\", "\"", "$$", "$a$", "$1", "a", "é", "--", "\n", " ", ";", "*", "/"];
        let mut read = 0;
        for seed in 0..20_000 {
            let mut dice = StdRng::seed_from_u64(seed);
            let text: String = (0..8).map(|_| *parts.choose(&mut dice).unwrap()).collect();
            if let Some(blanked) = blanked(&text) {
                assert_eq!(tokens(&blanked), tokens(&text), "{text:?}");
                read += 1;
            }
        }
        assert!(read > 1000, "{read}");
    }
}
