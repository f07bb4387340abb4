//! `grainlock-lab paper btree`: the locking schemes of "Hierarchical Locking in B-tree Indexes" on
//! the lab's B+-tree.
//!
//! A key is two four-byte columns, with [`GROUP`] keys for each value of the first. Scans start at
//! random keys, so they are aligned with neither nodes nor prefix values.

use std::io::Write as _;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use grainlock::range::Grain;
use grainlock::{Error, LockManager};

use crate::btree::{Config, Key, Pace, Session, Span, Tree, run_blocking};
use crate::output::{self, Out};
use crate::plot::Plot;
use crate::table::Table;

const GROUP: u32 = 500;
const NODE_CAPACITY: usize = 128;
/// Scans of each length, for the mean of their locks and the median of their times.
const SAMPLES: usize = 9;

/// Arguments of `grainlock-lab paper btree`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Keys in the tree. The large scan reads a tenth of them.
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1_000..=50_000_000))]
    keys: u32,
    /// Threads that update one key in each transaction.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    writers: u16,
    /// Length of each throughput measurement, in milliseconds.
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..))]
    millis: u32,
    /// Where the plots go.
    #[arg(long, default_value = "lab-out")]
    out: PathBuf,
}

#[derive(Clone, Copy)]
struct Scheme {
    name: &'static str,
    /// `None` locks the index.
    grain: Option<Grain>,
}

const KEYS: Scheme = Scheme {
    name: "keys",
    grain: Some(Grain::Key),
};
const SEPARATORS: Scheme = Scheme {
    name: "separators, 2 levels",
    grain: Some(Grain::Separator(2)),
};
const SCHEMES: [Scheme; 5] = [
    KEYS,
    Scheme {
        name: "index",
        grain: None,
    },
    Scheme {
        name: "separators, 1 level",
        grain: Some(Grain::Separator(1)),
    },
    SEPARATORS,
    Scheme {
        name: "prefixes",
        grain: Some(Grain::Prefix(4)),
    },
];

/// What scans of one length cost, from begin to commit.
struct Cost {
    keys: u32,
    locks: f64,
    millis: f64,
}

struct Outcome {
    name: &'static str,
    /// The large scan first.
    scans: Vec<Cost>,
    write_locks: usize,
    /// Updates a second: with no scan, outside the scanned range, and anywhere.
    writes: [f64; 3],
    /// Scans a second while the writers go anywhere.
    scans_beside_writers: f64,
}

fn key(number: u32) -> Key {
    [
        (number / GROUP).to_be_bytes(),
        (number % GROUP).to_be_bytes(),
    ]
    .concat()
}

struct Subject<'a> {
    args: &'a Args,
    scheme: Scheme,
    tree: Tree,
}

impl Subject<'_> {
    /// The tree has only the levels that the scheme uses, so that none pays for another's.
    fn load(args: &Args, scheme: Scheme) -> Result<Subject<'_>> {
        let mut config = Config {
            capacity: NODE_CAPACITY,
            ..Config::default()
        };
        match scheme.grain {
            Some(Grain::Separator(level)) => config.labelled_levels = level,
            Some(Grain::Prefix(len)) => config.prefixes.push(len),
            _ => {}
        }
        let tree = Tree::load(
            &LockManager::new(),
            config,
            (0..args.keys).map(|number| (key(number), 1)),
        )?;
        Ok(Subject { args, scheme, tree })
    }

    /// Returns the locks taken, or `None` for a deadlock's victim. `edge` is called at the first row
    /// and at the last.
    fn scan(&self, first: u32, keys: u32, mut edge: impl FnMut()) -> Result<Option<usize>> {
        let mut session = self.tree.begin(Pace::Blocking);
        let mut rows = 0;
        let span = Span {
            from: key(first),
            to: Some(key(first + keys)),
        };
        let row = |_: &[u8], one| {
            rows += one;
            if rows == 1 || rows == u64::from(keys) {
                edge();
            }
        };
        let outcome = match self.scheme.grain {
            Some(grain) => run_blocking(session.scan(span, false, grain, row)),
            None => run_blocking(session.scan_under_index_lock(span, row)),
        };
        ensure!(
            outcome.is_err() || rows == u64::from(keys),
            "a scan of {keys} keys found {rows}"
        );
        finish(session, outcome)
    }

    fn update(&self, number: u32) -> Result<Option<usize>> {
        let mut session = self.tree.begin(Pace::Blocking);
        let outcome = run_blocking(session.write(&key(number), Some(1), Grain::Key)).map(drop);
        finish(session, outcome)
    }

    fn cost(&self, keys: u32) -> Result<Cost> {
        let mut rng = Rng::with_seed(keys.into());
        let mut locks = 0;
        let mut times = Vec::new();
        for _ in 0..SAMPLES {
            let began = Instant::now();
            locks += self
                .scan(rng.u32(..self.args.keys - keys), keys, || {})?
                .unwrap_or_default();
            times.push(began.elapsed());
        }
        times.sort_unstable();
        Ok(Cost {
            keys,
            locks: locks as f64 / SAMPLES as f64,
            millis: times[SAMPLES / 2].as_secs_f64() * 1e3,
        })
    }

    /// Updates and scans a second, while `updated` picks the keys to write.
    fn throughput(
        &self,
        scanning: bool,
        updated: impl Fn(&mut Rng) -> u32 + Sync,
    ) -> Result<(f64, f64)> {
        // Relaxed throughout: neither guards any data.
        let stop = AtomicBool::new(false);
        let updates = AtomicU64::new(0);
        let write = |mut rng| -> Result<()> {
            while !stop.load(Ordering::Relaxed) {
                updates.fetch_add(
                    self.update(updated(&mut rng))?.is_some().into(),
                    Ordering::Relaxed,
                );
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let writers: Vec<_> = (0..self.args.writers)
                .map(|seed| scope.spawn(move || write(Rng::with_seed(seed.into()))))
                .collect();
            let rates = self.observe(scanning, &updates);
            stop.store(true, Ordering::Relaxed);
            for writer in writers {
                writer
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            rates
        })
    }

    /// Scans one range again and again. Only updates between a scan's first and last row count.
    fn observe(&self, scanning: bool, updates: &AtomicU64) -> Result<(f64, f64)> {
        let began = Instant::now();
        let length = Duration::from_millis(self.args.millis.into());
        let sample = || (Instant::now(), updates.load(Ordering::Relaxed));
        let mut scans: u32 = 0;
        let mut counted = 0;
        let mut during = Duration::ZERO;
        while scans == 0 || began.elapsed() < length {
            let mut edges = Vec::new();
            if scanning {
                self.scan(self.scanned().0, self.scanned().1, || edges.push(sample()))?;
            } else {
                edges.push(sample());
                std::thread::sleep(length);
                edges.push(sample());
            }
            if let [first, last] = edges[..] {
                (scans, counted, during) = (
                    scans + 1,
                    counted + last.1 - first.1,
                    during + (last.0 - first.0),
                );
            }
        }
        Ok((
            counted as f64 / during.as_secs_f64(),
            f64::from(scans) / began.elapsed().as_secs_f64(),
        ))
    }

    /// The first key and the length of the scan that runs beside the writers.
    fn scanned(&self) -> (u32, u32) {
        (self.args.keys / 3, self.args.keys / 10)
    }

    fn measure(&self) -> Result<Outcome> {
        let all = self.args.keys;
        let (first, len) = self.scanned();
        let lengths =
            std::iter::successors(Some(len), |len| Some(len / 10).filter(|&len| len >= 10));
        let scans = lengths.map(|keys| self.cost(keys)).collect::<Result<_>>()?;
        let (alone, _) = self.throughput(false, |rng| rng.u32(..all))?;
        let (outside, _) =
            self.throughput(true, |rng| (first + len + rng.u32(..all - len)) % all)?;
        let (anywhere, scans_beside_writers) = self.throughput(true, |rng| rng.u32(..all))?;
        Ok(Outcome {
            name: self.scheme.name,
            scans,
            write_locks: self.update(0)?.unwrap_or_default(),
            writes: [alone, outside, anywhere],
            scans_beside_writers,
        })
    }
}

fn finish(session: Session<'_>, outcome: grainlock::Result<()>) -> Result<Option<usize>> {
    match outcome {
        Ok(()) => {
            let locks = session.transaction().lock_count();
            session.commit();
            Ok(Some(locks))
        }
        Err(Error::Deadlock { .. }) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Runs the study.
pub fn run(args: Args) -> Result<ExitCode> {
    output::prepare(&args.out)?;
    let outcomes: Vec<_> = SCHEMES
        .iter()
        .map(|&scheme| Subject::load(&args, scheme)?.measure())
        .collect::<Result<_>>()?;
    let locks_of = |scheme: Scheme| {
        outcomes
            .iter()
            .find(|outcome| outcome.name == scheme.name)
            .map_or(f64::NAN, |outcome| outcome.scans[0].locks)
    };
    let mut table = Table::new([
        "scheme",
        "scan locks",
        "% of keys'",
        "scan ms",
        "update locks",
        "updates/s alone",
        "outside scan",
        "anywhere",
        "scans/s",
    ]);
    let mut locks = Plot::lines("Locks taken by a scan", "keys scanned", "locks")
        .log_x()
        .log_y();
    let mut time = Plot::lines("Time of a scan", "keys scanned", "milliseconds")
        .log_x()
        .log_y();
    let mut writers = Plot::bars(
        "Small writers during a large scan",
        "updates per second",
        ["no scan", "outside the scan", "anywhere"],
    );
    for outcome in &outcomes {
        let large = &outcome.scans[0];
        let [alone, outside, anywhere] = outcome.writes;
        table.row([
            outcome.name.to_string(),
            format!("{:.0}", large.locks),
            format!("{:.3}", 100.0 * large.locks / locks_of(KEYS)),
            format!("{:.2}", large.millis),
            outcome.write_locks.to_string(),
            format!("{alone:.0}"),
            format!("{outside:.0}"),
            format!("{anywhere:.0}"),
            format!("{:.0}", outcome.scans_beside_writers),
        ]);
        locks = locks.series(
            outcome.name,
            outcome
                .scans
                .iter()
                .rev()
                .map(|cost| (cost.keys.into(), cost.locks)),
        );
        time = time.series(
            outcome.name,
            outcome
                .scans
                .iter()
                .rev()
                .map(|cost| (cost.keys.into(), cost.millis)),
        );
        writers = writers.values(outcome.name, outcome.writes);
    }
    writeln!(
        Out,
        "{} keys, scans of {}, {} writer(s)\n\n{table}",
        args.keys,
        args.keys / 10,
        args.writers
    )?;
    writeln!(
        Out,
        "Locks include intention locks. Beside a scan, updates count only from its first row to its last.\n\
         The last column is beside the writers that go anywhere.\n\
         Two levels of separators take {:.2}% of the key locks.",
        100.0 * locks_of(SEPARATORS) / locks_of(KEYS)
    )?;
    for (name, plot) in [
        ("btree-locks.svg", locks),
        ("btree-time.svg", time),
        ("btree-writers.svg", writers),
    ] {
        let path = args.out.join(name);
        plot.save(&path)?;
        writeln!(Out, "wrote {}", path.display())?;
    }
    Ok(ExitCode::SUCCESS)
}
