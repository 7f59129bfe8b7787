//! What a client has sent for its COPY. A short one is kept, so that the statement can be run again as any other.

use bytes::BytesMut;

use super::wire::Frame;

const KEPT_BYTES_MAX: usize = 8 << 20;

#[derive(Default)]
pub struct Upload {
    /// The client has been asked for it.
    pub has_begun: bool,
    pub has_ended: bool,
    /// Nothing once it is too long.
    kept: Option<BytesMut>,
}

impl Upload {
    pub fn new(is_kept: bool) -> Self {
        Self { kept: is_kept.then(BytesMut::new), ..Self::default() }
    }

    pub fn kept(&self) -> Option<&[u8]> {
        self.kept.as_deref()
    }

    /// Takes CopyData, CopyDone or CopyFail.
    pub fn add(&mut self, frame: &Frame) {
        self.has_ended = frame.tag() != b'd';
        self.kept.take_if(|kept| kept.len() + frame.0.len() > KEPT_BYTES_MAX);
        self.kept.iter_mut().for_each(|kept| kept.extend_from_slice(&frame.0));
    }
}
