//! Tuples and wide numbers as bytes.
//!
//! They are *encoded* before any latch is taken, so a caller's code runs once for each request and
//! never under one. An encoding is a series of elements: those of a tuple's parts, or one wide
//! number. Each has a *head*, which is a word with a tag, and then as many words as the head says.
//!
//! **Invariant: a key has one encoding, and no two keys that can be locked have the same.**
//!
//! Everything is written in whole words, since it is hashed and copied in words at once. A load that
//! spans two recent stores would wait until both have reached the cache.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::{Key, KeyParts, MAX_KEY_LEN, MAX_NESTING, Raw, Repr};

type Word = [u8; 8];

/// A head's low bits are the tag, and the others its value.
const TAG_BITS: u32 = 4;
/// The value is the number, with its sign.
const SMALL: u64 = 0;
/// One word follows, or two.
const NEGATIVE: u64 = 1;
const NATURAL: u64 = 2;
const WIDE_NEGATIVE: u64 = 3;
const WIDE_NATURAL: u64 = 4;
/// The value is the length. The bytes follow, and zeros fill their last word.
const BYTES: u64 = 5;
/// They enclose a tuple within a tuple.
const OPEN: u64 = 6;
const CLOSE: u64 = 7;
/// Added to the head of a wide number that is the whole key, and in no tuple.
const ALONE: u64 = 1 << TAG_BITS;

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
pub(crate) struct Encoded(SmallVec<[Word; 32]>);

impl std::ops::Deref for Encoded {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.as_flattened()
    }
}

impl Encoded {
    #[inline(always)]
    pub(crate) fn flatten<'a>(&mut self, key: Key<'a>) -> Flat<'a> {
        match key.0 {
            Repr::Negative(word) => Flat::Plain(Raw::Negative(word)),
            Repr::Natural(word) => Flat::Plain(Raw::Natural(word)),
            Repr::Bytes(bytes) => Flat::Plain(Raw::Bytes(bytes)),
            Repr::Wide(is_negative, low, high) => {
                let start = self.len();
                self.put([ALONE | wide(is_negative), low, high]);
                Flat::Between(start, self.len())
            }
            Repr::Tuple(tuple) => {
                let start = self.len();
                let bounds = Bounds {
                    levels: MAX_NESTING,
                    end: start + MAX_KEY_LEN,
                };
                if !tuple.encode(self, bounds) {
                    self.overfill();
                }
                Flat::Between(start, self.len())
            }
        }
    }

    /// Makes the last key too long to be locked.
    #[cold]
    fn overfill(&mut self) {
        let words = self.0.len() + MAX_KEY_LEN / size_of::<Word>();
        self.0.resize(words, CLOSE.to_le_bytes());
    }

    #[inline(always)]
    fn put_parts(&mut self, tuple: &impl KeyParts, Bounds { levels, end }: Bounds) -> bool {
        fn show(tuple: &impl KeyParts, mut part: impl FnMut(Key<'_>)) {
            tuple.parts(&mut part);
        }
        let mut is_whole = true;
        show(
            tuple,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |part| match part.0 {
                Repr::Negative(word) if !word >> (63 - TAG_BITS) == 0 => self.put_small(word),
                Repr::Natural(word) if word >> (63 - TAG_BITS) == 0 => self.put_small(word),
                Repr::Negative(word) => self.put([NEGATIVE, word]),
                Repr::Natural(word) => self.put([NATURAL, word]),
                Repr::Wide(is_negative, low, high) => self.put([wide(is_negative), low, high]),
                Repr::Bytes(bytes) => self.put_bytes(bytes),
                Repr::Tuple(inner) => {
                    self.put([OPEN]);
                    // It stays false if the inner tuple panics, and the outer one catches that.
                    if std::mem::take(&mut is_whole) && levels > 1 && self.len() <= end {
                        let levels = levels - 1;
                        is_whole = inner.encode(self, Bounds { levels, end });
                    }
                    self.put([CLOSE]);
                }
            },
        );
        is_whole
    }

    #[inline(always)]
    fn put_small(&mut self, number: u64) {
        self.put([number << TAG_BITS | SMALL]);
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put([(bytes.len() as u64) << TAG_BITS | BYTES]);
        Raw::Bytes(bytes).all_words(|_, word| {
            self.put([word]);
            true
        });
    }

    #[inline(always)]
    fn put<const N: usize>(&mut self, words: [u64; N]) {
        for word in words {
            self.0.push(word.to_le_bytes());
        }
    }
}

#[inline(always)]
fn wide(is_negative: bool) -> u64 {
    match is_negative {
        true => WIDE_NEGATIVE,
        false => WIDE_NATURAL,
    }
}

/// How many tuples a key may still nest, and where in an [`Encoded`] it must end.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    levels: usize,
    end: usize,
}

/// A tuple whose encoding is compiled for its own type, so that the kinds of its parts are constants.
pub(super) trait Encode {
    /// Returns false, and leaves some parts out, if a tuple within it is out of bounds.
    fn encode(&self, encoded: &mut Encoded, bounds: Bounds) -> bool;
}

impl<T: KeyParts> Encode for T {
    #[inline]
    fn encode(&self, encoded: &mut Encoded, bounds: Bounds) -> bool {
        encoded.put_parts(self, bounds)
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
    /// A key's first element, and the encoding of the others. A tuple's last `Close` is left out.
    #[inline(always)]
    pub(crate) fn first(key: Raw<'a>) -> (Element<'a>, &'a [u8]) {
        match key {
            Raw::Negative(word) => (Element::Signed((word as i64).into()), &[]),
            Raw::Natural(word) => (Element::Unsigned(word.into()), &[]),
            Raw::Bytes(bytes) => (Element::Bytes(bytes), &[]),
            Raw::Encoded(bytes) => {
                let head = bytes.first_chunk().copied().map(u64::from_le_bytes);
                let is_alone = [false, true]
                    .iter()
                    .any(|&it| head == Some(ALONE | wide(it)));
                (is_alone.then(|| Element::read(&mut { bytes })).flatten())
                    .map_or((Element::Open, bytes), |number| (number, &[]))
            }
        }
    }

    /// Takes the next element off some bytes, which may be torn and then yield nothing.
    #[inline(always)]
    pub(crate) fn read(rest: &mut &'a [u8]) -> Option<Element<'a>> {
        fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
            let (taken, after) = rest.split_first_chunk()?;
            *rest = after;
            Some(*taken)
        }
        let head = u64::from_le_bytes(take(rest)?);
        let value = head as i64 >> TAG_BITS;
        Some(match head % (1 << TAG_BITS) {
            SMALL if value < 0 => Element::Signed(value.into()),
            SMALL => Element::Unsigned(value as u128),
            NEGATIVE => Element::Signed(i64::from_le_bytes(take(rest)?).into()),
            NATURAL => Element::Unsigned(u64::from_le_bytes(take(rest)?).into()),
            WIDE_NEGATIVE => Element::Signed(i128::from_le_bytes(take(rest)?)),
            WIDE_NATURAL => Element::Unsigned(u128::from_le_bytes(take(rest)?)),
            BYTES => {
                let bytes = rest.get(..usize::try_from(value).ok()?)?;
                *rest = rest.get(bytes.len().next_multiple_of(size_of::<Word>())..)?;
                Element::Bytes(bytes)
            }
            OPEN => Element::Open,
            CLOSE => Element::Close,
            _ => return None,
        })
    }
}

/// As [`Raw::order`].
pub(super) fn order(one: Raw<'_>, other: Raw<'_>) -> Ordering {
    let (first, mut ours) = Element::first(one);
    let (second, mut theirs) = Element::first(other);
    let mut order = first.cmp(&second);
    while order.is_eq() && !(ours.is_empty() && theirs.is_empty()) {
        order = Element::read(&mut ours).cmp(&Element::read(&mut theirs));
    }
    order
}
