//! Readable, owned names of resources, for errors and introspection.

use std::fmt::{self, Write};
use std::sync::Arc;

use crate::key::{AsKey, Element, Key, KeyParts, MAX_NESTING, Raw};

/// How many bytes of a key are printed.
const SHOWN: usize = 256;

/// One key of a [`Path`].
///
/// It prints as its number or text, or as a tuple such as `(3, bolt)`. Slashes, backslashes, control
/// characters and bytes that are not UTF-8 print as `\xNN`, as do commas and brackets inside a tuple.
/// A key is cut short after 256 bytes, of which each part of a tuple counts as at least one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Segment {
    /// An integer key that fits an `i128`.
    Int(i128),
    /// An integer key above `i128::MAX`.
    LargeInt(u128),
    /// A string or byte key.
    Bytes(Box<[u8]>),
    /// The parts of a tuple key.
    Tuple(Box<[Segment]>),
}

impl Segment {
    pub(crate) fn new(key: Raw<'_>) -> Segment {
        let (first, mut rest) = Element::first(key);
        Segment::decode(first, &mut rest, MAX_NESTING)
            .expect("no key starts with the end of a tuple")
    }

    /// The key that starts with an element, or `None` at the end of a tuple. A snapshot can read a
    /// key while it is being replaced, so the rest may be anything. A tuple inside `levels`
    /// others is left empty.
    fn decode(first: Element<'_>, rest: &mut &[u8], levels: usize) -> Option<Segment> {
        let part = || Segment::decode(Element::read(rest)?, rest, levels.checked_sub(1)?);
        Some(match first {
            Element::Close => return None,
            Element::Open => Segment::Tuple(std::iter::from_fn(part).collect()),
            Element::Signed(n) => Segment::Int(n),
            Element::Unsigned(n) => i128::try_from(n).map_or(Segment::LargeInt(n), Segment::Int),
            Element::Bytes(bytes) => Segment::Bytes(bytes.into()),
        })
    }
}

impl AsKey for Segment {
    #[inline]
    fn as_key(&self) -> Key<'_> {
        match self {
            Segment::Int(n) => n.as_key(),
            Segment::LargeInt(n) => n.as_key(),
            Segment::Bytes(bytes) => bytes.as_key(),
            Segment::Tuple(parts) => Key::tuple(parts),
        }
    }
}

impl KeyParts for Box<[Segment]> {
    fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
        self.iter().for_each(|segment| part(segment.as_key()));
    }
}

impl fmt::Display for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, "/\\", &mut { SHOWN })
    }
}

impl Segment {
    /// `left` is how many more bytes of the whole key may be shown.
    fn write(&self, f: &mut fmt::Formatter<'_>, escaped: &str, left: &mut usize) -> fmt::Result {
        let bytes = match self {
            Segment::Int(n) => return write!(f, "{n}"),
            Segment::LargeInt(n) => return write!(f, "{n}"),
            Segment::Bytes(bytes) => bytes,
            Segment::Tuple(parts) => {
                f.write_char('(')?;
                for (at, part) in parts.iter().enumerate() {
                    f.write_str(if at == 0 { "" } else { ", " })?;
                    if *left == 0 {
                        return write!(f, "... ({} parts))", parts.len());
                    }
                    let most = *left - 1;
                    part.write(f, "/\\(,)", left)?;
                    *left = most.min(*left);
                }
                return f.write_str(if parts.len() == 1 { ",)" } else { ")" });
            }
        };
        let shown = bytes.len().min(*left);
        *left -= shown;
        for chunk in bytes[..shown].utf8_chunks() {
            for c in chunk.valid().chars() {
                if c.is_control() || escaped.contains(c) {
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
        if bytes.len() > shown {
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
