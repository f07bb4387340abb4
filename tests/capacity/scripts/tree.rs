//! The resources of a script, numbered as they are first named.

use std::collections::BTreeMap;

use grainlock::{Path, Segment};

pub type Place = usize;

/// Keys from this number up belong to one thread.
pub const PRIVATE: u32 = 1 << 24;

/// A number, or with a `length` of four or more, a string that holds it at one of its ends.
/// One in five is wrapped in a tuple, and one number in five is widened to 128 bits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub number: u32,
    pub length: usize,
}

impl Name {
    pub fn number(number: u32) -> Name {
        Name { number, length: 0 }
    }

    fn offset(length: usize) -> usize {
        if length % 2 == 1 { 0 } else { length - 4 }
    }

    pub fn is_tuple(self) -> bool {
        self.number % 5 == 2
    }

    fn segment(self) -> Segment {
        match self.is_tuple() {
            true => Segment::Tuple([self.part(), Segment::Int(-1)].into()),
            false => self.part(),
        }
    }

    fn part(self) -> Segment {
        if self.length == 0 {
            return match self.number % 10 {
                3 => Segment::Int((-1 << 100) | i128::from(self.number)),
                8 => Segment::LargeInt(1 << 127 | u128::from(self.number)),
                _ => Segment::Int(self.number.into()),
            };
        }
        let mut bytes = vec![b'k'; self.length];
        bytes[Name::offset(self.length)..][..4].copy_from_slice(&self.number.to_be_bytes());
        Segment::Bytes(bytes.into())
    }

    fn of(segment: &Segment) -> Option<Name> {
        match segment {
            Segment::Int(number) => Some(Name::number(*number as u32)),
            Segment::LargeInt(number) => Some(Name::number(*number as u32)),
            Segment::Tuple(parts) => Name::of(parts.first()?),
            Segment::Bytes(bytes) if bytes.len() >= 4 => Some(Name {
                number: u32::from_be_bytes(*bytes[Name::offset(bytes.len())..].first_chunk()?),
                length: bytes.len(),
            }),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Node {
    pub parent: Option<Place>,
    pub name: Name,
    pub key: Segment,
    pub depth: usize,
    /// The same in every tree, for the same path.
    pub hash: u64,
    /// Whether its children are always named by chained keys, so that it never has cells.
    pub is_chained: bool,
    children: BTreeMap<Name, Place>,
}

impl Node {
    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }
}

#[derive(Clone, Default)]
pub struct Tree {
    pub nodes: Vec<Node>,
    roots: BTreeMap<Name, Place>,
}

fn mix(hash: u64, word: u64) -> u64 {
    let mixed = (hash ^ word)
        .wrapping_add(1)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

impl Tree {
    pub fn child(&mut self, parent: Option<Place>, name: Name) -> Place {
        let next = self.nodes.len();
        let siblings = match parent {
            Some(parent) => &mut self.nodes[parent].children,
            None => &mut self.roots,
        };
        let place = *siblings.entry(name).or_insert(next);
        if place == next {
            let above = parent.map(|parent| &self.nodes[parent]);
            let hash = mix(above.map_or(0, |node| node.hash), name.number.into());
            self.nodes.push(Node {
                parent,
                name,
                key: name.segment(),
                depth: above.map_or(0, |node| node.depth) + 1,
                hash: mix(hash, name.length as u64),
                is_chained: false,
                children: BTreeMap::new(),
            });
        }
        place
    }

    pub fn parent(&self, place: Place) -> Option<Place> {
        self.nodes[place].parent
    }

    /// Nearest first.
    pub fn ancestors(&self, place: Place) -> impl Iterator<Item = Place> {
        std::iter::successors(self.parent(place), |&place| self.parent(place))
    }

    pub fn find(&self, path: &Path) -> Place {
        let mut siblings = &self.roots;
        let mut found = 0;
        for segment in path.segments() {
            found = match Name::of(segment).and_then(|name| siblings.get(&name)) {
                Some(&place) if self.nodes[place].key == *segment => place,
                _ => panic!("nobody has named {path}"),
            };
            siblings = &self.nodes[found].children;
        }
        found
    }

    /// `7:40` is the key of 40 bytes that holds 7, and `p7` the number `PRIVATE + 7`.
    pub fn show(&self, place: Place) -> String {
        let Node { parent, name, .. } = self.nodes[place];
        let mut text = parent.map_or(String::new(), |parent| self.show(parent) + "/");
        text += &match name.number.checked_sub(PRIVATE) {
            Some(number) => format!("p{number}"),
            None => name.number.to_string(),
        };
        if name.length > 0 {
            text += &format!(":{}", name.length);
        }
        text
    }
}
