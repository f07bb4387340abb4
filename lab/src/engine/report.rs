//! The results as text.

use std::fmt;
use std::path::Path;

use super::driver::Measured;
use super::long_scan::{self, Cost};
use super::{Kind, System};
use crate::bench::name;
use crate::table::Table;

const LOCKING_TARGET: f64 = 0.05;
const SCAN_TARGET: f64 = 0.1;

pub(super) struct Run {
    pub workload: Kind,
    pub system: System,
    pub threads: usize,
    pub measured: Measured,
}

#[derive(Default)]
pub(super) struct Report {
    pub runs: Vec<Run>,
    /// What the checks after the runs found wrong.
    pub violations: Vec<String>,
    pub long_scan: Option<[Cost; 2]>,
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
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

    /// Each peer that is faster than the better of our two granularities.
    fn losses(&self) -> Vec<String> {
        let speed = |run: &Run| run.measured.throughput();
        let cases = (self.runs).chunk_by(|a, b| (a.workload, a.threads) == (b.workload, b.threads));
        let mut losses = Vec::new();
        for case in cases {
            let ours = case.iter().filter(|run| run.system.is_ours());
            let Some(best) = ours.map(speed).reduce(f64::max) else {
                continue;
            };
            losses.extend(case.iter().filter(|run| speed(run) > best).map(|peer| {
                format!(
                    "{}, threads {}: {:.2} of the throughput of {}",
                    name(peer.workload),
                    peer.threads,
                    best / speed(peer),
                    name(peer.system)
                )
            }));
        }
        losses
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
        for loss in self.losses() {
            writeln!(f, "we lose: {loss}")?;
        }
        for run in &self.runs {
            if (run.workload, run.threads, run.system.is_ours()) == (Kind::NewOrder, 1, true) {
                let samples = run.measured.samples;
                writeln!(
                    f,
                    "target {}: {} spends {} (± {}) of New-Order in locking, against {}; {} with the next-key reads",
                    verdict(samples.locking() < LOCKING_TARGET),
                    name(run.system),
                    percent(samples.locking()),
                    percent(samples.locking_error()),
                    percent(LOCKING_TARGET),
                    percent(samples.locking() + samples.next_key()),
                )?;
            }
        }
        if let Some([keys, partitions]) = &self.long_scan {
            let ratio = partitions.nanoseconds / keys.nanoseconds;
            writeln!(
                f,
                "target {}: a scan of {} records spends {:.1} us on {:.0} locks with partitions and {:.1} us on {:.0} with keys: {ratio:.3}, against {SCAN_TARGET}",
                verdict(keys.nanoseconds > 0.0 && ratio <= SCAN_TARGET),
                long_scan::RECORDS,
                partitions.nanoseconds / 1e3,
                partitions.locks,
                keys.nanoseconds / 1e3,
                keys.locks,
            )?;
        }
        Ok(())
    }
}
