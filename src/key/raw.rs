//! Keys as the table stores them: one word, bytes, or the words of an [encoding](super::encoded).

use std::cmp::Ordering;

use super::{MAX_KEY_LEN, encoded};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Raw<'a> {
    /// The two's complement of a number below zero.
    Negative(u64),
    Natural(u64),
    Bytes(&'a [u8]),
    Encoded(&'a [u8]),
}

/// A raw key, whose kind the type may tell.
pub(crate) trait Spelled<'k>: Into<Raw<'k>> + Copy {}

impl<'k, K: Into<Raw<'k>> + Copy> Spelled<'k> for K {}

impl From<u64> for Raw<'_> {
    #[inline(always)]
    fn from(number: u64) -> Self {
        Raw::Natural(number)
    }
}

impl<'a> From<&'a [u8]> for Raw<'a> {
    #[inline(always)]
    fn from(bytes: &'a [u8]) -> Self {
        Raw::Bytes(bytes)
    }
}

impl<'a> Raw<'a> {
    /// The order of their [`Segment`](crate::Segment)s, without building those.
    #[inline(always)]
    pub(crate) fn order(self, other: Raw<'_>) -> Ordering {
        match (self, other) {
            (Raw::Natural(ours), Raw::Natural(theirs)) => ours.cmp(&theirs),
            (Raw::Bytes(ours), Raw::Bytes(theirs)) => ours.cmp(theirs),
            _ => encoded::order(self, other),
        }
    }

    #[inline]
    pub(crate) fn is_too_long(self) -> bool {
        matches!(self, Raw::Bytes(bytes) | Raw::Encoded(bytes) if bytes.len() > MAX_KEY_LEN)
    }

    /// Shows each word of the key, zero-padded, to `accept` until it declines one.
    #[inline(always)]
    pub(crate) fn all_words(self, mut accept: impl FnMut(usize, u64) -> bool) -> bool {
        let bytes = match self {
            Raw::Natural(word) | Raw::Negative(word) => return accept(0, word),
            Raw::Bytes(bytes) | Raw::Encoded(bytes) => bytes,
        };
        let Some(last) = bytes.last_chunk().copied().map(u64::from_le_bytes) else {
            return bytes.is_empty() || accept(0, packed(bytes));
        };
        let mut at = 0;
        let mut rest = bytes;
        while let Some((word, after @ [_, ..])) = rest.split_first_chunk() {
            if !accept(at, u64::from_le_bytes(*word)) {
                return false;
            }
            at += 1;
            rest = after;
        }
        accept(at, last >> (bytes.len().wrapping_neg() % 8 * 8))
    }
}

/// From one to seven bytes as a word. The reads overlap, so that there is no loop to mispredict.
#[inline(always)]
fn packed(bytes: &[u8]) -> u64 {
    let len = bytes.len();
    let half = |half: &[u8; 4]| u64::from(u32::from_le_bytes(*half));
    let byte = |at: usize| u64::from(bytes[at]) << (8 * at);
    match bytes.first_chunk().zip(bytes.last_chunk()) {
        Some((low, high)) => half(low) | half(high) << (8 * (len - 4)),
        None => byte(0) | byte(len / 2) | byte(len - 1),
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum OwnedKey {
    Negative(u64),
    Natural(u64),
    Bytes(Box<[u8]>),
    Encoded(Box<[u8]>),
}

impl OwnedKey {
    #[inline]
    pub(crate) fn new(key: Raw<'_>) -> OwnedKey {
        match key {
            Raw::Negative(word) => OwnedKey::Negative(word),
            Raw::Natural(word) => OwnedKey::Natural(word),
            Raw::Bytes(bytes) => OwnedKey::Bytes(bytes.into()),
            Raw::Encoded(bytes) => OwnedKey::Encoded(bytes.into()),
        }
    }

    #[inline]
    pub(crate) fn raw(&self) -> Raw<'_> {
        match self {
            OwnedKey::Negative(word) => Raw::Negative(*word),
            OwnedKey::Natural(word) => Raw::Natural(*word),
            OwnedKey::Bytes(bytes) => Raw::Bytes(bytes),
            OwnedKey::Encoded(bytes) => Raw::Encoded(bytes),
        }
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use crate::key::AsKey;
    use crate::path::Segment;

    /// Numbers on both sides of each change of encoding, strings about a word long, and tuples of them.
    fn keys() -> Vec<Segment> {
        let numbers = [
            i128::MIN,
            -1 << 64,
            i64::MIN.into(),
            (-1 << 59) - 1,
            -1 << 59,
            -1,
            0,
            1,
            (1 << 59) - 1,
            1 << 59,
            u64::MAX.into(),
            1 << 64,
        ];
        let mut keys: Vec<_> = numbers.map(Segment::Int).into();
        keys.push(Segment::LargeInt(u128::MAX));
        keys.extend(
            [
                "",
                "\0",
                "a",
                "a\0",
                "ab",
                "b",
                "1234567",
                "12345678",
                "12345678\0",
            ]
            .map(|text| Segment::Bytes(text.as_bytes().into())),
        );
        keys.push(Segment::Tuple([].into()));
        for first in keys.clone() {
            keys.push(Segment::Tuple([first.clone()].into()));
            for second in [Segment::Int(-1), Segment::Tuple([first.clone()].into())] {
                keys.push(Segment::Tuple([first.clone(), second.clone()].into()));
                keys.push(Segment::Tuple([second, first.clone()].into()));
            }
        }
        keys
    }

    #[test]
    fn a_key_comes_back_from_its_encoding() {
        for key in keys() {
            assert_eq!(key.as_key().with_raw(Segment::new), key);
        }
    }

    #[test]
    fn keys_are_in_the_order_of_their_segments() {
        let keys = keys();
        for a in &keys {
            for b in &keys {
                let order = (a.as_key()).with_raw(|a| b.as_key().with_raw(|b| a.order(b)));
                assert_eq!(order, a.cmp(b), "{a} against {b}");
                assert_eq!(a.as_key() == b.as_key(), a == b, "{a} against {b}");
            }
        }
    }
}
