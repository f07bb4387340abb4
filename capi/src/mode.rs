//! Modes, as bits that C can combine.

use grainlock::{Gap, Mode};

use crate::status::{Failure, Outcome};

/// One node part, or'ed with at most one gap part: `GRAINLOCK_S | GRAINLOCK_GAP_S`.
pub type grainlock_mode = u32;

/// Nothing.
pub const GRAINLOCK_N: grainlock_mode = 0;
/// Intention to read below.
pub const GRAINLOCK_IS: grainlock_mode = 1;
/// Intention to write below.
pub const GRAINLOCK_IX: grainlock_mode = 2;
/// Shared.
pub const GRAINLOCK_S: grainlock_mode = 4;
/// Update: shared with readers, but not with another updater.
pub const GRAINLOCK_U: grainlock_mode = 8;
/// Shared, with intention to write below.
pub const GRAINLOCK_SIX: grainlock_mode = 16;
/// Exclusive.
pub const GRAINLOCK_X: grainlock_mode = 32;
/// The gap beside the key, shared.
pub const GRAINLOCK_GAP_S: grainlock_mode = 64;
/// The gap beside the key, exclusive.
pub const GRAINLOCK_GAP_X: grainlock_mode = 128;

pub(crate) const fn encode(mode: Mode) -> grainlock_mode {
    let node = match mode.node() {
        Mode::IS => GRAINLOCK_IS,
        Mode::IX => GRAINLOCK_IX,
        Mode::S => GRAINLOCK_S,
        Mode::U => GRAINLOCK_U,
        Mode::SIX => GRAINLOCK_SIX,
        Mode::X => GRAINLOCK_X,
        _ => GRAINLOCK_N,
    };
    node | match mode.gap() {
        Gap::N => GRAINLOCK_N,
        Gap::S => GRAINLOCK_GAP_S,
        Gap::X => GRAINLOCK_GAP_X,
    }
}

static MODES: [Option<Mode>; 256] = {
    let mut modes = [None; 256];
    let mut at = 0;
    while at < Mode::ALL.len() {
        modes[encode(Mode::ALL[at]) as usize] = Some(Mode::ALL[at]);
        at += 1;
    }
    modes
};

#[inline(always)]
pub(crate) fn lookup(mode: grainlock_mode) -> Option<Mode> {
    *MODES.get(mode as usize)?
}

#[inline(always)]
pub(crate) fn decode(mode: grainlock_mode) -> Outcome<Mode> {
    lookup(mode).ok_or(Failure::Invalid("unknown mode"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_modes_decode() {
        for mode in Mode::ALL {
            assert_eq!(decode(encode(mode)).unwrap(), mode);
        }
        assert_eq!(
            (0..1024).filter(|&bits| decode(bits).is_ok()).count(),
            Mode::ALL.len()
        );
    }
}
