//! Finding a *listed* entry by name, and recalling the scope of a bound handle.
//!
//! An entry is listed if its slot does not record its position: it is a note, was joined with others,
//! was taken through a bound handle, or has moved. The index is an open-addressed table of *items*.
//!
//! **Invariant: each listed entry has one live item, with no vacancy between that and its home. A
//! current item that has a handle's id has a scope that says nothing false.**
//!
//! Each item has the *stamp* of the time at which it was written. It is *live* if that is in the
//! present transaction, and *current* if no scope was forgotten since. So emptying the index and
//! forgetting every scope write no item.

use crate::cache::entry::Entry;
use crate::cache::log::Position;
use crate::cache::scope::Scope;
use crate::mode::Mode;
use crate::sync::{SMALL, aside, rarely, written};

/// The items of a new index.
const FIRST_ITEMS: usize = if SMALL { LINE } else { 128 };
/// The items on a cache line.
const LINE: usize = 4;

/// Stamps count above the bits of a scope's effect, and start again after the last.
const TICK: u32 = 1 << u8::BITS;
const STAMPS: u32 = TICK.wrapping_neg();
const LAST_STAMP: u32 = if SMALL { 6 * TICK } else { STAMPS };

/// How many of so many items may be live. A small index is nearly empty, since a probe that goes on
/// is mispredicted. A large one is fuller, to save memory.
fn room_in(items: usize) -> usize {
    let eighths = match items.ilog2() {
        order if SMALL => 2 * (order as usize - 1).min(3),
        ..10 => 1,
        10..14 => 2,
        14..18 => 4,
        _ => 6,
    };
    items * eighths / 8
}

#[derive(Clone, Copy, Default)]
struct Item {
    /// A handle's id, or else `keyed`. The low byte of either is the high byte of the hash.
    id: u64,
    at: Position,
    /// A stamp, and with a handle's id the effect of a scope.
    stamped: u32,
}

/// No handle has an id this large.
const KEYED: u64 = 1 << 63;

#[inline(always)]
fn keyed(hash: u32) -> u64 {
    KEYED | u64::from(hash.swap_bytes())
}

impl Item {
    #[inline(always)]
    fn may_have(&self, hash: u32) -> bool {
        self.id as u8 == keyed(hash) as u8
    }
}

/// The bits in which an item must not differ from the present stamp, for its scope to be of use.
#[derive(Clone, Copy)]
pub(in crate::cache) struct Needs(u32);

impl Needs {
    /// A scope that has an intention lock, or any scope for the empty entry.
    #[inline(always)]
    pub(crate) const fn of(intention: Entry) -> Needs {
        Needs(STAMPS | Scope::lacking(intention) as u32)
    }

    /// A scope that has the intention lock for a request.
    #[inline(always)]
    pub(crate) fn for_request(mode: Mode, short: bool) -> Needs {
        const ALL: &[[Needs; Mode::CODES]; 2] = &{
            let mut all = [[Needs(0); Mode::CODES]; 2];
            let mut at = 0;
            while at < 2 * Mode::CODES {
                let intention = Entry::intention(Mode::from_code(at as u64 / 2), at % 2 == 1);
                all[at % 2][at / 2] = Needs::of(intention);
                at += 1;
            }
            all
        };
        ALL[usize::from(short)][mode.code()]
    }
}

/// The items share no line with anything that another core reads.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Line([Item; LINE]);

/// An item's distance from the first, in bytes.
type Place = usize;
const STEP: Place = size_of::<Item>();

/// A place for a new item, until the index next changes.
pub(super) struct Vacancy(Place);

#[repr(C)]
pub(super) struct Index {
    lines: Box<[Line]>,
    /// The last place. The number of items is a power of two.
    mask: Place,
    /// The present stamp, and that at which the transaction began. No item is live with 0.
    now: u32,
    began: u32,
    /// How many more items may be live, and how many in all.
    spare: u32,
    room: u32,
}

impl Default for Index {
    fn default() -> Index {
        Index::with_items(FIRST_ITEMS)
    }
}

impl Index {
    fn with_items(items: usize) -> Index {
        let room = u32::try_from(room_in(items)).unwrap_or(Position::MAX);
        Index {
            lines: vec![Line::default(); items / LINE].into(),
            mask: (items - 1) * STEP,
            now: TICK,
            began: TICK,
            spare: room,
            room,
        }
    }

    #[inline(always)]
    fn home(&self, hash: u32) -> Place {
        (hash as Place).wrapping_mul(STEP) & self.mask
    }

    #[inline(always)]
    fn after(&self, place: Place) -> Place {
        (place + STEP) & self.mask
    }

    #[inline(always)]
    fn item(&self, place: Place) -> &Item {
        debug_assert_eq!(place & self.mask, place);
        // SAFETY: the lines are items and nothing else, and a place has only bits of the mask, which
        // grows during a transaction and never shrinks.
        unsafe { &*self.lines.as_ptr().cast::<Item>().byte_add(place) }
    }

    #[inline(always)]
    fn item_mut(&mut self, place: Place) -> &mut Item {
        debug_assert_eq!(place & self.mask, place);
        // SAFETY: as in `item`.
        unsafe { &mut *self.lines.as_mut_ptr().cast::<Item>().byte_add(place) }
    }

    #[inline(always)]
    fn is_live(&self, item: &Item) -> bool {
        item.stamped >= self.began
    }

    /// The place of the first live item that is wanted, from a home to the next vacancy.
    #[inline(always)]
    fn probe(&self, home: Place, is_wanted: impl Fn(&Item) -> bool) -> Result<Place, Vacancy> {
        let mut place = home;
        while self.is_live(self.item(place)) {
            if is_wanted(self.item(place)) {
                return Ok(place);
            }
            aside();
            place = self.after(place);
        }
        Err(Vacancy(place))
    }

    /// The scope of the handle with this hash and id, if it has what is needed.
    #[inline(always)]
    pub(super) fn recall(&self, hash: u32, id: u64, Needs(needs): Needs) -> Option<Scope> {
        let home = self.home(hash);
        let scope = |item: &Item| {
            let effect = item.stamped ^ self.now;
            // The stamp comes first. Whether a stale item has the id could not be predicted.
            (effect & needs == 0 && item.id == id).then(|| Scope::new(item.at, effect))
        };
        let first = self.item(home);
        let mut found = scope(first);
        if found.is_none() {
            aside();
            if self.is_live(first) && first.id != id {
                let place = rarely(move || self.probe(home, |item| item.id == id).ok());
                found = place.and_then(|place| scope(self.item(place)));
            }
        }
        found
    }

    /// The first entry that may have this hash and is wanted.
    #[inline(always)]
    pub(super) fn find(&self, hash: u32, is_wanted: impl Fn(Position) -> bool) -> Option<Position> {
        let place = self.probe(self.home(hash), |item| {
            item.may_have(hash) && is_wanted(item.at)
        });
        Some(self.item(place.ok()?).at)
    }

    /// The place for an item, if there is room and it is plain that no entry has this hash.
    #[inline(always)]
    pub(super) fn vacancy(&self, hash: u32) -> Option<Vacancy> {
        let is_in_the_way = |item: &Item| {
            aside();
            item.may_have(hash)
        };
        if self.spare == 0 {
            aside();
            return None;
        }
        self.probe(self.home(hash), is_in_the_way).err()
    }

    /// The place for the item of an entry that has none. `hash_of` knows the hash of each that has one.
    #[inline(always)]
    pub(super) fn make_vacancy(&mut self, hash: u32, hash_of: impl Fn(Position) -> u32) -> Vacancy {
        if self.spare == 0 {
            rarely(|| self.grow(hash_of));
        }
        self.probe(self.home(hash), |_| false)
            .err()
            .unwrap_or_else(|| unreachable!())
    }

    /// Hears of an entry that has become listed.
    #[inline(always)]
    pub(super) fn add(&mut self, vacancy: Vacancy, hash: u32, at: Position) {
        self.add_scope(vacancy, keyed(hash), Scope::new(at, 0u8));
    }

    /// As `add`, for the inner entry of a bound handle.
    #[inline(always)]
    pub(super) fn add_scope(&mut self, Vacancy(place): Vacancy, id: u64, scope: Scope) {
        self.spare -= 1;
        self.write(place, id, scope);
    }

    #[inline(always)]
    fn write(&mut self, place: Place, id: u64, scope: Scope) {
        *self.item_mut(place) = Item {
            id,
            at: scope.at(),
            stamped: self.now | u32::from(scope.effect()),
        };
        written(self.item(place));
    }

    #[inline(always)]
    fn place_of(&self, hash: u32, at: Position) -> Place {
        let place = self.probe(self.home(hash), |item| item.at == at);
        place.ok().expect("a listed entry has an item")
    }

    /// As `add_scope`, for an entry that is listed already.
    #[inline(always)]
    pub(super) fn renew(&mut self, hash: u32, id: u64, scope: Scope) {
        self.write(self.place_of(hash, scope.at()), id, scope);
    }

    /// Hears that a listed entry is to become a hole. Later items move up, to close the gap.
    #[inline(always)]
    pub(super) fn remove(&mut self, at: Position, hash_of: impl Fn(Position) -> u32) {
        let mut gap = self.place_of(hash_of(at), at);
        let mut place = self.after(gap);
        while self.is_live(self.item(place)) {
            let item = *self.item(place);
            let since = |earlier: Place| place.wrapping_sub(earlier) & self.mask;
            if since(self.home(hash_of(item.at))) >= since(gap) {
                *self.item_mut(gap) = item;
                gap = place;
            }
            place = self.after(place);
        }
        *self.item_mut(gap) = Item::default();
        self.spare += 1;
    }

    fn grow(&mut self, hash_of: impl Fn(Position) -> u32) {
        let larger = Index {
            now: self.now,
            began: self.began,
            ..Index::with_items(2 * LINE * self.lines.len())
        };
        let old = std::mem::replace(self, larger);
        let items = old.lines.iter().flat_map(|line| line.0);
        for item in items.filter(|item| old.is_live(item)) {
            let hash = match item.id {
                KEYED.. => (item.id as u32).swap_bytes(),
                _ => hash_of(item.at),
            };
            if let Err(Vacancy(place)) = self.probe(self.home(hash), |_| false) {
                *self.item_mut(place) = item;
                self.spare -= 1;
            }
        }
    }

    /// Forgets every scope.
    #[inline(always)]
    pub(super) fn forget(&mut self) {
        if self.now == LAST_STAMP {
            rarely(|| self.start_again());
        }
        self.now += TICK;
    }

    /// Gives every live item the first stamp.
    fn start_again(&mut self) {
        for item in self.lines.iter_mut().flat_map(|line| &mut line.0) {
            item.stamped = if item.stamped >= self.began { TICK } else { 0 };
        }
        self.began = TICK;
        self.now = TICK;
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.forget();
        self.began = self.now;
        self.spare = self.room;
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    /// Few hashes, which have homes on both sides of the index's end.
    fn hash_of(at: Position) -> u32 {
        (at % 7).wrapping_sub(3)
    }

    fn add(index: &mut Index, at: Position) {
        let vacancy = index.make_vacancy(hash_of(at), hash_of);
        index.add(vacancy, hash_of(at), at);
    }

    fn has(index: &Index, at: Position) -> bool {
        index.find(hash_of(at), |it| it == at).is_some()
    }

    #[test]
    fn it_has_what_was_added_and_not_removed() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut index = Index::default();
        let mut held = [false; 150];
        for turn in 0..5_000 {
            let at = rng.u32(..150);
            match std::mem::replace(&mut held[at as usize], turn % 3 != 0) {
                true if turn % 3 == 0 => index.remove(at, hash_of),
                false if turn % 3 != 0 => add(&mut index, at),
                _ => {}
            }
            assert!((0..150).all(|at| has(&index, at) == held[at as usize]));
            if turn % 1_000 == 999 {
                index.clear();
                held.fill(false);
            }
        }
        assert!(index.lines.len() > FIRST_ITEMS / LINE);
    }

    #[test]
    fn stamps_that_start_again_revive_nothing() {
        let any = Needs::of(Entry::EMPTY);
        for ticks_left in 0..4 {
            let mut index = Index::default();
            let remember = |index: &mut Index, hash, id| {
                index.add_scope(index.vacancy(hash).unwrap(), id, Scope::new(hash, 0u8));
                assert_eq!(index.recall(hash, id, any).map(Scope::at), Some(hash));
            };
            remember(&mut index, 10, 1 << 8);
            index.now = LAST_STAMP - (ticks_left + 1) * TICK;
            index.clear();
            remember(&mut index, 20, 2 << 8);
            for _ in 0..4 {
                index.forget();
                assert!(index.recall(10, 1 << 8, any).is_none());
                assert!(index.recall(20, 2 << 8, any).is_none());
                assert_eq!(index.find(10, |_| true), None);
                assert_eq!(index.find(20, |_| true), Some(20));
            }
            assert!(index.now < 8 * TICK);
        }
    }
}
