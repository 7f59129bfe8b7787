//! A block in words, for the operator who has made it void.

use prost::Message as _;

use super::{Block, Form};

/// As `redis-cli` reads it.
fn quoted(word: &[u8]) -> String {
    format!("\"{}\"", word.escape_ascii())
}

/// Each line that is no comment is a command for `redis-cli`.
pub(super) fn describe(changes: &[u8]) -> String {
    let Ok(block) = Block::decode(changes) else {
        return format!("# changes that this release cannot read: {}\n", hex::encode(changes));
    };
    let mut lines = vec![format!("# the entry {:016x}, to be run at {} ms after 1970", block.seed, block.now)];
    let mut database = None;
    for step in block.steps.iter().filter(|step| !step.is_read) {
        if database.replace(step.database) != Some(step.database) {
            lines.push(format!("select {}", step.database));
        }
        lines.push(match (step.form(), &step.words[..]) {
            (Form::Flush, _) => "flushdb".into(),
            // It may have been sent as EVALSHA.
            (Form::Script, [_, rest @ ..]) => rest.iter().fold("eval".into(), |line, it| line + " " + &quoted(it)),
            (_, words) => Vec::from_iter(words.iter().map(|word| quoted(word))).join(" "),
        });
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::super::Step;
    use super::*;

    #[test]
    fn writes_are_spelled_as_commands_and_reads_are_left_out() {
        let step = |database, form, words: &[&'static [u8]]| {
            Step::new(database, form, words.iter().copied().map(Bytes::from_static).collect())
        };
        let steps = vec![
            step(0, Form::Plain, &[b"set", b"a b", b"\"\n\xff"]),
            Step::look(1, &[b"get", b"a"]),
            step(2, Form::Script, &[b"evalsha", b"return 1", b"0"]),
            step(2, Form::Flush, &[]),
        ];
        let right = r#"# the entry 00000000000000ff, to be run at 7 ms after 1970
select 0
"set" "a b" "\"\n\xff"
select 2
eval "return 1" "0"
flushdb
"#;
        assert_eq!(describe(&Block { now: 7, seed: 255, steps, ..Block::default() }.encode_to_vec()), right);
    }
}
