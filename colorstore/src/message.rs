//! What regions tell each other about keys. Field numbers are a released format: add, never reuse.

use crate::{Color, KeyRange, Need, TableId};

/// Names a transaction in the whole cluster. The smaller is the older.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct TxnId {
    /// Microseconds by its region's wall clock, made unique there. Only fairness rests on that clock.
    #[prost(uint64, tag = 1)]
    pub born: u64,
    #[prost(uint32, tag = 2)]
    pub region: u32,
}

impl TxnId {
    pub fn color(self) -> Color {
        self.region as Color
    }
}

/// Part of an entry in the log of the range's old color.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Recoloring {
    #[prost(message, required, tag = 1)]
    pub range: KeyRange,
    #[prost(uint32, tag = 2)]
    pub color: u32,
    /// Where a borrowed range goes back to.
    #[prost(uint32, optional, tag = 3)]
    pub lender: Option<u32>,
    #[prost(enumeration = "Reason", tag = 4)]
    pub reason: i32,
}

/// Why keys change color.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Reason {
    /// A transaction needed them, and nobody else was known to use them.
    Need = 0,
    Loan = 1,
    Return = 2,
    Heat = 3,
    /// They are used with keys that moved, or share their prefix, or come next.
    Correlation = 4,
    Forecast = 5,
    Operator = 6,
    Budget = 7,
    /// They are no keys: this changes a rule.
    Rule = 8,
}

/// What a logged transaction tells placement, and other regions' ventures.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Usage {
    /// Milliseconds by its region's wall clock.
    #[prost(uint64, tag = 1)]
    pub at: u64,
    /// Tells its connection from others in its region.
    #[prost(uint64, tag = 2)]
    pub client: u64,
    /// The rows that it wrote or locked, in that order.
    #[prost(bytes = "vec", repeated, tag = 3)]
    pub keys: Vec<Vec<u8>>,
    /// What else it pinned of tables, but for its shares of their schemas. Ventures go by this and the next two.
    #[prost(message, repeated, tag = 4)]
    pub others: Vec<KeyRange>,
    /// In place of both, if it had too many keys to list, or a table as a whole.
    #[prost(fixed64, repeated, tag = 5)]
    pub tables: Vec<TableId>,
    /// It has written nothing that those do not cover. Otherwise it conflicts with every venture.
    #[prost(bool, tag = 6)]
    pub is_complete: bool,
}

/// How a region that takes writes is doing, in milliseconds.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Report {
    /// To each region, or 0 where it is not known.
    #[prost(uint32, repeated, tag = 1)]
    pub round_trips: Vec<u32>,
    /// How long a committed entry waits to be applied.
    #[prost(uint32, tag = 2)]
    pub lag: u32,
}

/// A transaction's request for keys. It goes to every region, so all see one queue, and whoever comes to own a key
/// already knows who is waiting for it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Ask {
    #[prost(message, required, tag = 1)]
    pub txn: TxnId,
    /// Tells this request from the transaction's others.
    #[prost(uint64, tag = 2)]
    pub number: u64,
    #[prost(message, repeated, tag = 3)]
    pub needs: Vec<Need>,
    /// Refuse instead of waiting for another transaction.
    #[prost(bool, tag = 4)]
    pub impatient: bool,
    /// A higher rank goes before any age. It is raised to pass in a cycle that is only queue order.
    #[prost(uint32, tag = 5)]
    pub rank: u32,
    /// Keys that it is likely to need next. They come along if they are free, and are never waited for.
    #[prost(message, repeated, tag = 6)]
    pub wishes: Vec<Need>,
}

/// Ends an [`Ask`]: from its asker as a withdrawal, or from an owner as a refusal of these ranges.
#[derive(Clone, PartialEq, prost::Message)]
pub struct End {
    #[prost(message, required, tag = 1)]
    pub txn: TxnId,
    #[prost(uint64, tag = 2)]
    pub number: u64,
    #[prost(message, repeated, tag = 3)]
    pub refused: Vec<KeyRange>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
pub enum WaitKind {
    /// For keys that the holder pins.
    Pin = 0,
    /// Only because the holder's request is ahead in the queue.
    Queue = 1,
    /// For a lock inside one database.
    Database = 2,
}

/// An edge of the wait-for graph.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub struct Wait {
    #[prost(message, required, tag = 1)]
    pub waiter: TxnId,
    #[prost(message, required, tag = 2)]
    pub holder: TxnId,
    #[prost(enumeration = "WaitKind", tag = 3)]
    pub kind: i32,
    /// The waiter's request, so that two short waits do not look like one long one.
    #[prost(uint64, tag = 4)]
    pub number: u64,
}

/// All the waits that one region knows at first hand.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Waits {
    #[prost(message, repeated, tag = 1)]
    pub waits: Vec<Wait>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Body {
    #[prost(message, tag = 1)]
    Ask(Ask),
    #[prost(message, tag = 2)]
    End(End),
    #[prost(message, tag = 3)]
    Waits(Waits),
    #[prost(message, tag = 4)]
    Report(Report),
}

/// A message between stores. Any may be lost, repeated or late: only the log changes who owns what.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Note {
    #[prost(oneof = "Body", tags = "1, 2, 3, 4")]
    pub body: Option<Body>,
}
