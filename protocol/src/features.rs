//! The forms of entry and message that came after the log's format 2. A region uses one only once every member of the
//! cluster has announced it.

bitflags::bitflags! {
    /// Their names, in lower case, are stored in logs and sent to peers: add, never rename.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u32 {
        /// An operator can make an entry void.
        const VOID = 1;
        /// `verify` reads rows in a way of its own, and compares more than tables.
        const AUDIT = 1 << 1;
        /// The second form of PostgreSQL's changes.
        const POSTGRES_2 = 1 << 2;
        /// The second form of MySQL's changes.
        const MYSQL_2 = 1 << 3;
        /// The second form of Redis's blocks.
        const REDIS_2 = 1 << 4;
        /// A large part of a transaction's changes travels in several chunks.
        const FRAGMENTS = 1 << 5;
        /// A Redis script may use keys that it does not declare.
        const WIDE_SCRIPTS = 1 << 6;
        /// PostgreSQL's changes may make, alter and drop databases, and be to any of them.
        const DATABASES = 1 << 7;
        /// MySQL's ids may be dense, and its changes may be to accounts and sequences, or sort a table's rows.
        const MYSQL_3 = 1 << 8;
        /// PostgreSQL's changes may be to large objects.
        const LARGE_OBJECTS = 1 << 9;
        /// A request may ask for only some keys of a range.
        const SPARSE_NEEDS = 1 << 10;
    }
}

impl Features {
    pub fn names(self) -> Vec<String> {
        self.iter_names().map(|(name, _)| name.to_lowercase()).collect()
    }

    /// Nothing for one of a later release.
    pub fn named(name: &str) -> Option<Self> {
        Self::from_name(&name.to_uppercase())
    }

    /// Those among these names that this release knows.
    pub fn among(names: &[String]) -> Self {
        names.iter().filter_map(|name| Self::named(name)).collect()
    }
}
