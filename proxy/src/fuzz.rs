//! Ways into each decoder that reads from the network, for `make fuzz`. None may panic, whatever it is given.

use std::collections::BTreeMap;
use std::sync::Arc;

use colorstore::Labels;
use consensus::proto::{Entry, Frame, GroupState, Roster};
use consensus::storage::{Disk, StorageError};
use consensus::{COLORS, Color, Settings, Time};
use parking_lot::Mutex;
use prost::Message as _;
use protocol::{Core, Recovered};
pub use rowhome_mysql::fuzz::{packet as mysql_packet, statement as mysql_statement};
pub use rowhome_postgres::fuzz::statement as postgres_statement;
pub use rowhome_redis::fuzz::command as redis_command;

#[derive(Default)]
struct Entries(Mutex<BTreeMap<(Color, u64), Entry>>);

impl Disk for Entries {
    fn state(&self, _: Color) -> Result<GroupState, StorageError> {
        Ok(GroupState::default())
    }

    fn entry(&self, color: Color, index: u64) -> Result<Entry, StorageError> {
        self.0.lock().get(&(color, index)).cloned().ok_or(StorageError::Compacted)
    }
}

/// A frame from a region that has passed the handshake.
pub fn peer_frame(input: &[u8]) {
    let (Ok(frame), disk) = (Frame::decode(input), Arc::new(Entries::default())) else { return };
    let roster = Roster::founded(&["eu", "us", "ap"].map(|name| (name.into(), String::new())));
    let mut core =
        Core::new(Settings { region: 0, generation: 0, seed: 0 }, Default::default(), roster, disk.clone(), Time::ZERO)
            .expect("its disk is new");
    let _ =
        core.recover(Recovered { applied: vec![0; COLORS], markers: Default::default(), labels: Labels::initial(3) });
    for (message, step) in frame.messages.into_iter().zip(0..) {
        let now = Time::from_millis(100 * step);
        core.tick(now, 100 * step);
        core.receive(1, message, now);
        for write in core.flush(now).output.writes {
            disk.0.lock().extend(write.entries.into_iter().map(|entry| ((write.color, entry.index), entry)));
            core.persisted(write.color, write.number);
        }
        match core.next_batch(|_| 0) {
            Ok(Some(batch)) => core.batch_applied(&batch),
            Ok(None) => {}
            // A sidecar stops there too.
            Err(_) => return,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Runs the stored inputs, which include each that ever caused a panic, and seeded changes of them.
    fn survives(name: &str, decoder: fn(&[u8])) {
        let stored =
            std::fs::read_to_string(format!("{}/../fuzz/seeds/{name}.hex", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(stored.lines().count() > 1);
        let mut dice = StdRng::seed_from_u64(0);
        for seed in stored.lines().map(|line| hex::decode(line).unwrap()) {
            decoder(&seed);
            for _ in 0..200 {
                let (mut input, at) = (seed.clone(), dice.random_range(0..seed.len()));
                match dice.random_range(0..3) {
                    0 => input.truncate(at),
                    1 => input[at] = dice.random(),
                    _ => drop(input.remove(at)),
                }
                assert!(std::panic::catch_unwind(|| decoder(&input)).is_ok(), "{name}: {}", hex::encode(&input));
            }
        }
    }

    #[test]
    fn no_input_causes_a_panic() {
        survives("postgres_statement", postgres_statement);
        survives("mysql_statement", mysql_statement);
        survives("mysql_packet", mysql_packet);
        survives("redis_command", redis_command);
        survives("peer_frame", peer_frame);
    }

    #[test]
    fn nor_does_deep_nesting() {
        for (open, close) in
            [("(", ")"), ("f(", ")"), ("begin not atomic ", "; end"), ("case when 1 then ", " end"), ("(select ", ")")]
        {
            let nested = format!("{}1{}", open.repeat(5000), close.repeat(5000));
            for text in [format!("\0update t set v = {nested} where id = 1"), format!("\0{nested}")] {
                postgres_statement(text.as_bytes());
                mysql_statement(text.as_bytes());
            }
        }
    }
}
