//! Tells which rows need the second form of changes, and takes out what a cluster without it can do without.

use crate::catalog::Table;
use crate::changes::RowChange;
use crate::connect::PACKET_ROOM_BYTES;

/// Whether a release that knows only the first form could write this image or find it again. It takes a value as one
/// packet, and it is set up with the same `max_allowed_packet` as this region.
pub fn fits_first(table: &Table, image: &[u8], packet_bytes_max: usize) -> bool {
    let fits = |bytes: usize| bytes + PACKET_ROOM_BYTES <= packet_bytes_max;
    fits(image.len()) || table.identity().is_some() && !table.has_value(image, |_, value| !fits(value.len()))
}

/// Whether it has anything of the second form.
pub fn is_second(table: &Table, row: &RowChange) -> bool {
    !row.scalars.is_empty() || !row.computed.is_empty() || row.image().is_some_and(|image| table.has_empty_shape(image))
}

/// Leaves the row as the first form has it, if no value suffers by that.
pub fn fall_back(row: &mut RowChange) {
    row.computed.clear();
    if row.scalars.iter().all(|scalar| scalar.is_only_a_type()) {
        row.scalars.clear();
    }
}
