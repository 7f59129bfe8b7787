//! Compresses large frames, for a listener that has said that it reads them.

use prost::Message as _;

use crate::proto::{Frame, Message};

/// The header of a listener's answer that says so.
pub(super) const READS_PACKED: &str = "reads-lz4";
/// A smaller one would save few packets, and a larger one would keep the thread from its leases.
const PACKED_BYTES: std::ops::RangeInclusive<usize> = 4 << 10..=4 << 20;

pub(super) fn pack(messages: Vec<Message>, may_pack: bool) -> Frame {
    let plain = Frame { messages, ..Frame::default() };
    if !may_pack || !PACKED_BYTES.contains(&plain.encoded_len()) {
        return plain;
    }
    let packed = lz4_flex::compress_prepend_size(&plain.encode_to_vec());
    if packed.len() < plain.encoded_len() { Frame { packed: packed.into(), ..Frame::default() } } else { plain }
}

/// Nothing if it is damaged.
pub(super) fn unpack(frame: Frame) -> Option<Vec<Message>> {
    if frame.packed.is_empty() {
        return Some(frame.messages);
    }
    let (length, block) = lz4_flex::block::uncompressed_size(&frame.packed).ok()?;
    let bytes = PACKED_BYTES.contains(&length).then(|| lz4_flex::decompress(block, length))?.ok()?;
    Some(Frame::decode(bytes::Bytes::from(bytes)).ok()?.messages)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::message::Body;

    fn notes(bytes: usize) -> Vec<Message> {
        vec![Message { body: Some(Body::Note(b"row ".repeat(bytes / 4).into())), ..Message::default() }]
    }

    #[test]
    fn only_a_large_frame_for_a_listener_that_reads_it_is_packed() {
        for (bytes, may_pack, is_packed) in [(100, true, false), (50_000, false, false), (50_000, true, true)] {
            let frame = pack(notes(bytes), may_pack);
            assert_eq!(frame.encoded_len() < bytes / 10, is_packed);
            assert_eq!(unpack(frame), Some(notes(bytes)));
        }
    }

    #[test]
    fn a_damaged_or_huge_block_is_turned_away() {
        let whole = pack(notes(50_000), true).packed;
        let huge = [&u32::MAX.to_le_bytes(), &whole[4..]].concat();
        for packed in [whole.slice(..3), whole.slice(..20), huge.into()] {
            assert_eq!(unpack(Frame { packed, ..Frame::default() }), None);
        }
    }
}
