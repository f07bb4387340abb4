//! A resource's identity: its parent's node and its own key, and how that is hashed.

use std::hash::{BuildHasher, DefaultHasher, Hasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind};

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

use crate::key::{Key, Repr};
use crate::sync::REPEATABLE;

/// The address of a node, or `ROOT`. Two live nodes never stand for the same resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NodeId(pub u64);

impl NodeId {
    /// The parent of root resources.
    pub(crate) const ROOT: NodeId = NodeId(0);
}

/// A parent and the kind and length of a key, in one word: `parent / 8 << 19 | length`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shape(pub u64);

impl Shape {
    const NATURAL: u64 = (1 << 19) - 1;
    const NEGATIVE: u64 = Shape::NATURAL - 1;

    #[inline]
    pub(crate) fn parent(self) -> NodeId {
        NodeId(self.0 >> 19 << 3)
    }

    /// Rebuilds a key of this shape from its words, in `buffer` if it is bytes.
    #[inline]
    pub(crate) fn key(self, word: impl Fn(usize) -> u64, buffer: &mut Vec<u8>) -> Key<'_> {
        Key(match self.0 & Shape::NATURAL {
            Shape::NATURAL => Repr::Natural(word(0)),
            Shape::NEGATIVE => Repr::Negative(word(0)),
            length => {
                buffer.clear();
                buffer
                    .extend((0..length.div_ceil(8)).flat_map(|at| word(at as usize).to_le_bytes()));
                Repr::Bytes(&buffer[..length as usize])
            }
        })
    }
}

/// The exact identity of a resource. The key is no longer than `MAX_KEY_LEN`.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub parent: NodeId,
    pub key: Key<'a>,
}

impl Name<'_> {
    #[inline]
    pub(crate) fn shape(self) -> Shape {
        Shape(
            self.parent.0 << 16
                | match self.key.0 {
                    Repr::Natural(_) => Shape::NATURAL,
                    Repr::Negative(_) => Shape::NEGATIVE,
                    Repr::Bytes(bytes) => bytes.len() as u64,
                },
        )
    }

    /// How many words the key takes.
    #[inline]
    pub(crate) fn words(self) -> usize {
        match self.key.0 {
            Repr::Bytes(bytes) => bytes.len().div_ceil(8),
            _ => 1,
        }
    }

    /// Shows each word of the key, zero-padded, to `accept` until it declines one.
    #[inline(always)]
    pub(crate) fn all_words(self, mut accept: impl FnMut(usize, u64) -> bool) -> bool {
        match self.key.0 {
            Repr::Natural(word) | Repr::Negative(word) => accept(0, word),
            Repr::Bytes(bytes) => {
                let (whole, rest) = bytes.as_chunks();
                whole
                    .iter()
                    .enumerate()
                    .all(|(at, word)| accept(at, u64::from_le_bytes(*word)))
                    && (rest.is_empty()
                        || accept(
                            whole.len(),
                            rest.iter()
                                .rev()
                                .fold(0, |word, &byte| word << 8 | u64::from(byte)),
                        ))
            }
        }
    }
}

/// A hash function that the application chose.
pub(crate) type CustomHash = std::sync::Arc<dyn Fn(u64, Key<'_>) -> u64 + Send + Sync>;

/// Wraps the application's hasher, and spreads its output over all 64 bits.
pub(crate) fn custom_hash(build: impl BuildHasher + Send + Sync + 'static) -> CustomHash {
    std::sync::Arc::new(move |salt, key| {
        // It runs under latches, and on other transactions' keys, so it must not unwind.
        let hash = catch_unwind(AssertUnwindSafe(|| feed(build.build_hasher(), salt, key)))
            .unwrap_or(0)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        hash ^ hash >> 32
    })
}

#[inline(always)]
fn feed(mut hasher: impl Hasher, salt: u64, key: Key<'_>) -> u64 {
    hasher.write_u64(salt);
    match key.0 {
        Repr::Natural(word) | Repr::Negative(word) => hasher.write_u64(word),
        Repr::Bytes(bytes) => hasher.write(bytes),
    }
    hasher.finish()
}

/// One manager's hash functions.
#[derive(Clone)]
pub(crate) struct Hashing {
    seeded: SeedableRandomState,
    custom: Option<CustomHash>,
    secret: u64,
}

impl Hashing {
    pub(crate) fn new(custom: Option<CustomHash>) -> Hashing {
        let random = |salt| {
            if REPEATABLE {
                salt
            } else {
                RandomState::new().hash_one(salt)
            }
        };
        let shared = if REPEATABLE {
            SharedSeed::global_fixed()
        } else {
            SharedSeed::global_random()
        };
        Hashing {
            seeded: SeedableRandomState::with_seed(random(1), shared),
            custom,
            secret: random(2),
        }
    }

    /// The hash that places a key in the table. `salt` is its parent's hash.
    #[inline(always)]
    pub(crate) fn table(&self, salt: u64, key: Key<'_>) -> u64 {
        match &self.custom {
            None => feed(self.seeded.build_hasher(), salt, key),
            Some(custom) => custom(salt, key),
        }
    }

    /// As `table`, unless that needs a call.
    #[inline(always)]
    pub(crate) fn table_inline(&self, salt: u64, key: Key<'_>) -> Option<u64> {
        self.custom
            .is_none()
            .then(|| feed(self.seeded.build_hasher(), salt, key))
    }

    /// A hash for the library's own maps, which a poor custom hasher must not slow down.
    #[inline(always)]
    pub(crate) fn private(&self, name: Name<'_>) -> u64 {
        feed(
            self.seeded.build_hasher(),
            if REPEATABLE { 0 } else { name.parent.0 },
            name.key,
        )
    }

    /// A slow keyed hash that separates names on which the table's hash collides.
    pub(crate) fn strong(&self, name: Name<'_>) -> u64 {
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(self.secret);
        feed(
            hasher,
            if REPEATABLE { 0 } else { name.shape().0 },
            name.key,
        )
    }
}
