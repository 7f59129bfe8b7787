//! A session's settings that bear on its waits in the sidecar, among them rowhome's own: `reads`, `after`, `writes`
//! and `position`. Each engine only spells their names in its own way.

use std::time::Duration;

use consensus::{COLORS, Vector};

use super::Transaction;
use crate::settings::Writes;

#[derive(Clone, Debug, Default)]
pub struct Preferences {
    pub lock_timeout: Option<Duration>,
    pub statement_timeout: Option<Duration>,
    /// Reads take the database as it is, without waiting for other regions' commits.
    pub local_reads: bool,
    /// A position that local reads wait for all the same.
    pub after: Option<Vector>,
    /// Nothing for the sidecar's default.
    pub writes: Option<Writes>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct WrongSetting<'a> {
    /// `reads`, `after` or `writes`.
    pub name: &'static str,
    pub value: &'a str,
}

impl WrongSetting<'_> {
    /// What it may be set to.
    pub fn right(&self) -> &'static str {
        match self.name {
            "reads" => "'fresh' or 'local'",
            "writes" => "'wait' or 'optimistic'",
            _ => "a position that rowhome has given",
        }
    }
}

impl Preferences {
    /// Takes `None` for a setting that is not set.
    pub fn of_settings<'a>([reads, after, writes]: [Option<&'a str>; 3]) -> Result<Self, WrongSetting<'a>> {
        let local_reads = match reads {
            None | Some("fresh") => false,
            Some("local") => true,
            Some(value) => return Err(WrongSetting { name: "reads", value }),
        };
        let position = |value: &'a str| {
            let position: Option<Vector> = value.split('-').map(|index| index.parse().ok()).collect();
            position.filter(|position| position.len() <= COLORS).ok_or(WrongSetting { name: "after", value })
        };
        let position = after.map(position).transpose()?;
        let writes =
            writes.map(|value| Writes::named(value).ok_or(WrongSetting { name: "writes", value })).transpose()?;
        Ok(Self { local_reads, after: position, writes, ..Self::default() })
    }
}

impl Transaction {
    /// All that this session may have seen, in the form that `after` takes.
    pub fn position(&self) -> String {
        Vec::from_iter(self.region.position().iter().map(u64::to_string)).join("-")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_read_or_named_as_wrong() {
        let read = |reads, after| Preferences::of_settings([reads, after, None]).map(|it| (it.local_reads, it.after));
        assert_eq!(read(None, None), Ok((false, None)));
        assert_eq!(read(Some("local"), Some("3-0-7")), Ok((true, Some(vec![3, 0, 7]))));
        assert_eq!(read(Some("stale"), None), Err(WrongSetting { name: "reads", value: "stale" }));
        let writes = |value| Preferences::of_settings([None, None, Some(value)]).map(|it| it.writes);
        assert_eq!(writes("Optimistic"), Ok(Some(Writes::Optimistic)));
        assert_eq!(writes("hopeful").unwrap_err().right(), "'wait' or 'optimistic'");
        for value in ["", "1-2-3-4-5-6", "1--2", "x", "99999999999999999999"] {
            assert_eq!(read(Some("fresh"), Some(value)), Err(WrongSetting { name: "after", value }));
        }
    }
}
