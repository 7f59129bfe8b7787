//! The statements that are meant for the sidecar, and not for the database.

/// `select rowhome.NAME(...)`, whose arguments are the words of the command of that name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Place,
    Cap,
}

impl Order {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "place" => Some(Self::Place),
            "cap" => Some(Self::Cap),
            _ => None,
        }
    }
}

/// `show rowhome.NAME`. The sidecar leaves the rows in the session as JSON, and the server makes a result of them, so
/// every protocol and driver gets what it expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Status,
    Statements,
}

impl View {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "status" => Some(Self::Status),
            "statements" => Some(Self::Statements),
            _ => None,
        }
    }

    /// Each with a type that both engines know.
    pub fn columns(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Status => &[
                ("region", "text"),
                ("role", "text"),
                ("leader", "text"),
                ("round_trip_ms", "bigint"),
                ("apply_lag_ms", "bigint"),
                ("state", "text"),
            ],
            Self::Statements => &[
                ("id", "text"),
                ("round_trips", "bigint"),
                ("waited_ms", "bigint"),
                ("cap", "bigint"),
                ("reason", "text"),
                ("remedy", "text"),
                ("statement", "text"),
            ],
        }
    }
}
