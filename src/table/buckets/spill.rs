//! Spills: the links for which a full bucket has no room.
//!
//! A spill never changes: a new one replaces it with one CAS. It is a tree that shares all but one
//! path with the last, ordered by a keyed hash, so that even a constant hash function costs only
//! logarithmic time.

use std::sync::Arc;

use super::layout::Link;
use crate::sync::{SMALL, Witness, label, packable};

/// The most links in a leaf, unless their strong hashes are equal.
const LEAF: usize = if SMALL { 2 } else { 32 };

#[derive(Clone, Copy)]
pub(super) struct Spilled {
    /// What is left of the strong hash at this level.
    pub route: u64,
    pub link: Link,
}

pub(super) enum Spill {
    Leaf(Vec<Spilled>),
    Branch([Arc<Spill>; 4]),
}

/// What a bucket's last word points to. The witness stands for the plain memory of the whole tree.
struct Root(Spill, Witness);

impl Spill {
    /// What is freed when one spill replaces another, roughly.
    pub(super) const BYTES: usize = 128;

    pub(super) fn of(links: Vec<Spilled>) -> Spill {
        if links.len() <= LEAF || links.iter().all(|it| it.route == links[0].route) {
            return Spill::Leaf(links);
        }
        Spill::Branch(std::array::from_fn(|turn| {
            let here = links.iter().filter(|it| it.route % 4 == turn as u64);
            Arc::new(Spill::of(
                here.map(|&it| Spilled {
                    route: it.route / 4,
                    ..it
                })
                .collect(),
            ))
        }))
    }

    fn is_empty(&self) -> bool {
        matches!(self, Spill::Leaf(links) if links.is_empty())
    }

    /// The links among which a name must be.
    pub(super) fn leaf(&self, route: impl FnOnce() -> u64) -> &[Spilled] {
        match self {
            Spill::Leaf(links) => links,
            Spill::Branch(below) => {
                let route = route();
                let rest: &dyn Fn() -> u64 = &|| route / 4;
                below[route as usize % 4].leaf(rest)
            }
        }
    }

    /// A copy in which `edit` has changed the leaf for a route. It is told what is left of the route.
    pub(super) fn edited(&self, route: u64, edit: &dyn Fn(&mut Vec<Spilled>, u64)) -> Spill {
        match self {
            Spill::Leaf(links) => {
                let mut links = links.clone();
                edit(&mut links, route);
                Spill::of(links)
            }
            Spill::Branch(below) => {
                let mut below = below.clone();
                let turn = route as usize % 4;
                below[turn] = Arc::new(below[turn].edited(route / 4, edit));
                match below.iter().all(|spill| spill.is_empty()) {
                    true => Spill::Leaf(Vec::new()),
                    false => Spill::Branch(below),
                }
            }
        }
    }

    /// Shows every link to `counts`, and returns how many nodes have one that it counted.
    pub(super) fn visit(&self, counts: &mut dyn FnMut(Link) -> bool) -> usize {
        match self {
            Spill::Leaf(links) => links.iter().filter(|it| counts(it.link)).count().min(1),
            Spill::Branch(below) => {
                let nodes: usize = below.iter().map(|spill| spill.visit(counts)).sum();
                nodes + nodes.min(1)
            }
        }
    }

    /// The value for a bucket's last word, which then owns the spill.
    pub(super) fn into_word(self) -> Link {
        if self.is_empty() {
            return Link(Link::VACANCY);
        }
        let address = packable(Box::into_raw(Box::new(Root(self, Witness::default()))));
        label(address, size_of::<Spill>(), "spill");
        Link::to(address, u32::MAX)
    }

    /// # Safety
    /// The word was read in a glance that lasts for `'g`, and its group had not been moved since
    /// that began.
    pub(super) unsafe fn at<'g>(word: Link) -> Option<&'g Spill> {
        let root = std::ptr::with_exposed_provenance::<Root>(word.address() as usize);
        // SAFETY: a spill is retired only once it is replaced or its group is moved.
        let Root(spill, made) = word.is_taken().then(|| unsafe { &*root })?;
        made.read();
        Some(spill)
    }
}

/// A word from `into_word` that no bucket has any more. Dropping it frees the spill.
pub(super) struct Replaced(Link);

impl Replaced {
    /// # Safety
    /// This is the only one for the word, and it is not dropped while the spill has readers.
    pub(super) unsafe fn new(word: Link) -> Option<Replaced> {
        word.is_taken().then(|| Replaced(word))
    }
}

impl Drop for Replaced {
    fn drop(&mut self) {
        let spill = std::ptr::with_exposed_provenance_mut::<Root>(self.0.address() as usize);
        // SAFETY: `into_word` boxed it, and `new` has the rest.
        drop(unsafe { Box::from_raw(spill) });
    }
}
