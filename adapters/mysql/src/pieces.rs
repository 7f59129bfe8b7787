//! Gets a value of any length into the server. No packet may be longer than `max_allowed_packet`, nor may the result
//! of CONCAT, and the count of prepared statements is clients' to use up.

use super::connect::{Fault, Link, TOO_LARGE};
use super::packing::long_digest;

/// Its literal is twice as long.
pub const PIECE_BYTES: usize = 1 << 20;
/// What MAKE_SET takes.
const PIECES_PER_SET: usize = 64;

impl Link {
    pub async fn set_variable(&mut self, variable: &str, value: &[u8]) -> Result<(), Fault> {
        if value.len() <= PIECE_BYTES {
            return self.run(format!("set {variable} = x'{}'", hex::encode(value))).await;
        }
        let pieces: Vec<_> = (0..value.len().div_ceil(PIECE_BYTES)).map(|at| format!("@rowhome_piece_{at}")).collect();
        let (mut seam, list) = (String::new(), pieces.join(", "));
        let whole = if value.len() < self.packet_bytes_max {
            format!("concat({list})")
        } else if !self.version.is_mariadb() {
            format!("(select group_concat({list} separator ''))")
        } else {
            // MariaDB limits that too, but not these. The commas are told by the value's digest, which it cannot hold.
            seam = hex::encode(long_digest(value));
            let set = |some: &[String]| format!("make_set(-1, {})", some.join(", "));
            let sets: Vec<_> = pieces.chunks(PIECES_PER_SET).map(set).collect();
            format!("regexp_replace({}, _binary '{seam},', x'')", set(&sets))
        };
        for (at, (name, piece)) in pieces.iter().zip(value.chunks(PIECE_BYTES)).enumerate() {
            let seam = hex::encode(if at + 1 < pieces.len() { &seam } else { "" });
            self.run(format!("set {name} = x'{}{seam}'", hex::encode(piece))).await?;
        }
        let sql =
            format!("set {variable} = {whole}; set {} = null; select length({variable})", pieces.join(" = null, "));
        match self.row(sql).await?.number(0) == Some(value.len()) {
            true => Ok(()),
            false => Err(Fault {
                code: Some(TOO_LARGE),
                message: format!("the server cannot make a value of {} bytes; raise max_allowed_packet", value.len()),
            }),
        }
    }

    /// Runs one statement, however long it is.
    pub async fn run_long(&mut self, sql: String) -> Result<(), Fault> {
        if self.takes(sql.len()) {
            return self.run(sql).await;
        }
        self.set_variable("@rowhome_long", sql.as_bytes()).await?;
        self.run(
            "set @rowhome_long = convert(@rowhome_long using utf8mb4); prepare rowhome_long from @rowhome_long;
            set @rowhome_long = null; execute rowhome_long; deallocate prepare rowhome_long",
        )
        .await
    }
}
