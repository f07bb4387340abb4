//! Roughly where in a partition a transaction has written.

/// An interval of the first sixteen bytes of keys, both ends included. Those never order two keys the
/// wrong way round, so it has every key that it was made from, and perhaps others.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    low: u128,
    high: u128,
}

#[inline]
fn prefix(key: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    let len = key.len().min(bytes.len());
    bytes[..len].copy_from_slice(&key[..len]);
    u128::from_be_bytes(bytes)
}

impl Extent {
    pub(crate) const ALL: Extent = Extent {
        low: 0,
        high: u128::MAX,
    };

    #[inline]
    pub(crate) fn of(key: &[u8]) -> Extent {
        let low = prefix(key);
        Extent { low, high: low }
    }

    /// The keys from one to another, or to the end.
    pub(super) fn between(from: &[u8], to: Option<&[u8]>) -> Extent {
        Extent {
            low: prefix(from),
            high: to.map_or(u128::MAX, prefix),
        }
    }

    pub(super) fn join(self, other: Extent) -> Extent {
        Extent {
            low: self.low.min(other.low),
            high: self.high.max(other.high),
        }
    }

    pub(super) fn meets(self, other: Extent) -> bool {
        self.low <= other.high && other.low <= self.high
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    #[test]
    fn a_span_meets_each_of_its_keys_whatever_their_lengths() {
        let tails: [&[u8]; 6] = [&[], &[0], &[0, 0], &[0, 255], &[1], &[255]];
        let mut keys: Vec<_> = [0, 14, 15, 16]
            .into_iter()
            .flat_map(|len| tails.map(|tail| [&vec![7; len], tail].concat()))
            .collect();
        keys.sort();
        for (at, key) in keys.iter().enumerate() {
            for from in &keys[..=at] {
                for to in keys[at..].iter().map(|to| Some(&to[..])).chain([None]) {
                    assert!(Extent::between(from, to).meets(Extent::of(key)));
                }
            }
        }
        assert!(!Extent::between(&[7; 16], None).meets(Extent::of(&[7; 15])));
    }
}
