//! A second opinion on every grant, which shares nothing with the manager.
//!
//! A transaction claims a lock here after it is granted and withdraws the claim before it is
//! released, so two claims that conflict prove a wrong grant. The counters are `Relaxed`, so the
//! locks alone order the accesses to the rows' plain data, and ThreadSanitizer checks that they do.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use grainlock::{Gap, Mode};

/// Place 0 is the root. Below it are tables, pages and rows, each with this many children.
pub const FANOUT: usize = 3;
pub const FIRST_ROW: usize = 1 + FANOUT + FANOUT * FANOUT;
pub const PLACES: usize = FIRST_ROW + FANOUT * FANOUT * FANOUT;

/// A place's word has one byte for each of these, and then for gap S and gap X.
const NODES: [Mode; 6] = [Mode::IS, Mode::IX, Mode::S, Mode::U, Mode::SIX, Mode::X];
const CONFLICTS: [&[u8; 8]; 8] = [
    b".....#..",
    b"..####..",
    b".#..##..",
    b".#.###..",
    b".#####..",
    b"######..",
    b".......#",
    b"......##",
];

pub fn parent(place: usize) -> Option<usize> {
    place.checked_sub(1).map(|place| place / FANOUT)
}

pub fn upwards(place: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(place), |&place| parent(place))
}

pub struct Shadow {
    holders: [AtomicU64; PLACES],
    data: [UnsafeCell<u64>; PLACES],
    writes: AtomicU64,
}

// SAFETY: the data is read under a shared claim and written under an exclusive one.
unsafe impl Sync for Shadow {}

impl Shadow {
    pub fn new() -> Shadow {
        Shadow {
            holders: std::array::from_fn(|_| AtomicU64::new(0)),
            data: std::array::from_fn(|_| UnsafeCell::new(0)),
            writes: AtomicU64::new(0),
        }
    }

    pub fn assert_no_write_was_lost(&mut self) {
        let stored: u64 = self.data.iter_mut().map(|row| *row.get_mut()).sum();
        assert_eq!(stored, *self.writes.get_mut());
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Grant {
    pub place: usize,
    pub mode: Mode,
    pub short: bool,
    /// How many savepoints the transaction had.
    pub savepoints: usize,
}

impl Grant {
    /// The counters that it is part of, as places and bytes.
    fn counters(self) -> impl Iterator<Item = (usize, usize)> {
        let node = NODES.iter().position(|&mode| mode == self.mode.node());
        let gap = [Gap::S, Gap::X]
            .iter()
            .position(|&gap| gap == self.mode.gap());
        let writes = !matches!(node, None | Some(0 | 2)) || gap == Some(1);
        let own = node.into_iter().chain(gap.map(|gap| NODES.len() + gap));
        own.map(move |byte| (self.place, byte))
            .chain((upwards(self.place).skip(1)).map(move |above| (above, usize::from(writes))))
    }
}

/// One transaction's claims. Dropping them withdraws them.
pub struct Claims<'a> {
    shadow: &'a Shadow,
    own: [u64; PLACES],
    pub grants: Vec<Grant>,
}

impl<'a> Claims<'a> {
    pub fn new(shadow: &'a Shadow) -> Claims<'a> {
        Claims {
            shadow,
            own: [0; PLACES],
            grants: Vec::new(),
        }
    }

    pub fn claim(&mut self, grant: Grant) {
        let mut clash = None;
        for (place, byte) in grant.counters() {
            let all = self.shadow.holders[place].fetch_add(1 << (8 * byte), Relaxed);
            let others = (all - self.own[place]).to_le_bytes();
            self.own[place] += 1 << (8 * byte);
            if (0..8).any(|other| CONFLICTS[byte][other] == b'#' && others[other] > 0) {
                clash = Some((place, others));
            }
        }
        self.grants.push(grant);
        assert!(
            clash.is_none(),
            "wrong grant: {grant:?} meets (place, holders by mode) {clash:?}"
        );
        self.touch_rows(grant);
    }

    fn touch_rows(&self, grant: Grant) {
        for row in (FIRST_ROW..PLACES).filter(|&row| upwards(row).any(|at| at == grant.place)) {
            let data = self.shadow.data[row].get();
            if grant.mode.node() == Mode::X {
                // SAFETY: the claim is exclusive.
                unsafe { *data += 1 };
                self.shadow.writes.fetch_add(1, Relaxed);
            } else if [Mode::S, Mode::U, Mode::SIX].contains(&grant.mode.node()) {
                // SAFETY: the claim excludes writers.
                std::hint::black_box(unsafe { *data });
            }
        }
    }

    /// Withdraws and returns the claims that `gone` accepts.
    pub fn withdraw(&mut self, gone: impl Fn(&Grant) -> bool) -> Vec<Grant> {
        let gone: Vec<_> = self.grants.extract_if(.., |grant| gone(grant)).collect();
        for (place, byte) in gone.iter().flat_map(|grant| grant.counters()) {
            self.shadow.holders[place].fetch_sub(1 << (8 * byte), Relaxed);
            self.own[place] -= 1 << (8 * byte);
        }
        gone
    }
}

impl Drop for Claims<'_> {
    fn drop(&mut self) {
        self.withdraw(|_| true);
    }
}

#[test]
fn the_shadow_objects_to_exactly_the_conflicting_pairs() {
    let _alone = crate::alone();
    let grant = |place, mode| Grant {
        place,
        mode,
        short: false,
        savepoints: 0,
    };
    let objects = |first, second| {
        let shadow = Shadow::new();
        let mut one = Claims::new(&shadow);
        let mut other = Claims::new(&shadow);
        one.claim(first);
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| other.claim(second))).is_err()
    };
    for a in Mode::ALL.into_iter().skip(1) {
        for b in Mode::ALL.into_iter().skip(1) {
            assert_eq!(objects(grant(1, a), grant(1, b)), !a.compatible(b));
            assert_eq!(
                objects(grant(0, a), grant(FIRST_ROW, b)),
                !a.compatible(b.intention())
            );
        }
    }
}
