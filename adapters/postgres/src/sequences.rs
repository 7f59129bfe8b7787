//! Where each of a database's sequences is dense, if anywhere. `sql/sequences.sql` has their states.

use std::collections::HashMap;

use colorstore::Color;

use crate::Fault;
use crate::side::Connection;

#[derive(Clone, Copy, Debug)]
pub struct Dense {
    pub oid: u32,
    /// Names it in every region.
    pub id: i64,
    pub home: Color,
    /// A session keeps some of its values in hand.
    pub is_cached: bool,
}

#[derive(Debug, Default)]
pub struct Sequences {
    /// Nothing for one that every region may draw from.
    by_oid: HashMap<u32, Option<Dense>>,
    by_name: HashMap<String, Vec<u32>>,
}

impl Sequences {
    pub(crate) async fn read(client: &Connection) -> Result<Self, Fault> {
        let sql = "select seq, relname::text, id, home, seqcache > 1
            from pg_rowhome.sequences join pg_class c on c.oid = seq join pg_sequence on seqrelid = seq";
        let mut sequences = Self::default();
        for row in client.query_typed(&client.side.sql(sql), &[]).await? {
            let (oid, id, home): (u32, Option<i64>, Option<i32>) = (row.get(0), row.get(2), row.get(3));
            let dense = id.zip(home).map(|(id, home)| Dense { oid, id, home: home as Color, is_cached: row.get(4) });
            sequences.by_oid.insert(oid, dense);
            sequences.by_name.entry(row.get(1)).or_default().push(oid);
        }
        Ok(sequences)
    }

    pub fn knows(&self, oid: u32) -> bool {
        self.by_oid.contains_key(&oid)
    }

    pub fn dense(&self, oid: u32) -> Option<Dense> {
        *self.by_oid.get(&oid)?
    }

    pub fn all_dense(&self) -> impl Iterator<Item = Dense> {
        self.by_oid.values().flatten().copied()
    }

    /// In any schema.
    pub fn named(&self, name: &str) -> &[u32] {
        self.by_name.get(name).map_or(&[], Vec::as_slice)
    }
}
