//! Handles that name what is locked.

use std::fmt;
use std::hash::{Hash, Hasher};

use crate::key::AsKey;
use crate::path::Path;
use crate::table::{Address, Handle, Room, Spelling};

/// An owned handle to a resource in the hierarchy, such as a database, a table or an index.
///
/// Making one allocates. Keep the handles of long-lived parents, since locks below a handle that is
/// used often are the cheapest, and name pages and rows with [`key`](Self::key). Handles with the
/// same path are equal.
///
/// ```
/// let locks = grainlock::LockManager::new();
/// let orders = locks.resource("shop").child("orders");
/// assert_eq!(orders.child(42).to_string(), "shop/orders/42");
/// assert_eq!(orders, locks.resource("shop").child("orders"));
/// ```
#[derive(Clone)]
pub struct Resource(pub(crate) Handle);

impl Resource {
    /// A handle to a child. It is the same resource as `self.key(key)`.
    #[must_use]
    #[inline]
    pub fn child(&self, key: impl AsKey) -> Resource {
        Resource(key.as_key().with_raw(|key| self.0.child(key)))
    }

    /// Names a child without allocating.
    #[inline]
    pub fn key<K: AsKey>(&self, key: K) -> Child<'_, K> {
        Child { parent: self, key }
    }

    /// The parent, or `None` for a root.
    pub fn parent(&self) -> Option<Resource> {
        self.0.parent().cloned().map(Resource)
    }

    /// The keys from the root down to this resource.
    pub fn path(&self) -> Path {
        self.0.address().path()
    }
}

impl PartialEq for Resource {
    fn eq(&self, other: &Resource) -> bool {
        self.0.is(&other.0)
    }
}

impl Eq for Resource {}

impl Hash for Resource {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.upwards().for_each(|node| node.key.hash(state));
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path().fmt(f)
    }
}

impl fmt::Debug for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path().fmt(f)
    }
}

/// A child of a [`Resource`], named by [`Resource::key`].
#[derive(Clone, Copy)]
#[must_use]
pub struct Child<'a, K> {
    parent: &'a Resource,
    key: K,
}

/// A resource several keys below a handle, named by [`Child::key`]. `P` names its parent.
#[derive(Clone, Copy)]
#[must_use]
pub struct Descendant<P, K> {
    parent: P,
    key: K,
}

impl<K: AsKey> Child<'_, K> {
    /// Names a child of this one, with no handle and without allocating.
    ///
    /// ```
    /// use grainlock::{LockManager, Mode};
    ///
    /// let locks = LockManager::new();
    /// let table = locks.resource("table");
    /// let mut txn = locks.begin();
    /// txn.lock(table.key(3).key(14), Mode::X)?;
    /// assert_eq!(txn.held(table.child(3).key(14)), Mode::X);
    /// assert_eq!(txn.held(table.key(3)), Mode::IX);
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    #[inline]
    pub fn key<L: AsKey>(self, key: L) -> Descendant<Self, L> {
        Descendant { parent: self, key }
    }

    /// The keys from the root down to this resource.
    pub fn path(&self) -> Path {
        Room::default().of(self).path()
    }
}

impl<P: Lockable, K: AsKey> Descendant<P, K> {
    /// As [`Child::key`].
    #[inline]
    pub fn key<L: AsKey>(self, key: L) -> Descendant<Self, L> {
        Descendant { parent: self, key }
    }

    /// The keys from the root down to this resource.
    pub fn path(&self) -> Path {
        Room::default().of(self).path()
    }
}

impl<K: AsKey> fmt::Debug for Child<'_, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.path(), f)
    }
}

impl<P: Lockable, K: AsKey> fmt::Debug for Descendant<P, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.path(), f)
    }
}

/// What can be locked: a [`Resource`], a [`Child`], a [`Descendant`], or a reference to one. The
/// trait is sealed.
pub trait Lockable: Addressed {}

/// The hidden half of `Lockable`. It cannot be named outside the crate.
pub trait Addressed {
    /// Asks each key for its value, once.
    #[doc(hidden)]
    fn spell<'a>(&'a self, room: &mut Room<'a>) -> Spelling<'a>;
}

impl<T: Addressed + ?Sized> Lockable for T {}

impl<'a> Room<'a> {
    #[inline(always)]
    pub(crate) fn of(&mut self, resource: &'a (impl Addressed + ?Sized)) -> Address<'_> {
        let spelling = resource.spell(self);
        self.address(spelling)
    }
}

impl Addressed for Resource {
    #[inline(always)]
    fn spell<'a>(&'a self, _room: &mut Room<'a>) -> Spelling<'a> {
        Spelling::of(&self.0)
    }
}

impl<K: AsKey> Addressed for Child<'_, K> {
    #[inline(always)]
    fn spell<'a>(&'a self, room: &mut Room<'a>) -> Spelling<'a> {
        room.child(Some(&self.parent.0), self.key.as_key())
    }
}

impl<P: Addressed, K: AsKey> Addressed for Descendant<P, K> {
    #[inline(always)]
    fn spell<'a>(&'a self, room: &mut Room<'a>) -> Spelling<'a> {
        let parent = self.parent.spell(room);
        room.below(parent, self.key.as_key())
    }
}

impl<T: Addressed + ?Sized> Addressed for &T {
    #[inline(always)]
    fn spell<'a>(&'a self, room: &mut Room<'a>) -> Spelling<'a> {
        (**self).spell(room)
    }
}
