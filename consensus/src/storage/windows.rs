//! Stretches of old entries, read ahead on a thread of their own, so that the state machine waits for no disk.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::{Color, proto};

/// A window ends with the entry that takes it past this.
pub const WINDOW_BYTES_MAX: u64 = 4 << 20;
const WINDOWS_MAX: usize = 12;
const IDLE_TIME_MAX: Duration = Duration::from_secs(2);

struct Wish {
    color: Color,
    indexes: RangeInclusive<u64>,
    bytes: u64,
}

struct Window {
    color: Color,
    first: u64,
    /// Empty if the first could not be read. Whoever wants it then meets that error.
    entries: Vec<proto::Entry>,
    used_at: Instant,
}

impl Window {
    fn end(&self) -> u64 {
        self.first + self.entries.len().max(1) as u64
    }
}

#[derive(Default)]
struct State {
    windows: Vec<Window>,
    wishes: VecDeque<Wish>,
}

impl State {
    fn find(&mut self, color: Color, index: u64) -> Option<&mut Window> {
        self.windows.iter_mut().find(|it| it.color == color && (it.first..it.end()).contains(&index))
    }
}

/// It holds committed entries only, which never change.
#[derive(Default)]
pub(super) struct Windows {
    state: Mutex<State>,
    wished: Condvar,
}

impl Windows {
    pub fn entry(&self, color: Color, index: u64) -> Option<proto::Entry> {
        let mut state = self.state.lock();
        state.find(color, index).and_then(|window| window.entries.get((index - window.first) as usize).cloned())
    }

    /// See [`super::Disk::is_at_hand`].
    pub fn is_at_hand(&self, color: Color, indexes: RangeInclusive<u64>, bytes: u64) -> bool {
        let (mut state, (first, last)) = (self.state.lock(), indexes.into_inner());
        let end = state.find(color, first).map(|window| {
            window.used_at = Instant::now();
            window.end()
        });
        // A reader who wants whole windows is kept one ahead.
        let next = end.map_or(Some(first), |end| (bytes >= WINDOW_BYTES_MAX && end <= last).then_some(end));
        if let Some(next) = next.filter(|next| state.find(color, *next).is_none())
            && state.wishes.len() < WINDOWS_MAX
            && !state.wishes.iter().any(|wish| wish.color == color && *wish.indexes.start() == next)
        {
            state.wishes.push_back(Wish { color, indexes: next..=last, bytes: bytes.min(WINDOW_BYTES_MAX) });
            self.wished.notify_one();
        }
        end.is_some()
    }

    /// Waits a while for a wish, and reads its window. Tells whether there was one.
    pub fn fill(&self, read: impl Fn(Color, u64) -> Option<proto::Entry>) -> bool {
        let mut state = self.state.lock();
        state.windows.retain(|window| window.used_at.elapsed() < IDLE_TIME_MAX);
        if state.wishes.is_empty() {
            self.wished.wait_for(&mut state, IDLE_TIME_MAX);
        }
        // It stays listed meanwhile, so that it is not wished again.
        let Some(Wish { color, indexes, bytes }) = state.wishes.front() else { return false };
        let (color, indexes, mut left) = (*color, indexes.clone(), *bytes);
        drop(state);
        let (first, mut entries) = (*indexes.start(), Vec::new());
        for entry in indexes.map_while(|index| read(color, index)) {
            left = left.saturating_sub((size_of_val(&entry) + entry.data.len()) as u64);
            entries.push(entry);
            if left == 0 {
                break;
            }
        }
        let mut state = self.state.lock();
        state.wishes.pop_front();
        state.windows.push(Window { color, first, entries, used_at: Instant::now() });
        state.windows.sort_by_key(|window| std::cmp::Reverse(window.used_at));
        state.windows.truncate(WINDOWS_MAX);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_is_told_to_come_back_and_is_then_kept_one_window_ahead() {
        let (windows, data) = (Windows::default(), bytes::Bytes::from(vec![0; 1 << 20]));
        let read = |_, index| (index != 9).then(|| proto::Entry { index, data: data.clone(), ..Default::default() });
        let is_at_hand = |index| windows.is_at_hand(2, index..=20, WINDOW_BYTES_MAX);
        assert!(!is_at_hand(1) && !is_at_hand(1) && windows.fill(read));
        assert!(is_at_hand(4) && windows.entry(2, 5).is_none() && windows.fill(read));
        assert_eq!([1, 5, 8].map(|index| windows.entry(2, index).unwrap().index), [1, 5, 8]);
        assert!(windows.entry(1, 1).is_none());
        // One that cannot be read must not be waited for without end.
        assert!(is_at_hand(8) && windows.fill(read) && is_at_hand(9) && windows.entry(2, 9).is_none());
    }
}
