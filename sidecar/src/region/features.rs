//! Which forms of entry and message a region may use: those that every member has announced.

use std::sync::atomic::Ordering::Relaxed;

use consensus::proto::Notes;

use super::Region;
use crate::engine::{Features, Refusal};

/// The name of each other member, with what it has announced. A region that is away counts with its last word.
fn announced(notes: &Notes, me: usize) -> Vec<(String, Features)> {
    let roster = notes.roster.clone().unwrap_or_default();
    let member = |region: usize| {
        let said = notes.announcements.get(&(region as u32)).filter(|it| it.since == roster.seats[region].since);
        (roster.name(region).into(), said.map(|it| Features::among(&it.features)).unwrap_or_default())
    };
    roster.seated().iter().filter(|region| *region != me).map(member).collect()
}

impl Region {
    /// What every member has announced.
    pub fn features(&self) -> Features {
        Features::from_bits_truncate(self.features.load(Relaxed))
    }

    pub(super) fn reckon_features(&self) {
        let announced = announced(&self.log.notes(), self.number);
        self.features.store(announced.iter().fold(Features::all(), |common, (_, own)| common & *own).bits(), Relaxed);
    }

    /// Refuses, by the names of those who lack them, features that not every member has announced.
    pub fn require(&self, features: Features) -> Result<(), Refusal> {
        let missing = features - self.features();
        if missing.is_empty() {
            return Ok(());
        }
        let announced = announced(&self.log.notes(), self.number).into_iter();
        let late: Vec<_> = announced.filter(|(_, own)| !own.contains(missing)).map(|(name, _)| name).collect();
        if late.is_empty() {
            return Ok(());
        }
        Err(Refusal::new(
            format!(
                "this needs the feature {}, which {} has not announced",
                missing.names().join(", "),
                late.join(", ")
            ),
            "Run this release of rowhome in every region, and try again.",
        ))
    }
}

#[cfg(test)]
mod tests {
    use consensus::proto::{Announcement, Roster};

    use super::*;

    #[test]
    fn only_the_word_of_a_seats_present_holder_counts() {
        let roster = Roster::founded(&["eu", "us", "ap", "sa"].map(|name| (name.into(), String::new())));
        let said = |since| Announcement { since, features: vec!["void".into(), "of_a_later_release".into()] };
        let notes =
            Notes { roster: Some(roster), announcements: [(1, said(0)), (2, said(7))].into(), ..Notes::default() };
        let right = [("us", Features::VOID), ("ap", Features::empty()), ("sa", Features::empty())];
        assert_eq!(announced(&notes, 0), right.map(|(name, features)| (name.to_string(), features)));
    }
}
