//! The workloads: what a transaction locks, and who runs it by default.

use std::fmt;
use std::time::Duration;

use super::systems::Kind;

/// Threads that queue for the hot row, however few CPUs there are.
pub const CROWD: usize = 64;
/// Threads that share one row in `groups`.
pub const GROUP: usize = 4;

/// A named workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// 16 exclusive locks on uniform rows of one table
    Rows,
    /// One exclusive lock a transaction
    Single,
    /// 16 Zipfian rows, 5% written
    ZipfRead,
    /// 16 Zipfian rows, 50% written
    ZipfWrite,
    /// Every transaction writes the same row
    HotRow,
    /// Every transaction reads the same row
    HotRead,
    /// Each four threads write a row of their own, and hold it for 10 µs
    Groups,
    /// Every transaction takes only an intention lock on the same table
    Intention,
    /// As rows, with 24-byte keys
    WideKeys,
    /// As rows, each thread in its own table
    OwnTable,
    /// As own-table, with 1% of transactions in another thread's table
    #[value(name = "visit-1")]
    Visit1,
    /// As own-table, with 10% of transactions in another thread's table
    #[value(name = "visit-10")]
    Visit10,
    /// As own-table, with 50,000 rows, so that the lock table grows and shrinks
    Bulk,
    /// As rows, changed by --skew, --write-ratio and --transaction-size
    Custom,
}

/// What the transactions of a workload look like.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    /// Locks in a transaction.
    pub size: usize,
    pub rows: Rows,
    pub write_ratio: f64,
    pub tables: Tables,
    pub wide_keys: bool,
    /// How long a transaction works while it holds all its locks.
    pub hold: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rows {
    Uniform,
    Zipfian(f64),
    Hot,
    /// One row for each [`GROUP`] of threads.
    Grouped,
    Intention,
}

/// Where uniform rows lie. All others lie in the first table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tables {
    Shared,
    /// A share `visits` of the transactions go to another thread's table.
    Own {
        visits: f64,
    },
}

impl Shape {
    /// The 16-row transaction.
    pub const ROWS: Self = Self {
        size: 16,
        rows: Rows::Uniform,
        write_ratio: 1.0,
        tables: Tables::Shared,
        wide_keys: false,
        hold: Duration::ZERO,
    };
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.size == 1 { "" } else { "s" };
        match self.rows {
            Rows::Hot if self.write_ratio == 0.0 => {
                return f.write_str("one row, read by every transaction");
            }
            Rows::Hot => return f.write_str("one row, written by every transaction"),
            Rows::Grouped => {
                let hold = self.hold;
                return write!(f, "one row for each {GROUP} threads, held for {hold:?}");
            }
            Rows::Intention => return f.write_str("an intention lock on one table"),
            Rows::Uniform => write!(f, "{} uniform row{plural}", self.size)?,
            Rows::Zipfian(skew) => write!(f, "{} Zipfian ({skew}) row{plural}", self.size)?,
        }
        write!(f, ", {}% written", (self.write_ratio * 1e4).round() / 1e2)?;
        if self.wide_keys {
            f.write_str(", 24-byte keys")?;
        }
        match self.tables {
            Tables::Shared => f.write_str(", one table"),
            Tables::Own { visits: 0.0 } => f.write_str(", a table per thread"),
            Tables::Own { visits } => {
                write!(f, ", a table per thread, {:.0}% visits", visits * 100.0)
            }
        }
    }
}

impl Workload {
    /// The shape; `custom` is the one that the flags describe.
    pub fn shape(self, custom: Shape) -> Shape {
        let mut shape = Shape::ROWS;
        let own = |visits| Tables::Own { visits };
        match self {
            Self::Rows => {}
            Self::Single => shape.size = 1,
            Self::ZipfRead => (shape.rows, shape.write_ratio) = (Rows::Zipfian(0.99), 0.05),
            Self::ZipfWrite => (shape.rows, shape.write_ratio) = (Rows::Zipfian(0.99), 0.5),
            Self::HotRow => (shape.rows, shape.size) = (Rows::Hot, 1),
            Self::HotRead => (shape.rows, shape.size, shape.write_ratio) = (Rows::Hot, 1, 0.0),
            Self::Groups => {
                (shape.rows, shape.size, shape.hold) = (Rows::Grouped, 1, Duration::from_micros(10))
            }
            Self::Intention => (shape.rows, shape.size) = (Rows::Intention, 1),
            Self::WideKeys => shape.wide_keys = true,
            Self::OwnTable => shape.tables = own(0.0),
            Self::Visit1 => shape.tables = own(0.01),
            Self::Visit10 => shape.tables = own(0.1),
            Self::Bulk => (shape.tables, shape.size) = (own(0.0), 50_000),
            Self::Custom => shape = custom,
        }
        shape
    }

    /// The systems that run it unless `--systems` says otherwise.
    pub fn systems(self) -> Vec<Kind> {
        use Kind::*;
        const PEERS: &[Kind] = &[
            Floor,
            MutexMap,
            SpinMap,
            NoxuTxn,
            LockDb,
            LockDbUnsharded,
            BerkeleyDb,
            BerkeleyDbUnsharded,
            Rocksdb,
        ];
        let (variants, peers): (&[Kind], &[Kind]) = match self {
            Self::Rows => (
                &[
                    Dynamic,
                    Portable,
                    Adaptive,
                    Seize,
                    CrossbeamEpoch,
                    ShareNothing,
                ],
                PEERS,
            ),
            Self::ZipfRead | Self::ZipfWrite | Self::Custom => (&[Dynamic], PEERS),
            Self::Single | Self::HotRow | Self::Intention | Self::WideKeys => (&[], PEERS),
            Self::HotRead => (&[], &[MutexMap, NoxuTxn, BerkeleyDb]),
            Self::Groups => (&[], &[NoxuTxn, BerkeleyDb]),
            Self::OwnTable => (&[Dynamic, ShareNothing], &[Floor]),
            Self::Visit1 | Self::Visit10 => (&[Dynamic], &[]),
            Self::Bulk => (&[Seize, CrossbeamEpoch], &[MutexMap]),
        };
        [&[Grainlock], variants, peers].concat()
    }

    /// The thread counts that run it on `cpus` CPUs unless `--threads` says otherwise.
    pub fn threads(self, cpus: usize) -> Vec<usize> {
        let powers = (0..=cpus.ilog2()).map(|power| 1 << power);
        let mut threads = match self {
            Self::Rows | Self::Custom => powers.chain([2, cpus, 2 * cpus]).collect(),
            Self::OwnTable | Self::Intention => powers.chain([2, cpus]).collect(),
            Self::HotRow => vec![1, 2, CROWD],
            Self::HotRead => vec![2, cpus.max(2)],
            Self::Groups => vec![GROUP, cpus.next_multiple_of(GROUP)],
            Self::Visit1 | Self::Visit10 => vec![2, cpus.max(2)],
            _ => vec![1, 2, cpus],
        };
        threads.sort_unstable();
        threads.dedup();
        threads
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sweep_reaches_the_cpu_count_and_passes_it() {
        assert_eq!(Workload::Rows.threads(1), [1, 2]);
        assert_eq!(Workload::Rows.threads(24), [1, 2, 4, 8, 16, 24, 48]);
    }
}
