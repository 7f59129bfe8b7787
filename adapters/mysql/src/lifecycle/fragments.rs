//! A piece of a copy travels in fragments if it is too long for one message, or if it has the second form.

use bytes::Bytes;
use prost::Message as _;
use sidecar::engine::lifecycle::send;
use sidecar::engine::{ApplyError, OpenError, Pieces};
use tokio::sync::mpsc;

use crate::changes::{Changes, TableChanges};
use crate::{Name, weighing};

const WHOLE_BYTES_MAX: usize = 64 << 20;
const FRAGMENT_BYTES: usize = 1 << 20;
/// A row of one value of the greatest length, and more.
const PIECE_BYTES_MAX: usize = 4 << 30;

#[derive(Clone, PartialEq, prost::Message)]
struct Fragment {
    /// A release that knows no fragments takes this for a table that it lacks, and stops.
    #[prost(message, repeated, tag = 1)]
    stopper: Vec<TableChanges>,
    #[prost(bytes = "vec", tag = 14)]
    bytes: Vec<u8>,
    #[prost(bool, tag = 15)]
    is_last: bool,
}

pub async fn send_rows(pieces: &mpsc::Sender<Bytes>, table: TableChanges) -> Result<(), ApplyError> {
    // A release that knows no scalars passes over them, and loses no value by these.
    let is_plain = table.rows.iter().all(|row| row.scalars.iter().all(|scalar| scalar.is_only_a_type()));
    let name = format!("{} (whose rows need a newer rowhome)", table.table.name);
    let stopper = vec![TableChanges { table: Name { name, ..table.table.clone() }, ..TableChanges::default() }];
    let changes = Changes { tables: vec![table], ..Changes::default() };
    let bytes = Bytes::from(weighing(changes.encoded_len(), || changes.encode_to_vec()));
    drop(changes);
    if is_plain && bytes.len() <= WHOLE_BYTES_MAX {
        return pieces.send(bytes).await.map_err(|_| ApplyError::Transient("the receiver has gone".into()));
    }
    for (at, some) in bytes.chunks(FRAGMENT_BYTES).enumerate() {
        let is_last = (at + 1) * FRAGMENT_BYTES >= bytes.len();
        send(pieces, Fragment { stopper: stopper.clone(), bytes: some.to_vec(), is_last }).await?;
    }
    Ok(())
}

pub async fn next_piece(pieces: &mut Pieces) -> Result<Option<Changes>, OpenError> {
    let unknown = || OpenError::Stuck("a copy is not understood; run the same release in every region".into());
    let mut joined = Vec::new();
    loop {
        let piece = pieces.0.recv().await.ok_or_else(|| OpenError::Unavailable("the copy was cut off".into()))?;
        let Some(piece) = piece else { return if joined.is_empty() { Ok(None) } else { Err(unknown()) } };
        let fragment = weighing(piece.len(), || Fragment::decode(piece.clone())).map_err(|_| unknown())?;
        joined.extend_from_slice(&fragment.bytes);
        if joined.len() > PIECE_BYTES_MAX {
            return Err(unknown());
        } else if fragment.is_last || joined.is_empty() {
            return Changes::read(if joined.is_empty() { &piece } else { &joined }).map(Some).ok_or_else(unknown);
        }
    }
}
