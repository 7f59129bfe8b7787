//! Why a statement waited for another region, and what would spare it that.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Commit,
    Move,
    Borrow,
    NewValue,
    WholeTable,
    Reference,
    Lock,
    Serializable,
    Schema,
    Lease,
}

use Cause::*;

impl Cause {
    pub const ALL: [Self; 10] =
        [Commit, Move, Borrow, NewValue, WholeTable, Reference, Lock, Serializable, Schema, Lease];

    /// Its label in the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Commit => "commit",
            Move => "move",
            Borrow => "borrow",
            NewValue => "new_value",
            WholeTable => "whole_table",
            Reference => "reference",
            Lock => "lock",
            Serializable => "serializable",
            Schema => "schema",
            Lease => "lease",
        }
    }

    /// The reason, and the remedy.
    pub fn advice(self) -> (&'static str, &'static str) {
        match self {
            Commit => ("each commit goes to a majority of regions", "put more writes into one transaction"),
            Move => (
                "its rows moved here from another region",
                "none, if it stops by itself; else keep each user in one region, group a tenant's tables, or set writes to \
                optimistic",
            ),
            Borrow => (
                "other regions write the same rows",
                "send these writes to one region, or give each region a row of its own",
            ),
            NewValue => (
                "a new key or unique value is checked with the region that has it",
                "use generated ids, trust a table of random UUIDs, begin the key with the tenant, or set writes to optimistic",
            ),
            WholeTable => (
                "it needs a whole table or index",
                "give the table a primary key, name the rows by it, and lock rows outside stored code",
            ),
            Reference => (
                "it deletes, rekeys or locks a row that children in any region may refer to",
                "do many such rows in one statement, or use a weaker lock",
            ),
            Lock => ("its named lock was last used in another region", "use each name in one region"),
            Serializable => (
                "SERIALIZABLE transactions run in one region at a time",
                "send them all to one region, or use row locks at a lower level",
            ),
            Schema => (
                "it changes or locks a table, or waits for one that does",
                "keep schema changes and table locks out of everyday work",
            ),
            Lease => (
                "this region had no read lease on its tables",
                "none, if it stops by itself; else look at the links, or allow local reads",
            ),
        }
    }
}
