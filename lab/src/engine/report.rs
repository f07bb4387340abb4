//! The results as text.

use std::fmt;
use std::path::Path;

use super::driver::Measured;
use super::long_scan::{self, Cost};
use super::{Kind, System};
use crate::bench::name;
use crate::bench::report::target::{self, Bound, Target};
use crate::table::Table;

const LOCKING_PERCENT: f64 = 4.0;
const SCAN_RATIO: f64 = 0.1;

pub(super) struct Run {
    pub workload: Kind,
    pub system: System,
    pub threads: usize,
    pub measured: Measured,
    /// Its commits a second in each round.
    pub rounds: Vec<f64>,
}

impl Run {
    /// The lower quartile, the median and the upper quartile of its speed over a peer's in each round.
    fn over(&self, peer: &Run) -> [f64; 3] {
        let rounds = self.rounds.iter().zip(&peer.rounds);
        let mut ratios: Vec<_> = rounds.map(|(ours, theirs)| ours / theirs).collect();
        ratios.sort_by(f64::total_cmp);
        let last = ratios.len() - 1;
        [1, 2, 3].map(|it| (ratios[last * it / 4] + ratios[(last * it).div_ceil(4)]) / 2.0)
    }

    /// The least speed over a peer's that `fine` should have.
    fn target(&self, peer: System) -> Option<f64> {
        match (self.workload, self.threads, peer) {
            _ if self.system != System::Fine => None,
            (Kind::Payment, ..) => None,
            (Kind::YcsbE, 1, System::Mutex) => Some(0.75),
            (Kind::YcsbE, 2, System::Optimistic) => Some(0.9),
            (Kind::YcsbE, ..) => None,
            (_, 1, System::Mutex) => Some(0.85),
            (_, 2, _) => Some(1.0),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Report {
    pub runs: Vec<Run>,
    /// What the checks after the runs found wrong.
    pub violations: Vec<String>,
    pub long_scan: Option<[Cost; 2]>,
    pub shows_targets: bool,
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

impl Report {
    pub(super) fn save_csv(&self, path: &Path) -> csv::Result<()> {
        let table = self.table();
        let mut writer = csv::Writer::from_path(path)?;
        writer.write_record(table.header())?;
        (table.rows().iter()).try_for_each(|row| writer.write_record(row))?;
        Ok(writer.flush()?)
    }

    fn table(&self) -> Table {
        let mut table = Table::new([
            "workload",
            "threads",
            "system",
            "commits/s",
            "aborts",
            "p50 us",
            "p99 us",
            "p99.9 us",
            "locking",
            "next key",
        ]);
        for run in &self.runs {
            let measured = &run.measured;
            let latency = |quantile| {
                let nanoseconds = measured.latencies.value_at_quantile(quantile);
                format!("{:.1}", nanoseconds as f64 / 1e3)
            };
            let share = |applies, share| if applies { percent(share) } else { "-".into() };
            table.row([
                name(run.workload),
                run.threads.to_string(),
                name(run.system),
                format!("{:.0}", measured.throughput()),
                percent(measured.aborts as f64 / (measured.aborts + measured.commits) as f64),
                latency(0.5),
                latency(0.99),
                latency(0.999),
                share(run.system != System::Optimistic, measured.samples.locking()),
                share(run.system.is_ours(), measured.samples.next_key()),
            ]);
        }
        table
    }

    /// Each of our runs with each peer's of the same case.
    fn pairs(&self) -> impl Iterator<Item = (&Run, &Run)> {
        let cases = (self.runs).chunk_by(|a, b| (a.workload, a.threads) == (b.workload, b.threads));
        cases.flat_map(|case| {
            let side = |is_ours| {
                case.iter()
                    .filter(move |run| run.system.is_ours() == is_ours)
            };
            side(true).flat_map(move |ours| side(false).map(move |peer| (ours, peer)))
        })
    }

    fn ratios(&self) -> Table {
        let mut table = Table::new([
            "workload",
            "threads",
            "system",
            "peer",
            "speed",
            "quartiles",
            "result",
        ]);
        for (ours, peer) in self.pairs() {
            let [low, median, high] = ours.over(peer);
            let result = match (low > 1.0, high < 1.0) {
                (true, _) => "we win",
                (_, true) => "we lose",
                _ => "tie",
            };
            table.row([
                name(ours.workload),
                ours.threads.to_string(),
                name(ours.system),
                name(peer.system),
                format!("{median:.2}x"),
                format!("{low:.2} to {high:.2}"),
                result.into(),
            ]);
        }
        table
    }

    /// The project's own goals.
    fn targets(&self) -> Vec<Target> {
        let speeds = self.pairs().filter_map(|(ours, peer)| {
            let least = Bound::AtLeast(ours.target(peer.system)?);
            let [workload, other] = [name(ours.workload), name(peer.system)];
            let what = format!(
                "{workload}, threads {}: speed against {other}",
                ours.threads
            );
            Some(Target::new(what, least, ours.over(peer)[1]))
        });
        let is_judged = |run: &&Run| {
            (run.workload, run.threads, run.system.is_ours()) == (Kind::NewOrder, 1, true)
        };
        let shares = self.runs.iter().filter(is_judged).map(|run| {
            let samples = run.measured.samples;
            let what = format!(
                "{}: percent of New-Order in locking (± {})",
                name(run.system),
                percent(samples.locking_error()),
            );
            Target::new(
                what,
                Bound::AtMost(LOCKING_PERCENT),
                100.0 * samples.locking(),
            )
        });
        let scan = self.long_scan.iter().map(|[keys, partitions]| {
            let what = "a long scan's locking with partitions, over that with keys".into();
            let ratio = match keys.nanoseconds > 0.0 {
                true => partitions.nanoseconds / keys.nanoseconds,
                false => f64::NAN,
            };
            Target::new(what, Bound::AtMost(SCAN_RATIO), ratio)
        });
        speeds.chain(shares).chain(scan).collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.runs.is_empty() {
            writeln!(f, "{}", self.table())?;
            writeln!(f, "aborts: attempts lost to a deadlock or a validation.")?;
            writeln!(
                f,
                "locking: sampled share of time in grainlock or at the mutex, waits included."
            )?;
            writeln!(
                f,
                "next key: share in the store reads that inserts make to find their gap.\n"
            )?;
            if self.violations.is_empty() {
                writeln!(f, "consistency: every condition holds")?;
            }
        }
        for violation in &self.violations {
            writeln!(f, "consistency VIOLATED: {violation}")?;
        }
        if self.pairs().next().is_some() {
            writeln!(f, "\n{}", self.ratios())?;
            writeln!(
                f,
                "speed: ours over the peer's, as the median of the rounds."
            )?;
        }
        if let Some([keys, partitions]) = &self.long_scan {
            writeln!(
                f,
                "a scan of {} records spends {:.1} us on {:.0} locks with partitions and {:.1} us on {:.0} with keys",
                long_scan::RECORDS,
                partitions.nanoseconds / 1e3,
                partitions.locks,
                keys.nanoseconds / 1e3,
                keys.locks,
            )?;
        }
        match target::section(&self.targets()).filter(|_| self.shows_targets) {
            Some(section) => writeln!(f, "\n{}", section.table),
            None => Ok(()),
        }
    }
}
