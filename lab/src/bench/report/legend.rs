//! What the report's systems and columns are.

use clap::ValueEnum;

use super::Section;
use crate::bench::name;
use crate::bench::systems::Kind;
use crate::table::Table;

const COLUMNS: [(&str, &str); 25] = [
    (
        "against",
        "the system that the first, normally grainlock, is compared with",
    ),
    ("mean", "the geometric mean of the ratios"),
    ("worst", "the lowest ratio, and the case that has it"),
    (
        "wins",
        "how many cases are won, tied and lost; a case is a shape on a number of threads",
    ),
    ("threads", "threads that run transactions at once"),
    (
        "placement",
        "how the threads are pinned to CPUs: compact fills one NUMA node first",
    ),
    (
        "ns/lock",
        "nanoseconds that a thread takes for a lock, with begin and release; the median",
    ),
    (
        "spread",
        "the distance between the quartiles of the rounds, over their median",
    ),
    (
        "Mlocks/s",
        "millions of locks a second, on all threads together",
    ),
    (
        "ratio",
        "the first system's speed over this one's, as the median of the rounds; ~ marks a tie",
    ),
    ("transactions", "what each transaction of the case locks"),
    (
        "p50",
        "the time that half of the events stay under; likewise p99 and p99.9",
    ),
    (
        "grants/ms",
        "how often the hot row is granted in a millisecond",
    ),
    (
        "handed over",
        "the share of grants that go to a thread that was waiting",
    ),
    ("longest wait", "microseconds, for any one request"),
    (
        "least share",
        "the fewest grants that a thread got, over the mean",
    ),
    ("allocated", "bytes a lock that were asked of the allocator"),
    ("resident", "bytes a lock by which the process grew"),
    (
        "kept",
        "bytes a lock that were still allocated after the release",
    ),
    (
        "exponent",
        "how time has grown since the case's smallest size: 1 is in step with the size, and 2 quadratic",
    ),
    (
        "ns each",
        "nanoseconds over the size, which counts what the column `of` names",
    ),
    ("other CPU", "what the second CPU shares with the first"),
    ("pairs", "how many CPUs are so related to the first"),
    (
        "cycles",
        "hardware events a lock, as are instructions and cache_misses",
    ),
    ("verdict", "whether one of the project's own targets is met"),
];

/// The definitions of the systems and the columns that `sections` have.
pub fn sections(sections: &[&Section]) -> [Section; 2] {
    let tables = || sections.iter().map(|section| &section.table);
    let headers = || tables().flat_map(Table::header);
    let cells = || headers().chain(tables().flat_map(|table| table.rows().iter().flatten()));
    let mut systems = Table::new(["system", "kind", "what it is"]);
    for &kind in Kind::value_variants() {
        if cells().any(|cell| *cell == name(kind)) || kind == Kind::Grainlock {
            let help = kind
                .to_possible_value()
                .and_then(|it| it.get_help().cloned());
            let help = help.unwrap_or_default().to_string();
            systems.row([&name(kind), kind.family().name(), &help]);
        }
    }
    let mut columns = Table::new(["column", "meaning"]);
    (COLUMNS.iter())
        .filter(|(column, _)| headers().any(|header| header.contains(column)))
        .for_each(|&(column, meaning)| columns.row([column, meaning]));
    let section = |title: &str, caption: &str, table| Section {
        title: title.into(),
        caption: caption.into(),
        table,
        plots: Vec::new(),
    };
    [
        section(
            "systems",
            "Only grainlock locks a row's table and database too. A bare baseline is no lock manager:\n\
             it shows what the least work costs on this machine.",
            systems,
        ),
        section(
            "columns",
            "A round takes one sample of each system, back to back. A column that is named after a system\n\
             holds ratios. A ratio is a tie if 1 lies between its quartiles, or within 3% of it.\n\
             In the plots, whiskers span the quartiles.",
            columns,
        ),
    ]
}
