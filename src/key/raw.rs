//! Keys as the table stores them: one word, or bytes.
//!
//! A tuple or a wide number is *encoded* before any latch is taken, so a caller's code runs once
//! for each request and never under one. Each element is a tag and then a body whose length the
//! tag or a prefix gives, so no two keys have one encoding.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::{Key, KeyParts, MAX_KEY_LEN, Repr};
use crate::sync::{apart, rarely};

const CLOSE: u8 = 0;
const OPEN: u8 = 1;
const NEGATIVE: u8 = 2;
const NATURAL: u8 = 3;
const WIDE_NEGATIVE: u8 = 4;
const WIDE_NATURAL: u8 = 5;
const BYTES: u8 = 6;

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
    #[inline]
    pub(crate) fn order(self, other: Raw<'_>) -> Ordering {
        match (self, other) {
            (Raw::Encoded(_), _) | (_, Raw::Encoded(_)) => {
                apart(move || self.elements().cmp(other.elements()))
            }
            _ => self.cmp(&other),
        }
    }

    fn elements(self) -> impl Iterator<Item = Element<'a>> {
        let (plain, mut rest): (_, &[u8]) = match self {
            Raw::Negative(word) => (Some(Element::Signed((word as i64).into())), &[]),
            Raw::Natural(word) => (Some(Element::Unsigned(word.into())), &[]),
            Raw::Bytes(bytes) => (Some(Element::Bytes(bytes)), &[]),
            Raw::Encoded(bytes) => (None, bytes),
        };
        plain
            .into_iter()
            .chain(std::iter::from_fn(move || Element::read(&mut rest)))
    }

    #[inline]
    pub(crate) fn is_too_long(self) -> bool {
        matches!(self, Raw::Bytes(bytes) | Raw::Encoded(bytes) if bytes.len() > MAX_KEY_LEN)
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

/// A raw key, or where in an [`Encoded`] it is.
#[derive(Clone, Copy)]
pub(crate) enum Flat<'a> {
    Plain(Raw<'a>),
    Between(usize, usize),
}

impl<'a> Flat<'a> {
    #[inline(always)]
    pub(crate) fn raw(self, encoded: &'a [u8]) -> Raw<'a> {
        match self {
            Flat::Plain(raw) => raw,
            Flat::Between(start, end) => Raw::Encoded(&encoded[start..end]),
        }
    }
}

/// The encodings of one request's keys. It allocates only past 256 bytes.
#[derive(Default)]
pub(crate) struct Encoded(SmallVec<[u8; 256]>);

impl std::ops::Deref for Encoded {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Encoded {
    #[inline(always)]
    pub(crate) fn flatten<'a>(&mut self, key: Key<'a>) -> Flat<'a> {
        match key.0 {
            Repr::Negative(word) => Flat::Plain(Raw::Negative(word)),
            Repr::Natural(word) => Flat::Plain(Raw::Natural(word)),
            Repr::Bytes(bytes) => Flat::Plain(Raw::Bytes(bytes)),
            Repr::Wide(..) | Repr::Tuple(_) => {
                let start = self.0.len();
                self.encode(key);
                Flat::Between(start, self.0.len())
            }
        }
    }

    #[inline]
    fn encode(&mut self, key: Key<'_>) {
        match key.0 {
            Repr::Negative(word) => self.put(NEGATIVE, word.to_be_bytes()),
            Repr::Natural(word) => self.put(NATURAL, word.to_be_bytes()),
            Repr::Wide(true, bytes) => self.put(WIDE_NEGATIVE, bytes),
            Repr::Wide(false, bytes) => self.put(WIDE_NATURAL, bytes),
            Repr::Bytes(bytes) => self.put_bytes(bytes),
            Repr::Tuple(tuple) => self.put_tuple(tuple),
        }
    }

    #[inline(never)]
    fn put_bytes(&mut self, bytes: &[u8]) {
        // What is cut off leaves a key that is still too long to lock.
        let bytes = &bytes[..bytes.len().min(u32::MAX as usize)];
        self.put(BYTES, (bytes.len() as u32).to_be_bytes());
        self.0.extend_from_slice(bytes);
    }

    #[inline(never)]
    fn put_tuple(&mut self, tuple: &dyn KeyParts) {
        self.put(OPEN, []);
        tuple.parts(&mut |part| self.encode(part));
        self.put(CLOSE, []);
    }

    #[inline(always)]
    fn put<const N: usize>(&mut self, tag: u8, body: [u8; N]) {
        let len = self.0.len();
        if self.0.capacity() - len <= N {
            rarely(|| self.0.reserve(N + 1));
        }
        // SAFETY: there is room for these bytes, and they are written before they count.
        unsafe {
            let end = self.0.as_mut_ptr().add(len);
            end.write(tag);
            end.add(1).cast::<[u8; N]>().write(body);
            self.0.set_len(len + 1 + N);
        }
    }
}

/// One piece of an encoded key. Their order is that of the keys.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Element<'a> {
    Close,
    /// A number below zero.
    Signed(i128),
    Unsigned(u128),
    Bytes(&'a [u8]),
    Open,
}

impl<'a> Element<'a> {
    /// Takes the next element off some bytes, which may be torn and then yield nothing.
    pub(crate) fn read(rest: &mut &'a [u8]) -> Option<Element<'a>> {
        fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
            let (taken, after) = rest.split_first_chunk()?;
            *rest = after;
            Some(*taken)
        }
        Some(match take::<1>(rest)?[0] {
            OPEN => Element::Open,
            CLOSE => Element::Close,
            NEGATIVE => Element::Signed(i64::from_be_bytes(take(rest)?).into()),
            NATURAL => Element::Unsigned(u64::from_be_bytes(take(rest)?).into()),
            WIDE_NEGATIVE => Element::Signed(i128::from_be_bytes(take(rest)?)),
            WIDE_NATURAL => Element::Unsigned(u128::from_be_bytes(take(rest)?)),
            BYTES => {
                let len = u32::from_be_bytes(take(rest)?) as usize;
                let (bytes, after) = rest.split_at_checked(len)?;
                *rest = after;
                Element::Bytes(bytes)
            }
            _ => return None,
        })
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use crate::key::AsKey;
    use crate::path::Segment;

    #[test]
    fn keys_are_in_the_order_of_their_segments() {
        let numbers = [
            i128::MIN,
            -1 << 64,
            i64::MIN.into(),
            -1,
            0,
            1,
            u64::MAX.into(),
            1 << 64,
        ];
        let mut keys: Vec<_> = numbers.map(Segment::Int).into();
        keys.push(Segment::LargeInt(u128::MAX));
        keys.extend(["", "a", "ab", "b"].map(|text| Segment::Bytes(text.as_bytes().into())));
        keys.push(Segment::Tuple([].into()));
        for first in keys.clone() {
            keys.push(Segment::Tuple([first.clone()].into()));
            for second in [Segment::Int(-1), Segment::Tuple([first.clone()].into())] {
                keys.push(Segment::Tuple([first.clone(), second.clone()].into()));
                keys.push(Segment::Tuple([second, first.clone()].into()));
            }
        }
        for a in &keys {
            for b in &keys {
                let order = (a.as_key()).with_raw(|a| b.as_key().with_raw(|b| a.order(b)));
                assert_eq!(order, a.cmp(b), "{a} against {b}");
            }
        }
    }
}
