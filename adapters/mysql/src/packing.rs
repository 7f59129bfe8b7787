//! Several images as one string: each with four bytes of length before it.
//!
//! SQL cannot make a string that is longer than `max_allowed_packet`. So where it compares whole rows, a long value
//! stands by its digest, and the string is **brief**. The log has only whole strings.

use sha2::{Digest, Sha256};

use super::values::Column;
use super::weighing;

const NULL_FIELD: u32 = u32::MAX;
const LONG_FIELD: u32 = u32::MAX - 1;
/// So that a row of as many columns as InnoDB allows fits the smallest packet.
const BRIEF_BYTES_MAX: usize = 2048;

pub fn long_digest(image: &[u8]) -> [u8; 32] {
    weighing(image.len(), || Sha256::digest(image).into())
}

fn field(column: &Column, image: &str) -> String {
    let field = format!("concat(unhex(lpad(hex(length({image})), 8, '0')), {image})");
    if column.is_nullable { format!("if({image} is null, x'{NULL_FIELD:x}', {field})") } else { field }
}

fn joined(fields: impl Iterator<Item = String>) -> String {
    format!("concat(x'', {})", fields.collect::<Vec<_>>().join(", "))
}

/// SQL for these columns' images as one string. In a trigger it fails if that is too long.
pub fn pack<'a>(columns: impl IntoIterator<Item = &'a Column>, row: &str) -> String {
    joined(columns.into_iter().map(|column| field(column, &column.short_image(&column.of(row)))))
}

/// SQL for a brief string.
pub fn pack_briefly<'a>(columns: impl IntoIterator<Item = &'a Column>, row: &str) -> String {
    joined(columns.into_iter().map(|column| {
        let image = column.image(&column.of(row));
        let (whole, long) = (field(column, &image), format!("concat(x'{LONG_FIELD:x}', unhex(sha2({image}, 256)))"));
        if column.is_large() { format!("if(length({image}) > {BRIEF_BYTES_MAX}, {long}, {whole})") } else { whole }
    }))
}

/// The same string as [`pack`] makes.
pub fn packed<'a>(images: impl IntoIterator<Item = Option<&'a [u8]>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for image in images {
        bytes.extend(image.map_or(NULL_FIELD, |image| image.len() as u32).to_be_bytes());
        let image = image.unwrap_or_default();
        weighing(image.len(), || bytes.extend_from_slice(image));
    }
    bytes
}

/// Nothing unless it holds exactly `count` images.
pub fn unpacked(mut bytes: &[u8], count: usize) -> Option<Vec<Option<&[u8]>>> {
    let mut images = Vec::with_capacity(count);
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let length = Some(u32::from_be_bytes(*length)).filter(|length| *length != NULL_FIELD);
        let image;
        (image, bytes) = rest.split_at_checked(length.unwrap_or(0) as usize)?;
        images.push(length.map(|_| image));
    }
    (bytes.is_empty() && images.len() == count).then_some(images)
}

/// The string that [`pack_briefly`] makes of the same values.
pub fn brief(columns: &[&Column], whole: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (column, image) in columns.iter().zip(unpacked(whole, columns.len()).unwrap_or_default()) {
        match image.filter(|image| image.len() > BRIEF_BYTES_MAX && column.is_large()) {
            Some(long) => bytes.extend(LONG_FIELD.to_be_bytes().into_iter().chain(long_digest(long))),
            None => bytes.extend(packed([image])),
        }
    }
    bytes
}
