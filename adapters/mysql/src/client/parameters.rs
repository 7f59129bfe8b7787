//! Reads the values that COM_STMT_EXECUTE binds, as literals. They only help to tell a statement's keys.

use bytes::Bytes;
use mysql_async::consts::ColumnType::{self, *};
use mysql_async::consts::Command;

use super::wire::Fields;

/// A longer value is taken for unknown.
const LITERAL_BYTES_MAX: usize = 4096;

type Literal = Option<Vec<u8>>;

pub fn text(value: &[u8], charset: &str) -> Literal {
    let is_plain = value.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-') && charset != "binary";
    let literal =
        || if is_plain { [b"'", value, b"'"].concat() } else { format!("_{charset} x'{}'", hex::encode(value)).into() };
    (value.len() <= LITERAL_BYTES_MAX).then(literal)
}

/// Nothing if the packet is too short.
fn literal(fields: &mut Fields, kind: Option<ColumnType>, is_unsigned: bool, charset: &str) -> Option<Literal> {
    let mut integer = |bytes: usize| {
        let (value, spare) = (fields.int(bytes)?, 64 - 8 * bytes);
        Some(if is_unsigned { value.to_string() } else { ((value << spare) as i64 >> spare).to_string() })
    };
    let printed = match kind {
        Some(MYSQL_TYPE_NULL) => "null".into(),
        Some(MYSQL_TYPE_TINY) => integer(1)?,
        Some(MYSQL_TYPE_SHORT) => integer(2)?,
        Some(MYSQL_TYPE_LONG) => integer(4)?,
        Some(MYSQL_TYPE_LONGLONG) => integer(8)?,
        Some(MYSQL_TYPE_FLOAT) => format!("{:e}", f64::from(f32::from_bits(fields.int(4)? as u32))),
        Some(MYSQL_TYPE_DOUBLE) => format!("{:e}", f64::from_bits(fields.int(8)?)),
        Some(MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP) => {
            let mut parts = Fields(fields.string()?);
            let [year, month, day, hour, minute, second, micros] =
                [2, 1, 1, 1, 1, 1, 4].map(|bytes| parts.int(bytes).unwrap_or(0));
            format!("'{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{micros:06}'")
        }
        Some(MYSQL_TYPE_TIME) => {
            let mut parts = Fields(fields.string()?);
            let [sign, days, hour, minute, second, micros] =
                [1, 4, 1, 1, 1, 4].map(|bytes| parts.int(bytes).unwrap_or(0));
            format!("'{}{}:{minute:02}:{second:02}.{micros:06}'", if sign == 0 { "" } else { "-" }, days * 24 + hour)
        }
        Some(MYSQL_TYPE_TINY_BLOB | MYSQL_TYPE_BLOB | MYSQL_TYPE_MEDIUM_BLOB | MYSQL_TYPE_LONG_BLOB) => {
            return fields.string().map(|value| text(value, "binary"));
        }
        _ => return fields.string().map(|value| text(value, charset)),
    };
    Some(Some(printed.into()))
}

/// Gives the packet with its types written out, and the values. `fields` begin after the statement's id.
pub fn bind(
    id: u32,
    mut fields: Fields,
    count: usize,
    types: &mut Vec<u8>,
    long_data: &[Bytes],
    charset: &str,
) -> Option<(Bytes, Vec<Literal>)> {
    let mut packet = [&[Command::COM_STMT_EXECUTE as u8][..], &id.to_le_bytes(), fields.take(5)?].concat();
    if count == 0 {
        return Some((packet.into(), Vec::new()));
    }
    let nulls = fields.take(count.div_ceil(8))?;
    if fields.int(1)? != 0 {
        *types = fields.take(2 * count)?.to_vec();
    }
    packet.extend([nulls, &[1], types.get(..2 * count)?, fields.0].concat());
    let long: std::collections::BTreeSet<_> =
        long_data.iter().filter_map(|packet| Fields(packet.get(5..)?).int(2)).collect();
    let value = |(at, kind): (usize, &[u8])| match () {
        () if long.contains(&(at as u64)) => Some(None),
        () if nulls[at / 8] >> (at % 8) & 1 == 1 => Some(Some(b"null".into())),
        () => literal(&mut fields, ColumnType::try_from(kind[0]).ok(), kind[1] & 0x80 != 0, charset),
    };
    Some((packet.into(), types.chunks(2).enumerate().map(value).collect::<Option<_>>()?))
}
