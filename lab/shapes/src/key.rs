//! The types of a row's key. Each is a type of its own, so that a peer can store it inline.

use std::hash::Hash;

use grainlock::AsKey;

/// A key that stands for a number.
pub trait Key: AsKey + Copy + Eq + Hash + Send + Sync + 'static {
    /// The key of `number`.
    fn new(number: u64) -> Self;

    /// The number back again.
    fn number(&self) -> u64;
}

impl Key for u64 {
    fn new(number: u64) -> Self {
        number
    }

    #[inline]
    fn number(&self) -> u64 {
        *self
    }
}

/// A common prefix, and then the number.
impl<const N: usize> Key for [u8; N] {
    fn new(number: u64) -> Self {
        let mut key = [b'k'; N];
        key[N - 8..].copy_from_slice(&number.to_be_bytes());
        key
    }

    #[inline]
    fn number(&self) -> u64 {
        u64::from_be_bytes(*self.last_chunk().expect("a key has eight bytes or more"))
    }
}

/// A choice of [`Key`]. The discriminant is its length in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    /// A `u64`.
    Integer = 8,
    /// 16 bytes.
    Bytes16 = 16,
    /// 24 bytes.
    Bytes24 = 24,
    /// 40 bytes.
    Bytes40 = 40,
    /// 100 bytes.
    Bytes100 = 100,
}

/// Work that is generic in the type of key.
pub trait WithKey {
    /// Its result.
    type Output;

    /// Does the work with keys of type `K`.
    fn run<K: Key>(self) -> Self::Output;
}

impl Keys {
    /// Runs `work` with the chosen type.
    pub fn dispatch<W: WithKey>(self, work: W) -> W::Output {
        match self {
            Self::Integer => work.run::<u64>(),
            Self::Bytes16 => work.run::<[u8; 16]>(),
            Self::Bytes24 => work.run::<[u8; 24]>(),
            Self::Bytes40 => work.run::<[u8; 40]>(),
            Self::Bytes100 => work.run::<[u8; 100]>(),
        }
    }
}
