//! The logs: what a disk must offer, Raft's view of it, and the real disk.

mod concerns;
mod durable;
mod journal;
mod log;
mod windows;

use std::ops::RangeInclusive;

use bytes::Bytes;
pub use durable::DurableLog;
pub(crate) use log::Log;
use prost::Message as _;
pub(crate) use windows::WINDOW_BYTES_MAX;

use crate::{Color, FORMAT, proto};

#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error("the log cannot be read or written: {0}")]
    Disk(fjall::Error),
    #[error(
        "the log is damaged: {0}; move `data_dir` aside and start again, and this region gets its log from the others"
    )]
    Damaged(String),
    #[error("the log has format {0}, and this release reads format {FORMAT}; run a newer rowhome")]
    NewerFormat(u32),
    #[error("an entry in the log needs the feature {0:?}, which this release lacks; run a newer rowhome")]
    UnknownFeature(String),
    #[error("the log belongs to {0}; restore `region` and `bootstrap_region`, or correct `data_dir`")]
    Foreign(String),
    #[error("the database has applied entries that the log in `data_dir` lacks; put the newest log back")]
    BehindDatabase,
    #[error("the log no longer has entries that the database lacks")]
    Compacted,
    #[error(
        "the leader's log contradicts what is committed here: another region's `data_dir` was put back from a backup, \
        and this region's database may have commits that the others lack; see \"Logs that contradict\" in the manual"
    )]
    Forked,
    #[error("the disk of `data_dir` has not answered for {0:?}")]
    Stalled(std::time::Duration),
    #[error("the log waits for the sidecar to start again")]
    Retired,
}

impl From<prost::DecodeError> for StorageError {
    fn from(error: prost::DecodeError) -> Self {
        Self::Damaged(error.to_string())
    }
}

/// One atomic change to a group's log. Its entries replace any stored at their indexes, and those up to its cut may go.
#[derive(Clone, Debug)]
pub struct Write {
    pub color: Color,
    pub number: u64,
    pub state: proto::GroupState,
    pub entries: Vec<proto::Entry>,
}

/// Reads back what [`Write`]s have stored.
pub trait Disk: Send + Sync {
    fn state(&self, color: Color) -> Result<proto::GroupState, StorageError>;

    fn entry(&self, color: Color, index: u64) -> Result<proto::Entry, StorageError>;

    /// Whether the first of these committed entries can be had with no wait. If not, about `bytes` of them soon can.
    fn is_at_hand(&self, _color: Color, _indexes: RangeInclusive<u64>, _bytes: u64) -> bool {
        true
    }

    /// What was proposed at an index that is known to be committed here.
    fn payload(&self, color: Color, index: u64) -> Result<Bytes, StorageError> {
        Ok(read_record(self.entry(color, index)?.data)?.payload)
    }
}

pub(crate) fn read_record(data: Bytes) -> Result<proto::Record, StorageError> {
    Ok(proto::Record::decode(data)?)
}

impl From<std::io::Error> for StorageError {
    fn from(error: std::io::Error) -> Self {
        Self::Disk(error.into())
    }
}

impl From<fjall::Error> for StorageError {
    fn from(error: fjall::Error) -> Self {
        use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};

        use fjall::{Error, LsmError};
        match &error {
            Error::Io(cause) | Error::Storage(LsmError::Io(cause))
                if !matches!(cause.kind(), InvalidData | NotFound | UnexpectedEof) =>
            {
                Self::Disk(error)
            }
            Error::Locked | Error::Poisoned => Self::Disk(error),
            _ => Self::Damaged(format!("{error:?}")),
        }
    }
}
