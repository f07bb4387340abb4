//! `grainlock-lab paper ranges`: Figures 3 and 4 of Lomet and Mokbel, "Locking Key Ranges with
//! Unbundled Transaction Services", measured beside the paper's formulas.

mod trial;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::output::{self, Out};
use crate::plot::Plot;
use crate::table::Table;
use crate::tell;
use trial::Trial;

/// Arguments of `grainlock-lab paper ranges`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to write the plots.
    #[arg(long, default_value = "lab-out")]
    out: PathBuf,
}

/// The paper's parameters. Times are in units of one lock.
#[derive(Clone, Copy)]
struct Setting {
    /// N, in the range.
    records: u64,
    /// P, that meet the range.
    partitions: u64,
    /// v, attempts for each record under the speculative protocol.
    visits: f64,
    /// r.
    read_time: f64,
    /// f, the range's share of the table.
    fraction: f64,
    /// T, what the transaction does after the scan.
    rest_time: f64,
    /// Whether a writer finishes during each speculative read, so that all need certifying.
    has_writers: bool,
    /// The scan's filter matches one record in this many.
    rarity: u64,
}

const DEFAULT: Setting = Setting {
    records: 256,
    partitions: 20,
    visits: 1.1,
    read_time: 1.0,
    fraction: 0.05,
    rest_time: 128.0,
    has_writers: true,
    rarity: 1,
};

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Key,
    Speculative,
    Table,
    Partition,
}

const METHODS: [(Method, &str); 4] = [
    (Method::Key, "key"),
    (Method::Speculative, "speculative"),
    (Method::Table, "table"),
    (Method::Partition, "partition"),
];

impl Setting {
    fn table_records(self) -> u64 {
        (self.records as f64 / self.fraction).round() as u64
    }

    /// The paper's overhead and loss of concurrency.
    fn formulas(self, method: Method) -> (f64, f64) {
        let n = self.records as f64;
        let p = self.partitions as f64;
        let r = self.read_time;
        let f = self.fraction;
        let (overhead, locked) = match method {
            Method::Key => (n * (1.0 + r), f / 2.0),
            Method::Speculative => (self.visits * n * (1.0 + 2.0 * r), f / 2.0),
            Method::Table => (n * (1.0 + r), 1.0),
            Method::Partition => (p + n / p + n * r, f * (p + 1.0) / (2.0 * p)),
        };
        (overhead, locked * overhead + f * self.rest_time)
    }
}

/// One parameter varied, and the panels of the two figures that show it.
struct Sweep {
    label: &'static str,
    values: &'static [f64],
    set: fn(&mut Setting, f64),
    is_logarithmic: bool,
    overhead_panel: Option<&'static str>,
    loss_panel: Option<&'static str>,
}

const SWEEPS: [Sweep; 5] = [
    Sweep {
        label: "records in the range, N",
        values: &[2.0, 8.0, 32.0, 128.0, 256.0, 512.0, 2048.0],
        set: |setting, value| setting.records = value as u64,
        is_logarithmic: true,
        overhead_panel: Some("3a"),
        loss_panel: Some("4b"),
    },
    Sweep {
        label: "partitions in the range, P",
        values: &[1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 30.0, 40.0, 50.0],
        set: |setting, value| setting.partitions = value as u64,
        is_logarithmic: false,
        overhead_panel: Some("3b"),
        loss_panel: Some("4c"),
    },
    Sweep {
        label: "visits for each record, v",
        values: &[1.0, 1.2, 1.4, 1.6, 1.8, 2.0],
        set: |setting, value| setting.visits = value,
        is_logarithmic: false,
        overhead_panel: Some("3c"),
        loss_panel: Some("4d"),
    },
    Sweep {
        label: "read time over lock time, r",
        values: &[1.0, 2.0, 4.0, 6.0, 8.0, 10.0],
        set: |setting, value| setting.read_time = value,
        is_logarithmic: false,
        overhead_panel: Some("3d"),
        loss_panel: None,
    },
    Sweep {
        label: "the range's share of the table, f",
        values: &[0.001, 0.01, 0.1, 1.0],
        set: |setting, value| setting.fraction = value,
        is_logarithmic: true,
        overhead_panel: None,
        loss_panel: Some("4a"),
    },
];

struct Point {
    value: f64,
    method: (Method, &'static str),
    trial: Trial,
    formulas: (f64, f64),
}

impl Sweep {
    fn measure(&self) -> Result<Vec<Point>> {
        let cases = (self.values.iter()).flat_map(|&value| METHODS.map(|method| (value, method)));
        cases
            .map(|(value, method)| {
                let mut setting = DEFAULT;
                (self.set)(&mut setting, value);
                Ok(Point {
                    value,
                    method,
                    trial: trial::run(setting, method.0)?,
                    formulas: setting.formulas(method.0),
                })
            })
            .collect()
    }

    fn table(&self, points: &[Point]) -> Table {
        let mut table = Table::new([
            self.label, "protocol", "locks", "reads", "overhead", "formula", "loss", "formula",
        ]);
        for point in points {
            table.row([
                point.value.to_string(),
                point.method.1.into(),
                point.trial.locks.to_string(),
                point.trial.reads.to_string(),
                format!("{:.0}", point.trial.overhead),
                format!("{:.0}", point.formulas.0),
                format!("{:.1}", point.trial.loss),
                format!("{:.1}", point.formulas.1),
            ]);
        }
        table
    }

    /// `figure` gives a point's measured value and the formula's.
    fn plot(
        &self,
        (panel, quantity): (&str, &str),
        methods: &[(Method, &str)],
        points: &[Point],
        figure: fn(&Point) -> (f64, f64),
    ) -> Plot {
        let title = format!("Figure {panel}: {quantity}");
        let mut plot = Plot::lines(&title, self.label, "virtual time, in locks")
            .palette(METHODS.map(|(_, name)| name));
        if self.is_logarithmic {
            plot = plot.log_x().log_y();
        }
        for &(method, name) in methods {
            let points = || points.iter().filter(move |point| point.method.0 == method);
            plot = plot
                .series(name, points().map(|point| (point.value, figure(point).0)))
                .dashed(name, points().map(|point| (point.value, figure(point).1)));
        }
        plot
    }
}

/// The reads that each protocol saves when no writer is about, and with a filter as well.
fn savings() -> Result<Table> {
    let mut table = Table::new([
        "protocol",
        "reads",
        "no writers",
        "and one record in ten wanted",
    ]);
    for (method, name) in &METHODS[1..] {
        let reads = |has_writers, rarity| {
            let setting = Setting {
                has_writers,
                rarity,
                ..DEFAULT
            };
            trial::run(setting, *method).map(|trial| trial.reads.to_string())
        };
        table.row([
            name.to_string(),
            reads(true, 1)?,
            reads(false, 1)?,
            reads(false, 10)?,
        ]);
    }
    Ok(table)
}

/// Prints a table for each parameter, and writes the eight panels.
pub fn run(args: Args) -> Result<ExitCode> {
    output::prepare(&args.out)?;
    let mut text = String::from(
        "Locks and reads are counted on the real manager. Overhead and loss of concurrency are in\n\
         virtual time, one unit to a lock. Unless varied: N 256, P 20, v 1.1, r 1, f 0.05, T 128.\n",
    );
    for sweep in &SWEEPS {
        let points = sweep.measure()?;
        text += &format!("\n{}", sweep.table(&points));
        let path = |panel| args.out.join(format!("ranges-{panel}.svg"));
        if let Some(panel) = sweep.overhead_panel {
            let figure = |point: &Point| (point.trial.overhead, point.formulas.0);
            let title: (&str, &str) = (panel, "overhead (dashed: the formula; table hides key)");
            (sweep.plot(title, &METHODS, &points, figure)).save(&path(panel))?;
        }
        if let Some(panel) = sweep.loss_panel {
            // On a linear axis the table lock would flatten the others, as the paper says too.
            let mut methods = METHODS.to_vec();
            methods.retain(|&(method, _)| sweep.is_logarithmic || method != Method::Table);
            let figure = |point: &Point| (point.trial.loss, point.formulas.1);
            let title: (&str, &str) = (panel, "loss of concurrency (dashed: the formula)");
            (sweep.plot(title, &methods, &points, figure)).save(&path(panel))?;
        }
    }
    text += &format!("\n{}", savings()?);
    tell!(
        "wrote ranges-3a.svg to ranges-4d.svg to {}\n",
        args.out.display()
    );
    Out.write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_inner_partitions_spare_the_reads_that_a_filter_refuses() {
        let setting = Setting {
            has_writers: false,
            rarity: 10,
            ..DEFAULT
        };
        let reads = |method| trial::run(setting, method).unwrap().reads;
        assert_eq!([Method::Speculative, Method::Table].map(reads), [257; 2]);
        assert!((26..45).contains(&reads(Method::Partition)));
    }

    #[test]
    fn measurements_agree_with_the_formulas() {
        for visits in [1.1, 2.0] {
            let setting = Setting { visits, ..DEFAULT };
            for (method, name) in METHODS {
                let trial = trial::run(setting, method).unwrap();
                let (mut overhead, mut loss) = setting.formulas(method);
                if method == Method::Speculative {
                    // The read that fails a certification is also the next guess.
                    let spared = (visits - 1.0) * setting.records as f64;
                    overhead -= spared;
                    loss -= spared * setting.fraction / 2.0;
                }
                assert!(
                    (trial.overhead / overhead - 1.0).abs() < 0.03,
                    "{name} {}",
                    trial.overhead
                );
                assert!(
                    (trial.loss / loss - 1.0).abs() < 0.08,
                    "{name} {}",
                    trial.loss
                );
            }
        }
    }
}
