//! The algebra of lock modes. Every table is derived from the parts of a mode.

use std::fmt;
use std::str::FromStr;

/// What a lock says about the gap beside a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Gap {
    /// The gap is not locked.
    #[default]
    N,
    /// Nobody else may insert into the gap.
    S,
    /// Nobody else may lock the gap at all.
    X,
}

impl Gap {
    /// The mode that protects a key put into this gap, and that key's own gap, as strongly.
    pub(crate) const fn over_key_and_gap(self) -> Mode {
        match self {
            Gap::N => Mode::N,
            Gap::S => Mode::S.with_gap(Gap::S),
            Gap::X => Mode::X.with_gap(Gap::X),
        }
    }
}

/// A lock mode: a node part, for the resource and all below it, and a [`Gap`] part.
///
/// The constants leave the gap unlocked. Two modes are compatible when both their parts are.
///
/// ```
/// use grainlock::{Gap, Mode};
///
/// assert_eq!(Mode::U.join(Mode::IX), Mode::SIX);
/// assert!(Mode::X.compatible(Mode::N.with_gap(Gap::S)));
/// assert_eq!("s/x".parse(), Ok(Mode::S.with_gap(Gap::X)));
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Mode(u8);

/// The parts that a lock word counts. A mode is a set of them; SIX is `S` with `IX`.
pub(crate) mod part {
    pub const IS: u8 = 1 << 0;
    pub const IX: u8 = 1 << 1;
    pub const S: u8 = 1 << 2;
    pub const U: u8 = 1 << 3;
    pub const X: u8 = 1 << 4;
    pub const GAP_S: u8 = 1 << 5;
    pub const GAP_X: u8 = 1 << 6;
    pub const COUNT: usize = 7;
    /// Those that imply locks on descendants.
    pub const COARSE: u8 = S | U | X;

    /// For each part, those that it cannot be held beside.
    pub const CONFLICTS: [u8; COUNT] = [
        X,
        S | U | X,
        IX | X,
        IX | U | X,
        IS | IX | S | U | X,
        GAP_X,
        GAP_S | GAP_X,
    ];
}

const NODE_NAMES: [&str; 7] = ["N", "IS", "IX", "S", "U", "SIX", "X"];
const NODE_PARTS: [u8; 8] = [
    0,
    part::IS,
    part::IX,
    part::S,
    part::U,
    part::S | part::IX,
    part::X,
    0,
];
const GAP_PARTS: [u8; 4] = [0, part::GAP_S, part::GAP_X, 0];
const GAPS: [(&str, Gap); 3] = [("N", Gap::N), ("S", Gap::S), ("X", Gap::X)];

const CONFLICTS: [u8; Mode::CODES] = {
    let mut table = [0; Mode::CODES];
    let mut at = 0;
    while at < Mode::CODES * part::COUNT {
        let code = at / part::COUNT;
        let bit = at % part::COUNT;
        if Mode(code as u8).parts() & (1 << bit) != 0 {
            table[code] |= part::CONFLICTS[bit];
        }
        at += 1;
    }
    table
};

/// For each pair, the weakest mode that includes both (`upper`), or the strongest that both include.
const fn bounds(upper: bool) -> [[Mode; Mode::CODES]; Mode::CODES] {
    let mut table = [[Mode::N; Mode::CODES]; Mode::CODES];
    let mut at = 0;
    while at < Mode::ALL.len() * Mode::ALL.len() {
        let a = Mode::ALL[at / Mode::ALL.len()];
        let b = Mode::ALL[at % Mode::ALL.len()];
        // `ALL` lists every mode after those that it includes, so the first fit is the tightest.
        let mut step = 0;
        table[a.code()][b.code()] = loop {
            let bound = Mode::ALL[if upper {
                step
            } else {
                Mode::ALL.len() - 1 - step
            }];
            if (upper && bound.includes(a) && bound.includes(b))
                || (!upper && a.includes(bound) && b.includes(bound))
            {
                break bound;
            }
            step += 1;
        };
        at += 1;
    }
    table
}

const JOINS: &[[Mode; Mode::CODES]; Mode::CODES] = &bounds(true);
const MEETS: &[[Mode; Mode::CODES]; Mode::CODES] = &bounds(false);

impl Mode {
    /// No lock.
    pub const N: Mode = Mode(0);
    /// Intention to read below.
    pub const IS: Mode = Mode(1);
    /// Intention to write below.
    pub const IX: Mode = Mode(2);
    /// Shared.
    pub const S: Mode = Mode(3);
    /// Update: shared with readers, but not with another update lock.
    pub const U: Mode = Mode(4);
    /// Shared, with the intention to write below.
    pub const SIX: Mode = Mode(5);
    /// Exclusive.
    pub const X: Mode = Mode(6);

    /// Every mode, each after all those that it includes.
    pub const ALL: [Mode; 21] = {
        let mut all = [Mode::N; 21];
        let mut at = 0;
        while at < all.len() {
            all[at] = Mode((at % 7) as u8 | ((at / 7) as u8) << 3);
            at += 1;
        }
        all
    };

    /// The strongest mode that only reads.
    pub(crate) const READ: Mode = Mode::S.with_gap(Gap::S);

    /// The size of a table indexed by [`code`](Self::code).
    pub(crate) const CODES: usize = 32;

    /// This mode with its gap part replaced.
    #[inline]
    #[must_use]
    pub const fn with_gap(self, gap: Gap) -> Mode {
        Mode(self.node().0 | (gap as u8) << 3)
    }

    /// The node part alone.
    #[inline]
    #[must_use]
    pub const fn node(self) -> Mode {
        Mode(self.0 & 7)
    }

    /// The gap part.
    #[inline]
    pub const fn gap(self) -> Gap {
        match self.0 >> 3 {
            0 => Gap::N,
            1 => Gap::S,
            _ => Gap::X,
        }
    }

    /// Whether two transactions may hold the two modes on one resource together.
    #[inline]
    pub const fn compatible(self, other: Mode) -> bool {
        self.conflicts() & other.parts() == 0
    }

    /// Whether holding this mode gives everything that `other` gives.
    #[inline]
    pub const fn includes(self, other: Mode) -> bool {
        other.conflicts() & !self.conflicts() == 0
    }

    /// The weakest mode that includes both.
    #[inline]
    #[must_use]
    pub const fn join(self, other: Mode) -> Mode {
        JOINS[self.code()][other.code()]
    }

    /// The intention lock that a request for this mode takes on each ancestor.
    #[inline]
    #[must_use]
    pub const fn intention(self) -> Mode {
        if self.writes() { Mode::IX } else { Mode::IS }
    }

    /// What holding this mode gives on every descendant: `N`, `S/S` or `X/X`.
    #[inline]
    #[must_use]
    pub const fn implied(self) -> Mode {
        match self.node() {
            Mode::X => Mode::X.with_gap(Gap::X),
            Mode::S | Mode::U | Mode::SIX => Mode::S.with_gap(Gap::S),
            _ => Mode::N,
        }
    }

    #[inline]
    pub(crate) const fn writes(self) -> bool {
        !Mode::READ.includes(self)
    }

    /// IX or S/S, if one of them includes this mode. Holders below one ceiling never conflict, so they
    /// need no common counter.
    #[inline]
    pub(crate) fn ceiling(self) -> Option<Mode> {
        [Mode::IX, Mode::READ]
            .into_iter()
            .find(|ceiling| ceiling.includes(self))
    }

    /// The strongest mode that both include.
    #[inline]
    pub(crate) const fn meet(self, other: Mode) -> Mode {
        MEETS[self.code()][other.code()]
    }

    /// The coarse lock that stands for all that this mode allows below it.
    #[inline]
    pub(crate) const fn escalated(self) -> Mode {
        match self.node() {
            Mode::N => Mode::N,
            Mode::IS | Mode::S | Mode::U => Mode::S,
            _ => Mode::X,
        }
    }

    #[inline]
    pub(crate) const fn parts(self) -> u8 {
        NODE_PARTS[self.code() & 7] | GAP_PARTS[self.code() >> 3]
    }

    /// The modes that have no parts but these.
    #[inline]
    pub(crate) fn made_of(parts: u8) -> impl Iterator<Item = Mode> {
        const FITTING: &[u32; 1 << part::COUNT] = &{
            let mut all = [0; 1 << part::COUNT];
            let mut pair = 0;
            while pair < all.len() * Mode::ALL.len() {
                let parts = pair / Mode::ALL.len();
                let mode = Mode::ALL[pair % Mode::ALL.len()];
                all[parts] |= ((mode.parts() & !(parts as u8) == 0) as u32) << mode.code();
                pair += 1;
            }
            all
        };
        let rest = |codes: &u32| Some(codes & (codes - 1)).filter(|&rest| rest != 0);
        std::iter::successors(Some(FITTING[usize::from(parts)]), rest)
            .map(|codes| Mode::from_code(codes.trailing_zeros().into()))
    }

    /// The parts that one who is upgrading to this mode may hold already.
    pub(crate) fn parts_within(self) -> u8 {
        const ALL: [u8; Mode::CODES] = {
            let mut all = [0; Mode::CODES];
            let mut pair = 0;
            while pair < Mode::CODES * Mode::CODES {
                let weak = Mode::from_code(pair as u64);
                if Mode::from_code((pair / Mode::CODES) as u64).includes(weak) {
                    all[pair / Mode::CODES] |= weak.parts();
                }
                pair += 1;
            }
            all
        };
        ALL[self.code()]
    }

    /// The parts that no other transaction may hold beside this mode.
    #[inline]
    pub(crate) const fn conflicts(self) -> u8 {
        CONFLICTS[self.code()]
    }

    /// A five-bit number for the mode.
    #[inline]
    pub(crate) const fn code(self) -> usize {
        self.0 as usize % Mode::CODES
    }

    /// The inverse of [`code`](Self::code); higher bits are ignored.
    #[inline]
    pub(crate) const fn from_code(code: u64) -> Mode {
        Mode((code % Mode::CODES as u64) as u8)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = NODE_NAMES[self.node().code()];
        match self.gap() {
            Gap::N => f.pad(node),
            gap => f.pad(&format!("{node}/{gap:?}")),
        }
    }
}

impl fmt::Debug for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The text was not the name of a [`Mode`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseModeError(String);

impl fmt::Display for ParseModeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "unknown mode `{}`: expected N, IS, IX, S, U, SIX or X, optionally with /N, /S or /X",
            self.0
        )
    }
}

impl std::error::Error for ParseModeError {}

impl FromStr for Mode {
    type Err = ParseModeError;

    fn from_str(text: &str) -> Result<Mode, ParseModeError> {
        let (node, gap) = text.split_once('/').unwrap_or((text, "N"));
        let node = NODE_NAMES
            .iter()
            .position(|name| name.eq_ignore_ascii_case(node));
        let gap = GAPS.iter().find(|(name, _)| name.eq_ignore_ascii_case(gap));
        node.zip(gap)
            .map(|(node, &(_, gap))| Mode(node as u8).with_gap(gap))
            .ok_or_else(|| ParseModeError(text.to_owned()))
    }
}
