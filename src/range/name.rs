//! How keys, separator ranges and prefixes are named. All are children of the index's resource,
//! so a lock can be handed from any of them to any other.
//!
//! | Bytes | Names |
//! |---|---|
//! | `0`, `255 - level`, key | a separator's range |
//! | `1`, length (two bytes), value | a prefix value and its gap |
//! | `2`, length (two bytes) | that prefix length's sentinel |
//! | `3`, key | a key and its gap |
//! | `4` | the keys' sentinel |
//!
//! A batch is locked in the order of these bytes, which is from coarse to fine.

use super::access::Grain;
use crate::key::{AsKey, Key};
use crate::path::Segment;

const INLINE: usize = 30;

/// One lockable thing in an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Name<'a> {
    pub grain: Grain,
    /// `None` is the sentinel, which owns the one gap that no entry owns.
    pub key: Option<&'a [u8]>,
}

impl<'a> Name<'a> {
    /// For a prefix, `key` is any key that has it.
    pub(super) fn new(grain: Grain, key: Option<&'a [u8]>) -> Name<'a> {
        let len = match grain {
            Grain::Prefix(len) => len.into(),
            Grain::Key | Grain::Separator(_) => usize::MAX,
        };
        Name {
            grain,
            key: key.map(|key| &key[..key.len().min(len)]),
        }
    }

    pub(super) fn encode(self) -> Encoded {
        let sentinel: u8 = self.key.is_none().into();
        let key = self.key.unwrap_or_default();
        match self.grain {
            Grain::Separator(level) => Encoded::new(&[0, !level], key),
            Grain::Prefix(len) => Encoded::new(&[1 + sentinel, (len >> 8) as u8, len as u8], key),
            Grain::Key => Encoded::new(&[3 + sentinel], key),
        }
    }

    pub(super) fn decode(segment: &'a Segment) -> Option<Name<'a>> {
        let Segment::Bytes(bytes) = segment else {
            return None;
        };
        let (grain, key) = match **bytes {
            [0, level, ref key @ ..] => (Grain::Separator(!level), Some(key)),
            [1, high, low, ref key @ ..] => {
                (Grain::Prefix(u16::from_be_bytes([high, low])), Some(key))
            }
            [2, high, low] => (Grain::Prefix(u16::from_be_bytes([high, low])), None),
            [3, ref key @ ..] => (Grain::Key, Some(key)),
            [4] => (Grain::Key, None),
            _ => return None,
        };
        Some(Name { grain, key })
    }
}

/// A name as a resource's key. Short ones need no allocation.
#[derive(Clone, Debug)]
pub(super) enum Encoded {
    Inline(u8, [u8; INLINE]),
    Heap(Vec<u8>),
}

impl Encoded {
    fn new(head: &[u8], key: &[u8]) -> Encoded {
        let len = head.len() + key.len();
        if len > INLINE {
            return Encoded::Heap([head, key].concat());
        }
        let mut bytes = [0; INLINE];
        bytes[..head.len()].copy_from_slice(head);
        bytes[head.len()..len].copy_from_slice(key);
        Encoded::Inline(len as u8, bytes)
    }
}

impl AsKey for Encoded {
    fn as_key(&self) -> Key<'_> {
        match self {
            Encoded::Inline(len, bytes) => bytes[..usize::from(*len)].as_key(),
            Encoded::Heap(bytes) => bytes.as_key(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_decodes_to_itself() {
        let long = [7; 40];
        let keyed = [
            Grain::Key,
            Grain::Prefix(2),
            Grain::Prefix(300),
            Grain::Separator(1),
        ]
        .into_iter()
        .flat_map(|grain| [&[][..], &[4], &long].map(|key| Name::new(grain, Some(key))));
        for name in keyed.chain([
            Name::new(Grain::Key, None),
            Name::new(Grain::Prefix(300), None),
        ]) {
            assert_eq!(
                Name::decode(&name.encode().as_key().with_raw(Segment::new)),
                Some(name)
            );
        }
    }
}
