//! Plays the files in `transcripts/` on three regions that are 20 ms apart, there and back.
//!
//! A line is a command, and after `=>` all that the regions then tell their drivers. With no `=>` they must say nothing.
//! A blank line starts new regions, in which `eu` owns every row. [`Player::play`] has the commands.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use colorstore::{Need, Patience, Sight, TxnId};
use consensus::Region;
use protocol::{Due, Event, Part, Path, Seal, Staging};
use rowhome_simulator::{NAMES, News, Steady, key, table};

struct Player {
    steady: Steady,
    transactions: BTreeMap<String, TxnId>,
    reads: BTreeMap<(Region, u64), String>,
}

fn region(name: &str) -> Region {
    NAMES.iter().position(|known| *known == name).expect("a region's name")
}

fn number(word: &str) -> usize {
    word.parse().expect("a number")
}

/// Its length in bytes, and any of `more`, `ordered`, `slow`, `schema` and `fragments`, which are of 10 bytes.
fn part(bytes: &str, words: &[&str]) -> Part {
    let has = |word| words.contains(&word);
    let executed = Path::Executed { alters_schema: has("schema"), concerns_all: false, is_slow: has("slow") };
    let path = if has("ordered") { Path::Ordered { tables: None } } else { executed };
    Part {
        changes: vec![b'x'; number(bytes)].into(),
        fragment_bytes: has("fragments").then_some(10),
        seal: (!has("more")).then_some(Seal { path, client: 0 }),
        ..Part::default()
    }
}

impl Player {
    /// Gives what the command itself answers.
    fn play(&mut self, words: &[&str]) -> Option<String> {
        let (now, steady) = (self.steady.now(), &mut self.steady);
        match *words {
            ["wait", milliseconds] => steady.wait(number(milliseconds) as u64),
            ["cut", name] => drop(steady.cut_off.insert(region(name))),
            ["heal"] => steady.cut_off.clear(),
            ["hold", name] => drop(steady.held.insert(region(name))),
            ["apply", name] => return Some(self.apply(region(name))),
            ["pause", name] => steady.cores[region(name)].pause(true),
            ["resume", name] => steady.cores[region(name)].pause(false),
            ["database", name] => {
                return Some(steady.cores[region(name)].applied().map_or("lost", |_| "trusted").into());
            }
            [txn, "begin", name] => {
                let id = steady.cores[region(name)].begin(now.as_micros() as u64);
                self.transactions.insert(txn.into(), id);
            }
            [read, "read", name, row] => {
                let (core, row) = (&mut steady.cores[region(name)], number(row));
                let freshness =
                    core.freshness(&Sight::Tables { tables: vec![table(row)], rows: Some(vec![key(row)]) }, now);
                let Some(waiting) = core.read(freshness, now) else { return Some(format!("{read} runs")) };
                self.reads.insert((region(name), waiting), read.into());
                return core.asks_leader(waiting).then(|| format!("{read} asks the leader"));
            }
            [txn, "venture", row] => {
                let txn = self.transactions[txn];
                let is_open = steady.cores[txn.color()].venture(txn, vec![Need::own(key(number(row)))], now);
                return (!is_open).then(|| "it must wait".into());
            }
            [txn, ref words @ ..] => self.drive(self.transactions[txn], words),
            [] => {}
        }
        None
    }

    fn drive(&mut self, txn: TxnId, words: &[&str]) {
        let now = self.steady.now();
        let core = &mut self.steady.cores[txn.color()];
        match *words {
            ["pin", row] => core.request(txn, vec![Need::own(key(number(row)))], Patience::Wait, now),
            ["share", row] => core.request(txn, vec![Need::share(key(number(row)))], Patience::Wait, now),
            ["unpin"] => core.unpin(txn, Default::default()),
            ["watch_writes"] => core.watch_writes(txn),
            ["hand_in", bytes, ref words @ ..] => core.hand_in(txn, part(bytes, words)),
            ["watch"] => core.watch(txn),
            ["confirmed"] => core.confirmed(txn),
            ["committed_locally"] => core.committed_locally(txn),
            ["end"] => drop(core.end(txn)),
            ["staged", name] => {
                let staging = Staging { marker: core.marker(txn), through: u64::MAX };
                self.steady.cores[region(name)].report_staging(txn.color(), staging);
            }
            _ => panic!("no command {words:?}"),
        }
    }

    /// The entries of one batch.
    fn apply(&mut self, region: Region) -> String {
        let entries = self.steady.apply(region).map(|batch| batch.entries).unwrap_or_default();
        let describe = |Due { color, entry, present, .. }: &Due| {
            let is_its = |(_, txn): &(_, &TxnId)| {
                txn.color() == *color && self.steady.cores[*color].marker(**txn) == entry.marker
            };
            let name = self.transactions.iter().find(is_its).map_or("", |(name, _)| name);
            let hands_over = if entry.recolorings.is_empty() { "" } else { " with keys" };
            match () {
                () if entry.abandoned => format!("{name} abandoned"),
                () if entry.is_sequel => format!("{name} sequel"),
                () if entry.is_continued => format!("{name} fragment"),
                () if !entry.chunk.is_empty() => format!("{name} chunk"),
                () if *present => format!("{name} present"),
                () if entry.is_transaction() => format!("{name}{hands_over}"),
                () => format!("nothing{hands_over}"),
            }
        };
        format!("[{}]", entries.iter().map(describe).collect::<Vec<_>>().join(", "))
    }

    fn answer(&mut self, command: &str) -> String {
        let mut said = Vec::from_iter(self.play(&Vec::from_iter(command.split_whitespace())));
        self.steady.carry_out();
        let name = |txn| self.transactions.iter().find(|(_, id)| **id == txn).unwrap().0;
        said.extend(self.steady.news.drain(..).map(|news| match news {
            News::Event(txn, Event::Step(step)) => format!("{} {step:?}", name(txn)),
            News::Event(txn, Event::Answer(answer)) => format!("{} {answer:?}", name(txn)),
            News::Event(txn, event) => format!("{} {event:?}", name(txn)),
            News::Fresh(region, read) => format!("{} runs", self.reads[&(region, read)]),
        }));
        said.join(", ")
    }
}

fn play(transcripts: &str) {
    for transcript in transcripts.split("\n\n") {
        let mut player = Player { steady: Steady::start(), transactions: BTreeMap::new(), reads: BTreeMap::new() };
        for line in transcript.lines().filter(|line| !line.starts_with('#')) {
            let (command, right) = line.split_once("=>").unwrap_or((line, ""));
            let said = catch_unwind(AssertUnwindSafe(|| player.answer(command))).unwrap_or_else(|panic| {
                let text = panic.downcast_ref::<String>().cloned().unwrap_or_default();
                format!("panic: {}", text.split_once("} ").map_or(&*text, |(_, fault)| fault))
            });
            assert_eq!(said, right.trim(), "at `{line}` in\n{transcript}");
        }
    }
}

#[test]
fn the_executed_path() {
    play(include_str!("transcripts/executed.txt"));
}

#[test]
fn the_ordered_path() {
    play(include_str!("transcripts/ordered.txt"));
}

#[test]
fn chunks() {
    play(include_str!("transcripts/chunks.txt"));
}

#[test]
fn batches() {
    play(include_str!("transcripts/batches.txt"));
}

#[test]
fn leases() {
    play(include_str!("transcripts/leases.txt"));
}

#[test]
fn ventures() {
    play(include_str!("transcripts/ventures.txt"));
}
