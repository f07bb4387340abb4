//! One thread's requests, drawn before the clock starts.

use fastrand::Rng;

use crate::{Key, Shape};

/// Fresh rows have this bit and none above. The bystander's rows are all below it.
const FRESH: u64 = 1 << 48;
/// Bits that count one thread's fresh rows. The thread's number lies above them.
const SERIAL_BITS: u32 = 32;

/// A row's whole name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Row<K> {
    /// The number of its table.
    pub table: u32,
    /// Its key within the table.
    pub key: K,
}

impl<K: Key> Row<K> {
    /// One integer that no other row has, for peers that take nothing else.
    #[inline]
    pub fn number(&self) -> u64 {
        self.key.number() | (u64::from(self.table) * 2 * FRESH)
    }

    /// The page that holds it. Fresh rows are so sparse that each has a page to itself.
    #[inline]
    pub fn page(&self) -> u64 {
        self.key.number() / 64
    }
}

/// What a transaction wants with a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A shared lock, which it may hold already.
    Read,
    /// An exclusive lock on a row that nobody holds.
    Write,
    /// An exclusive lock on a row that it alone reads.
    Upgrade,
}

/// One call of `lock`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<K> {
    /// Which of the thread's open transactions asks.
    pub transaction: u16,
    /// For which row.
    pub row: Row<K>,
    /// In what way.
    pub access: Access,
}

/// The requests of the transactions that are open together, in turn. All of them then end.
pub type Batch<K> = Vec<Request<K>>;

/// The batches of one thread. No row that it writes appears in the script of another.
pub struct Script<K>(Vec<Batch<K>>);

impl<K: Key> Script<K> {
    /// At least `rows` rows and two batches, the same for the same arguments.
    pub fn new(shape: &Shape, thread: usize, rows: usize) -> Self {
        let mut author = Author {
            shape,
            rng: Rng::with_seed(thread as u64),
            serial: (thread as u64) << SERIAL_BITS,
        };
        let batches = rows.div_ceil(shape.rows * usize::from(shape.open)).max(2);
        Self((0..batches).map(|_| author.batch()).collect())
    }

    /// The batches, in order.
    pub fn batches(&self) -> &[Batch<K>] {
        &self.0
    }

    /// The requests in all batches together.
    pub fn locks(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

struct Author<'a> {
    shape: &'a Shape,
    rng: Rng,
    serial: u64,
}

impl Author<'_> {
    fn batch<K: Key>(&mut self) -> Batch<K> {
        let open: Vec<_> = (0..self.shape.open)
            .map(|number| self.transaction(number))
            .collect();
        let turns = open.iter().map(Vec::len).max().unwrap_or(0);
        let mut batch = Vec::with_capacity(open.iter().map(Vec::len).sum());
        for turn in 0..turns {
            batch.extend(
                open.iter()
                    .filter_map(|requests| requests.get(turn).copied()),
            );
        }
        batch
    }

    fn transaction<K: Key>(&mut self, transaction: u16) -> Vec<Request<K>> {
        let shape = self.shape;
        let first = self.rng.u32(..shape.tables);
        let stride = shape.tables / shape.touched;
        let mut requests = Vec::with_capacity(shape.rows);
        for turn in (0..shape.touched).cycle().take(shape.rows) {
            let dice = self.rng.u32(..100);
            let number = match dice < shape.shared {
                true => self.rng.u64(..shape.popular()),
                false => self.fresh(),
            };
            let accesses: &[_] = match dice.checked_sub(shape.shared + shape.reads) {
                None => &[Access::Read],
                Some(rest) if rest < shape.upgrades => &[Access::Read, Access::Upgrade],
                Some(_) => &[Access::Write],
            };
            let row = Row {
                table: (first + turn * stride) % shape.tables,
                key: K::new(number),
            };
            requests.extend(accesses.iter().map(|&access| Request {
                transaction,
                row,
                access,
            }));
        }
        requests
    }

    /// A number that looks random and never comes again: each step permutes the 48-bit integers.
    fn fresh(&mut self) -> u64 {
        self.serial += 1;
        let mut number = self.serial;
        for odd in [0xbf58_476d_1ce4_e5b9, 0x94d0_49bb_1331_11eb] {
            number = number.wrapping_mul(odd) % FRESH;
            number ^= number >> 24;
        }
        FRESH | number
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const MIXED: Shape = Shape {
        tables: 14,
        touched: 7,
        reads: 10,
        upgrades: 20,
        shared: 30,
        open: 3,
        ..Shape::PLAIN
    };

    fn requests(thread: usize) -> Vec<Request<u64>> {
        Script::new(&MIXED, thread, 48_000).batches().concat()
    }

    #[test]
    fn rows_come_in_the_stated_shares() {
        let requests = requests(0);
        let percent = |wanted: fn(&Request<u64>) -> bool| {
            (requests.iter().filter(|request| wanted(request)).count() as f64 / 480.0).round()
        };
        assert_eq!(percent(|r| r.row.key < MIXED.popular()), 30.0);
        assert_eq!(percent(|r| r.access == Access::Upgrade), 20.0);
        assert_eq!(percent(|r| r.access == Access::Write), 40.0);
    }

    #[test]
    fn no_fresh_row_comes_twice() {
        let mut seen = HashSet::new();
        for request in (0..3).flat_map(requests) {
            if request.row.key >= FRESH {
                let first = seen.insert(request.row.number());
                assert_eq!(first, request.access != Access::Upgrade);
            }
        }
    }

    #[test]
    fn open_transactions_take_turns_and_touch_their_tables() {
        let script = Script::<u64>::new(&MIXED, 0, 1);
        let batch = &script.batches()[0];
        let order: Vec<_> = batch[..6].iter().map(|r| r.transaction).collect();
        assert_eq!(order, [0, 1, 2, 0, 1, 2]);
        let first = batch.iter().filter(|r| r.transaction == 0);
        assert_eq!(first.map(|r| r.row.table).collect::<HashSet<_>>().len(), 7);
    }
}
