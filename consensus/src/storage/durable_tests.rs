use rand::{Rng, SeedableRng};

use super::*;

fn open(folder: &Path, name: &str) -> Result<DurableLog, StorageError> {
    DurableLog::open(folder, name, &Roster::founded(&["eu", "us"].map(|name| (name.into(), String::new()))))
}

fn write(term: u64, indexes: std::ops::RangeInclusive<u64>, cut_index: u64) -> Write {
    let state = proto::GroupState { term, last_index: *indexes.end(), cut_index, ..Default::default() };
    let entries = indexes.map(|index| proto::Entry { term, index, data: "x".into(), members: None }).collect();
    Write { color: 1, number: 0, state, entries }
}

#[test]
fn later_writes_overrule_and_cut_earlier_ones_across_a_reopening() {
    let folder = tempfile::tempdir().unwrap();
    let log = open(folder.path(), "eu").unwrap();
    log.commit(&[write(1, 1..=5, 0), write(2, 3..=4, 0)]).unwrap();
    log.commit(&[write(2, 4..=4, 1)]).unwrap();
    drop(log);
    let log = open(folder.path(), "eu").unwrap();
    assert_eq!((log.state(1).unwrap().last_index, log.writes()), (4, 2));
    assert_eq!([2, 3, 4].map(|index| log.entry(1, index).unwrap().term), [1, 2, 2]);
    assert!(matches!(log.entry(1, 1), Err(StorageError::Compacted)));
    assert_eq!(log.state(0).unwrap(), proto::GroupState::default());
}

#[test]
fn another_regions_log_and_a_newer_format_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    drop(open(folder.path(), "eu").unwrap());
    assert!(open(folder.path(), "us").err().unwrap().to_string().contains("belongs to region eu"));
    let log = open(folder.path(), "eu").unwrap();
    log.store(log.database.batch(), &Identity { format: 3, ..log.identity.clone() }, &Notes::default()).unwrap();
    drop(log);
    assert!(open(folder.path(), "eu").err().unwrap().to_string().contains("has format 3"));
}

const PAGE: usize = 4096;

fn noise(seed: u64, length: usize) -> bytes::Bytes {
    let mut bytes = vec![0; length];
    rand::rngs::StdRng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes.into()
}

/// Makes a log of three writes, the last two of five pages each. Gives its journal, and where those two begin.
fn three_writes(folder: &Path) -> (std::path::PathBuf, Vec<u8>, [usize; 2]) {
    let log = open(folder, "eu").unwrap();
    log.commit(&[write(1, 1..=1, 0)]).unwrap();
    let path = journal::journals(folder).unwrap().remove(0);
    let read = || {
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(
            &mut std::io::Read::take(std::fs::File::open(&path).unwrap(), 20 * PAGE as u64),
            &mut bytes,
        )
        .unwrap();
        bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).unwrap() + 1);
        bytes
    };
    let starts = [2, 3].map(|index| {
        let (start, mut large) = (read().len(), write(1, index..=index, 0));
        large.entries[0].data = noise(index, 5 * PAGE);
        log.commit(&[large]).unwrap();
        start
    });
    (path.clone(), read(), starts)
}

#[test]
fn any_missing_page_of_the_last_write_loses_only_that_write() {
    // The last is a journal that ends early.
    for page in 0..7 {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut bytes, [_, last]) = three_writes(folder.path());
        match bytes[last..].chunks_mut(PAGE).nth(page) {
            Some(page) => page.fill(0),
            None => bytes.truncate(last + PAGE),
        }
        std::fs::write(path, bytes).unwrap();
        let log = open(folder.path(), "eu").unwrap();
        assert_eq!((log.state(1).unwrap().last_index, log.writes()), (2, 2), "page {page}");
        log.commit(&[write(2, 3..=3, 0)]).unwrap();
        drop(log);
        assert_eq!(open(folder.path(), "eu").unwrap().entry(1, 3).unwrap().term, 2);
    }
}

#[test]
fn a_hole_before_a_later_write_is_called_damage_and_left_as_it_is() {
    for offset in [0, PAGE] {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut bytes, [middle, _]) = three_writes(folder.path());
        bytes[middle + offset..][..PAGE].fill(0);
        std::fs::write(&path, &bytes).unwrap();
        let error = open(folder.path(), "eu").err().unwrap().to_string();
        assert!(error.starts_with("the log is damaged") && error.contains(&format!("at byte {middle}")), "{error}");
        assert!(std::fs::read(&path).unwrap() == bytes);
    }
    let folder = tempfile::tempdir().unwrap();
    three_writes(folder.path());
    std::fs::remove_file(folder.path().join("version")).unwrap();
    assert!(matches!(open(folder.path(), "eu"), Err(StorageError::Damaged(_))));
}

#[test]
fn the_files_of_a_first_start_that_was_killed_are_made_anew() {
    let steps = ["lock", "keyspaces/", "0.jnl", "version", "keyspaces/0/tables/", "keyspaces/0/v0", "keyspaces/1/"];
    for done in 1..=steps.len() {
        let folder = tempfile::tempdir().unwrap();
        for step in &steps[..done] {
            let path = folder.path().join(step);
            if step.ends_with('/') { std::fs::create_dir_all(path) } else { std::fs::write(path, "") }.unwrap();
        }
        let log = open(folder.path(), "eu").unwrap();
        assert!(log.notes().is_blank);
        assert!(matches!(open(folder.path(), "eu"), Err(StorageError::Disk(fjall::Error::Locked))));
    }
}

fn bytes_on_disk(path: &Path) -> u64 {
    let own = path.metadata().map_or(0, |it| std::os::unix::fs::MetadataExt::blocks(&it) * 512);
    own + path.read_dir().into_iter().flatten().flatten().map(|child| bytes_on_disk(&child.path())).sum::<u64>()
}

#[test]
fn the_room_of_cut_entries_goes_back_to_the_disk() {
    let (folder, data, kept) = (tempfile::tempdir().unwrap(), noise(1, 1 << 20), 8);
    let (log, mut most) = (open(folder.path(), "eu").unwrap(), 0);
    for index in 1..=600_u64 {
        let mut next = write(1, index..=index, index.saturating_sub(kept));
        (next.entries[0].data, next.state.bytes) = (data.clone(), kept << 20);
        log.commit(&[next]).unwrap();
        if index % 10 == 0 {
            log.reclaim().unwrap();
            most = most.max(bytes_on_disk(folder.path()) >> 20);
        }
    }
    assert!(most < 3 * kept + 256, "{most} MB");
    drop(log);
    let log = open(folder.path(), "eu").unwrap();
    assert!(log.entry(1, 593).unwrap().data == data && matches!(log.entry(1, 592), Err(StorageError::Compacted)));
}
