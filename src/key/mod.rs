//! Keys: the names of a resource's children.

mod encoded;
mod raw;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use encoded::Encode;
pub(crate) use encoded::{Element, Encoded, Flat};
pub(crate) use raw::{OwnedKey, Raw, Spelled};

/// The longest key, in bytes, that can be locked. In a tuple a number takes 8 bytes, or 16 outside
/// `-(1 << 59)..1 << 59`, or 24 if it needs more than 64 bits. A string there takes 8 more than its
/// length, rounded up to a multiple of 8, and an inner tuple 16 more than its parts.
///
/// A key that nests more than 32 tuples inside one another counts as too long, and what is inside the
/// 33rd is never read.
pub const MAX_KEY_LEN: usize = 128 * 1024;

/// The most tuples that can be inside one another. Encoding, decoding and printing recurse that deep.
pub(crate) const MAX_NESTING: usize = 32;

/// The most segments that the path of a locked resource can have.
pub const MAX_DEPTH: usize = 4096;

/// A borrowed key, as [`AsKey`] yields it.
#[derive(Clone, Copy)]
pub struct Key<'a>(Repr<'a>);

#[derive(Clone, Copy)]
enum Repr<'a> {
    /// The two's complement of a number below zero.
    Negative(u64),
    Natural(u64),
    Bytes(&'a [u8]),
    /// A number that needs more than 64 bits: whether it is below zero, and the low and high words of
    /// its two's complement.
    Wide(bool, u64, u64),
    Tuple(&'a (dyn Encode + Sync)),
}

/// A value that can name a resource: an integer, a string, bytes, or a tuple of keys.
///
/// A number is one key whatever its integer type, and a string is the same key as its bytes. No
/// number is the same key as any string, and two tuples are one key only if all their parts are.
/// Implement the trait for your own type by delegation, or with [`KeyParts`]:
///
/// ```
/// use grainlock::{AsKey, Key};
///
/// struct OrderId(u64);
///
/// impl AsKey for OrderId {
///     fn as_key(&self) -> Key<'_> {
///         self.0.as_key()
///     }
/// }
/// assert_eq!(OrderId(7).as_key(), 7u8.as_key());
/// assert_ne!(("ab", "c").as_key(), ("a", "bc").as_key());
/// ```
pub trait AsKey {
    /// Borrows the value as a key.
    fn as_key(&self) -> Key<'_>;
}

/// A value that is the same key as the tuple of its parts. See [`Key::tuple`].
pub trait KeyParts {
    /// Shows each part to `part`, in order.
    fn parts(&self, part: &mut dyn FnMut(Key<'_>));
}

impl<'a> Key<'a> {
    /// The key made of several parts. It allocates nothing.
    ///
    /// ```
    /// use grainlock::{AsKey, Key, KeyParts};
    ///
    /// struct Stock {
    ///     warehouse: u32,
    ///     item: String,
    /// }
    ///
    /// impl KeyParts for Stock {
    ///     fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
    ///         part(self.warehouse.as_key());
    ///         part(self.item.as_key());
    ///     }
    /// }
    ///
    /// impl AsKey for Stock {
    ///     fn as_key(&self) -> Key<'_> {
    ///         Key::tuple(self)
    ///     }
    /// }
    /// let stock = Stock { warehouse: 3, item: "bolt".into() };
    /// assert_eq!(stock.as_key(), (3, "bolt").as_key());
    /// ```
    #[inline]
    pub fn tuple(parts: &'a (impl KeyParts + Sync)) -> Key<'a> {
        Key(Repr::Tuple(parts))
    }

    /// Shows `work` the key as the table stores it.
    #[inline(always)]
    pub(crate) fn with_raw<R>(self, work: impl FnOnce(Raw<'_>) -> R) -> R {
        let mut encoded = Encoded::default();
        work(encoded.flatten(self).raw(&encoded))
    }
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.with_raw(|ours| other.with_raw(|theirs| ours == theirs))
    }
}

impl Eq for Key<'_> {}

impl Hash for Key<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.with_raw(|raw| raw.hash(state));
    }
}

impl fmt::Debug for Key<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.with_raw(|raw| f.debug_tuple("Key").field(&raw).finish())
    }
}

// A key only ever reads its parts.
impl std::panic::UnwindSafe for Key<'_> {}
impl std::panic::RefUnwindSafe for Key<'_> {}

macro_rules! keys {
    ($value:ident => $repr:expr; $($kind:ty),*) => {$(
        impl AsKey for $kind {
            #[inline]
            fn as_key(&self) -> Key<'_> {
                let $value = self;
                Key($repr)
            }
        }
    )*};
}

keys!(n => Repr::Natural(*n); u64);
keys!(n => Repr::Natural(*n as u64); u8, u16, u32, usize);
keys!(n => if *n < 0 { Repr::Negative(*n as u64) } else { Repr::Natural(*n as u64) }; i8, i16, i32, i64, isize);
keys!(n => u64::try_from(*n).map_or(Repr::Wide(false, *n as u64, (n >> 64) as u64), Repr::Natural); u128);
keys!(n => match (u64::try_from(*n), i64::try_from(*n)) {
    (Ok(natural), _) => Repr::Natural(natural),
    (_, Ok(negative)) => Repr::Negative(negative as u64),
    _ => Repr::Wide(*n < 0, *n as u64, (n >> 64) as u64),
}; i128);
keys!(text => Repr::Bytes(text.as_bytes()); str, String, Arc<str>);
keys!(bytes => Repr::Bytes(bytes); [u8], Vec<u8>, Box<[u8]>);
keys!(key => key.0; Key<'_>);

impl<const N: usize> AsKey for [u8; N] {
    #[inline]
    fn as_key(&self) -> Key<'_> {
        Key(Repr::Bytes(self))
    }
}

impl<K: AsKey + ?Sized> AsKey for &K {
    #[inline]
    fn as_key(&self) -> Key<'_> {
        (**self).as_key()
    }
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: AsKey, $($rest: AsKey),*> KeyParts for ($first, $($rest,)*) {
            #[inline]
            #[allow(non_snake_case)]
            fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
                let ($first, $($rest,)*) = self;
                part($first.as_key());
                $(part($rest.as_key());)*
            }
        }

        impl<$first: AsKey + Sync, $($rest: AsKey + Sync),*> AsKey for ($first, $($rest,)*) {
            #[inline]
            fn as_key(&self) -> Key<'_> {
                Key::tuple(self)
            }
        }

        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L);
