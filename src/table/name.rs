//! A resource's identity: its parent's slot and its own key, and how that is hashed.

use std::hash::{BuildHasher, DefaultHasher, Hasher, RandomState};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use foldhash::quality::FixedState;

use crate::key::Raw;
use crate::sync::{REPEATABLE, apart, contained};

/// A slot's address as plain data. It is a multiple of 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SlotId(pub u64);

impl SlotId {
    /// The parent of root resources, and of all notes.
    pub(crate) const NONE: SlotId = SlotId(0);
}

/// A parent and the kind and length of a key, in one word: `parent << 16 | kind << 19 | length + 7`.
/// The 7 lets one test of bits tell the smallest class.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape(pub u64);

impl Shape {
    const KIND: u32 = 19;
    const PARENT: u32 = 21;

    #[inline(always)]
    fn length(self) -> usize {
        self.padded().saturating_sub(7)
    }

    #[inline(always)]
    fn padded(self) -> usize {
        self.0 as usize % (1 << Shape::KIND)
    }

    #[inline(always)]
    pub(super) fn words(self) -> usize {
        self.padded() / 8
    }

    /// A slot of class `c` has `4 << c` words, of which three are its header.
    #[inline(always)]
    pub(super) fn class(self) -> usize {
        (self.padded() + 16).ilog2() as usize - 4
    }

    /// Whether its class is 0.
    #[inline(always)]
    pub(super) fn is_small(self) -> bool {
        self.padded() & !15 == 0
    }

    #[inline]
    pub(super) fn parent(self) -> SlotId {
        SlotId(self.0 >> Shape::PARENT << 5)
    }

    #[inline(always)]
    pub(super) fn without_parent(self) -> Shape {
        Shape(self.0 % (1 << Shape::PARENT))
    }

    /// Rebuilds a key of this shape from its words, in `buffer` if it is bytes.
    #[inline]
    pub(super) fn key(self, word: impl Fn(usize) -> u64, buffer: &mut Vec<u8>) -> Raw<'_> {
        let kind = match (self.0 >> Shape::KIND) % 4 {
            0 => Raw::Bytes,
            1 => Raw::Encoded,
            2 => return Raw::Natural(word(0)),
            _ => return Raw::Negative(word(0)),
        };
        buffer.clear();
        buffer.extend((0..self.words()).flat_map(|at| word(at).to_le_bytes()));
        kind(&buffer[..self.length()])
    }
}

/// The exact identity of a resource. The key is no longer than `MAX_KEY_LEN`.
///
/// Whoever holds a lock holds its parent, and a bound handle's parent is bound, so a parent's slot
/// is not reused while a lock depends on it.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub parent: SlotId,
    pub key: Raw<'a>,
    /// The hash of the whole path.
    pub hash: u32,
}

impl<'a> Name<'a> {
    /// The name in a note's slot. The log knows the parent.
    #[inline(always)]
    pub(crate) fn of_note(key: Raw<'a>, hash: u32) -> Name<'a> {
        Name {
            parent: SlotId::NONE,
            key,
            hash,
        }
    }

    #[inline(always)]
    pub(super) fn shape(self) -> Shape {
        let (kind, length) = match self.key {
            Raw::Bytes(bytes) => (0, bytes.len()),
            Raw::Encoded(bytes) => (1, bytes.len()),
            Raw::Natural(_) => (2, 8),
            Raw::Negative(_) => (3, 8),
        };
        Shape(self.parent.0 << (Shape::PARENT - 5) | kind << Shape::KIND | (length as u64 + 7))
    }

    #[inline(always)]
    pub(super) fn class(self) -> usize {
        Name {
            parent: SlotId::NONE,
            ..self
        }
        .shape()
        .class()
    }
}

/// A hash function that the application chose.
pub(crate) type CustomHash = std::sync::Arc<dyn Fn(u32, Raw<'_>) -> u32 + Send + Sync>;

/// Wraps the application's hasher, and spreads its output over all the bits.
pub(crate) fn custom_hash(build: impl BuildHasher + Send + Sync + 'static) -> CustomHash {
    std::sync::Arc::new(move |salt, key| {
        // It runs under latches, and on other transactions' keys, so it must not unwind.
        let hash = contained(|| feed(build.build_hasher(), salt, key));
        spread(hash.unwrap_or(0))
    })
}

fn feed(mut hasher: impl Hasher, salt: u32, key: Raw<'_>) -> u64 {
    hasher.write_u64(salt.into());
    match key {
        Raw::Natural(word) | Raw::Negative(word) => hasher.write_u64(word),
        Raw::Bytes(bytes) | Raw::Encoded(bytes) => hasher.write(bytes),
    }
    hasher.finish()
}

/// The hash that a manager has unless the application chose another.
///
/// A number is mixed as foldhash would, but with seeds that are here and not behind a pointer, since
/// each lock waits for its hash. One round leaves keys with a stride in clusters, so there is a second.
#[derive(Clone)]
pub(crate) struct Seeded {
    for_salt: u64,
    for_number: u64,
    for_bytes: &'static SharedSeed,
}

impl Seeded {
    /// As `Hashing::of`.
    #[inline(always)]
    pub(crate) fn of(&self, salt: u32, key: Raw<'_>) -> u32 {
        let salt = self.for_salt ^ u64::from(salt);
        spread(match key {
            Raw::Natural(word) | Raw::Negative(word) => {
                let product = u128::from(word ^ self.for_number) * u128::from(salt);
                product as u64 ^ (product >> u64::BITS) as u64
            }
            Raw::Bytes(bytes) | Raw::Encoded(bytes) => {
                let mut hasher = FoldHasher::with_seed(salt, self.for_bytes);
                hasher.write(bytes);
                hasher.finish()
            }
        })
    }
}

#[inline(always)]
fn spread(hash: u64) -> u32 {
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// One manager's hash functions.
pub(crate) struct Hashing {
    pub seeded: Seeded,
    custom: Option<CustomHash>,
    secret: u64,
}

impl Hashing {
    pub(crate) fn new(custom: Option<CustomHash>) -> Hashing {
        let random = |number: u64| match REPEATABLE {
            true => FixedState::default().hash_one(number),
            false => RandomState::new().hash_one(number),
        };
        let shared = if REPEATABLE {
            SharedSeed::global_fixed()
        } else {
            SharedSeed::global_random()
        };
        Hashing {
            seeded: Seeded {
                for_salt: random(0),
                for_number: random(1),
                for_bytes: shared,
            },
            custom,
            secret: if REPEATABLE { 2 } else { random(2) },
        }
    }

    /// The hash of a path. `salt` is that of its parent, or 0.
    #[inline(always)]
    pub(crate) fn of(&self, salt: u32, key: Raw<'_>) -> u32 {
        match &self.custom {
            None => self.seeded.of(salt, key),
            Some(custom) => apart(move || custom(salt, key)),
        }
    }

    /// If there is a custom hash, the one for a cache's own index, which a poor hash must not slow down.
    #[inline(always)]
    pub(crate) fn private(&self) -> Option<Seeded> {
        self.custom.is_some().then(|| self.seeded.clone())
    }

    /// A slow keyed hash that separates names on which the table's hash collides.
    pub(super) fn strong(&self, name: Name<'_>) -> u64 {
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(self.secret);
        hasher.write_u64(if REPEATABLE { 0 } else { name.shape().0 });
        feed(hasher, 0, name.key)
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;
    use crate::key::AsKey;

    /// Pairs of hashes that agree in ten bits, over the pairs that chance would give.
    fn clustering(hashes: &[u32], shift: u32) -> f64 {
        let mut counts = [0.0; 1024];
        for hash in hashes {
            counts[(hash >> shift) as usize % 1024] += 1.0;
        }
        let pairs: f64 = counts.iter().map(|count| count * (count - 1.0)).sum();
        pairs * 1024.0 / (hashes.len() as f64).powi(2)
    }

    #[test]
    fn a_key_of_any_length_comes_back_from_its_words() {
        let bytes: Vec<_> = (1..=40).collect();
        for len in 0..=40 {
            let name = Name::of_note(Raw::Bytes(&bytes[..len]), 0);
            let mut words = Vec::new();
            assert!(name.key.all_words(|at, word| {
                words.push(word);
                at + 1 == words.len()
            }));
            let mut padded = bytes[..len].to_vec();
            padded.resize(8 * name.shape().words(), 0);
            assert!(words.iter().flat_map(|it| it.to_le_bytes()).eq(padded));
            assert_eq!(name.shape().key(|at| words[at], &mut Vec::new()), name.key);
        }
    }

    #[test]
    fn keys_and_parents_with_a_stride_do_not_cluster() {
        for stride in 0..53 {
            let seed = |number| FixedState::with_seed(stride).hash_one(number);
            let hashing = Seeded {
                for_salt: seed(0),
                for_number: seed(1),
                for_bytes: SharedSeed::global_fixed(),
            };
            let patterns: [&dyn Fn(u64) -> u32; 5] = [
                &|n| (7, n << stride).as_key().with_raw(|key| hashing.of(7, key)),
                &|n| {
                    (n << stride, 7, 7)
                        .as_key()
                        .with_raw(|key| hashing.of(7, key))
                },
                &|n| hashing.of(7, Raw::Natural(n << stride)),
                &|n| hashing.of(7, Raw::Bytes(&(n << stride).to_be_bytes())),
                &|n| hashing.of((n as u32) << (stride % 21), Raw::Natural(7)),
            ];
            for pattern in patterns {
                let hashes: Vec<_> = (0..2048).map(pattern).collect();
                // The low bits choose the bucket, and the high ones the link.
                assert!(clustering(&hashes, 0) < 2.0, "stride {stride}");
                assert!(clustering(&hashes, 22) < 2.0, "stride {stride}");
            }
        }
    }
}
