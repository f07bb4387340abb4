//! Readable, owned names of resources, for errors and introspection.

use std::fmt::{self, Write};
use std::sync::Arc;

use crate::key::{AsKey, Key, Repr};

/// One key of a [`Path`].
///
/// It prints as its number or text. Slashes, backslashes, control characters and bytes that are
/// not UTF-8 print as `\xNN`, and a key of over 256 bytes is cut short.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Segment {
    /// An integer key. The type is wide enough for every `u64` and `i64`.
    Int(i128),
    /// A string or byte key.
    Bytes(Box<[u8]>),
}

impl Segment {
    pub(crate) fn new(key: Key<'_>) -> Segment {
        match key.0 {
            Repr::Natural(n) => Segment::Int(n.into()),
            Repr::Negative(n) => Segment::Int((n as i64).into()),
            Repr::Bytes(bytes) => Segment::Bytes(bytes.into()),
        }
    }
}

impl AsKey for Segment {
    #[inline]
    fn as_key(&self) -> Key<'_> {
        Key(match self {
            Segment::Int(n) if *n < 0 => Repr::Negative(*n as u64),
            Segment::Int(n) => Repr::Natural(*n as u64),
            Segment::Bytes(bytes) => Repr::Bytes(bytes),
        })
    }
}

impl fmt::Display for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 256;
        let bytes: &[u8] = match self {
            Segment::Int(n) => return write!(f, "{n}"),
            Segment::Bytes(bytes) => bytes,
        };
        for chunk in bytes[..bytes.len().min(SHOWN)].utf8_chunks() {
            for c in chunk.valid().chars() {
                if c.is_control() || c == '/' || c == '\\' {
                    c.encode_utf8(&mut [0; 4])
                        .bytes()
                        .try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
                } else {
                    f.write_char(c)?;
                }
            }
            chunk
                .invalid()
                .iter()
                .try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        if bytes.len() > SHOWN {
            write!(f, "... ({} bytes)", bytes.len())?;
        }
        Ok(())
    }
}

/// The keys from a root resource down to one resource. It prints as `shop/orders/42`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path(pub(crate) Arc<[Segment]>);

impl Path {
    /// The keys, root first.
    pub fn segments(&self) -> &[Segment] {
        &self.0
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, segment) in self.0.iter().enumerate() {
            write!(f, "{}{segment}", if at == 0 { "" } else { "/" })?;
        }
        Ok(())
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
