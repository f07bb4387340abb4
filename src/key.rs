//! Keys: the names of a resource's children.

/// The longest key, in bytes, that can be locked.
pub const MAX_KEY_LEN: usize = 128 * 1024;

/// The most segments that the path of a locked resource can have.
pub const MAX_DEPTH: usize = 4096;

/// A borrowed key, as [`AsKey`] yields it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key<'a>(pub(crate) Repr<'a>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Repr<'a> {
    /// The two's complement of a number below zero.
    Negative(u64),
    Natural(u64),
    Bytes(&'a [u8]),
}

/// A value that can name a resource: an integer of up to 64 bits, a string or bytes.
///
/// A number is one key whatever its integer type, and a string is the same key as its bytes. No
/// number is the same key as any string. Implement the trait for your own type by delegation:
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
/// ```
pub trait AsKey {
    /// Borrows the value as a key.
    fn as_key(&self) -> Key<'_>;
}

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
keys!(text => Repr::Bytes(text.as_bytes()); str, String);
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

impl Key<'_> {
    #[inline]
    pub(crate) fn is_too_long(self) -> bool {
        matches!(self.0, Repr::Bytes(bytes) if bytes.len() > MAX_KEY_LEN)
    }
}
