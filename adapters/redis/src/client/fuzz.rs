//! A way into what reads a client's commands and a server's replies, for `make fuzz`.

use bytes::Bytes;

use super::wire::Parser;
use crate::resp;

pub fn command(input: &[u8]) {
    let mut parser = Parser::default();
    parser.buffer.extend_from_slice(input);
    while let Ok(Some(command)) = parser.next(false) {
        command.keys(0).iter().for_each(|key| drop(key.range()));
        let _ = (command.refusal(), command.patience(), command.sees_beyond_keys(), command.into_words());
    }
    resp::items(&Bytes::copy_from_slice(input)).iter().for_each(|item| drop(resp::text(item)));
}
