//! Keys, small enough to be passed in two registers.

use grainlock::{AsKey, Key};

use crate::abi;
use crate::status::{Failure, Outcome};

/// The most bytes in a key.
pub const GRAINLOCK_MAX_KEY_LEN: u32 = 131072;
const _: () = assert!(GRAINLOCK_MAX_KEY_LEN as usize == grainlock::MAX_KEY_LEN);

/// The kind of key that grainlock_self() makes.
pub const GRAINLOCK_KEY_SELF: u32 = 0;
/// The kind of key that grainlock_u64() makes.
pub const GRAINLOCK_KEY_U64: u32 = 1;
/// The kind of key that grainlock_i64() makes.
pub const GRAINLOCK_KEY_I64: u32 = 2;
/// The kind of key that grainlock_bytes() and grainlock_str() make.
pub const GRAINLOCK_KEY_BYTES: u32 = 3;

/// The name of a child. Make it with the inline functions at the end of this header. No number is
/// the same key as any bytes.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct grainlock_key {
    /// The number, or the address of the bytes.
    pub value: u64,
    /// The number of bytes.
    pub length: u32,
    /// A GRAINLOCK_KEY_ constant.
    pub kind: u32,
}

/// A key that has been checked.
#[derive(Clone, Copy)]
pub(crate) enum Name<'a> {
    Unsigned(u64),
    Signed(i64),
    Bytes(&'a [u8]),
}

impl AsKey for Name<'_> {
    #[inline]
    fn as_key(&self) -> Key<'_> {
        match self {
            Name::Unsigned(number) => number.as_key(),
            Name::Signed(number) => number.as_key(),
            Name::Bytes(bytes) => bytes.as_key(),
        }
    }
}

impl grainlock_key {
    /// The child's name, or `None` for the resource itself.
    ///
    /// # Safety
    /// P1, for the key's bytes and as long as the name is used.
    #[inline]
    pub(crate) unsafe fn name<'a>(self) -> Outcome<Option<Name<'a>>> {
        Ok(Some(match self.kind {
            GRAINLOCK_KEY_SELF => return Ok(None),
            GRAINLOCK_KEY_U64 => Name::Unsigned(self.value),
            GRAINLOCK_KEY_I64 => Name::Signed(self.value as i64),
            // SAFETY: the caller's contract.
            GRAINLOCK_KEY_BYTES => Name::Bytes(unsafe { self.bytes() }?),
            _ => return Err(Failure::Invalid("unknown kind of key")),
        }))
    }

    /// The bytes of a key of that kind.
    ///
    /// # Safety
    /// As [`Self::name`].
    #[inline(always)]
    pub(crate) unsafe fn bytes<'a>(self) -> Outcome<&'a [u8]> {
        if self.length > GRAINLOCK_MAX_KEY_LEN {
            return Err(Failure::Invalid(
                "a key is longer than GRAINLOCK_MAX_KEY_LEN",
            ));
        }
        let first = std::ptr::with_exposed_provenance(self.value as usize);
        // SAFETY: the caller's contract.
        unsafe { abi::array(first, self.length as usize, "key") }
    }

    /// The child's name, where the resource itself will not do.
    ///
    /// # Safety
    /// As [`Self::name`].
    pub(crate) unsafe fn child_name<'a>(self) -> Outcome<Name<'a>> {
        // SAFETY: the caller's contract.
        unsafe { self.name() }?.ok_or(Failure::Invalid("grainlock_self() is not a child's key"))
    }
}

/// Evaluates `$call` with `$target` bound to what a resource and a key name together. It is a macro
/// because the two cases have different types.
macro_rules! with_target {
    ($resource:expr, $name:expr, |$target:ident| $call:expr) => {{
        let resource = &$crate::status::given($resource, "resource")?.0;
        match $name {
            Some(name) => {
                let $target = resource.key(name);
                $call
            }
            None => {
                let $target = resource;
                $call
            }
        }
    }};
}
pub(crate) use with_target;
