//! The shapes that have names, and the speed wanted of each.

use std::str::FromStr;

use crate::{Keys, Pages, Shape, mixture};

const PLAIN: Shape = Shape::PLAIN;

/// A name, the least speed wanted against the mutex map, and the shape.
pub type Named = (&'static str, f64, Shape);

/// Shapes that engines run. Each departs from [`Shape::PLAIN`] in one respect.
#[rustfmt::skip]
pub const NAMED: &[Named] = &[
    ("single", 0.7, Shape { rows: 1, ..PLAIN }),
    ("four", 1.0, Shape { rows: 4, ..PLAIN }),
    ("rows", 1.3, PLAIN),
    ("eight-tables", 1.1, Shape { rows: 35, tables: 8, touched: 8, reads: 35, ..PLAIN }),
    ("many-tables", 0.7, Shape { rows: 4, tables: 1000, touched: 4, ..PLAIN }),
    ("upgrades", 0.7, Shape { rows: 8, upgrades: 100, ..PLAIN }),
    ("shared-reads", 0.7, Shape { shared: 100, ..PLAIN }),
    ("large", 1.1, Shape { rows: 2000, ..PLAIN }),
    ("bulk", 0.7, Shape { rows: 50_000, ..PLAIN }),
    ("standing", 1.0, Shape { standing: 20_000, ..PLAIN }),
    ("standing-million", 0.7, Shape { standing: 1_000_000, ..PLAIN }),
    ("open", 0.7, Shape { open: 500, ..PLAIN }),
    ("long-keys", 1.1, Shape { keys: Keys::Bytes40, ..PLAIN }),
    ("page-handles", 0.2, Shape { pages: Pages::Handles, ..PLAIN }),
    ("chained-pages", 0.55, Shape { pages: Pages::Chained, ..PLAIN }),
];

/// One of [`NAMED`], or a [`mixture`]. It parses from its name.
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    /// Its name in flags and in all output.
    pub name: String,
    /// The least speed wanted against the mutex map.
    pub least: f64,
    /// Its transactions.
    pub shape: Shape,
}

impl Workload {
    /// All of [`NAMED`].
    pub fn named() -> impl Iterator<Item = Self> {
        NAMED.iter().map(|&(name, least, shape)| Self {
            name: name.into(),
            least,
            shape,
        })
    }
}

impl FromStr for Workload {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let mixed = || {
            let (seed, number) = name.strip_prefix("mixture-")?.split_once('-')?;
            Some(mixture(seed.parse().ok()?, number.parse().ok()?))
        };
        let named = Self::named().find(|workload| workload.name == name);
        named.or_else(mixed).ok_or_else(|| {
            let names: Vec<_> = NAMED.iter().map(|(name, ..)| *name).collect();
            format!(
                "expected one of {}, or mixture-SEED-NUMBER",
                names.join(", ")
            )
        })
    }
}
