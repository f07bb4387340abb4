//! Handles that name what is locked.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::key::AsKey;
use crate::path::Path;
use crate::table::{Address, Node};

/// An owned handle to a resource in the hierarchy, such as a database, a table or an index.
///
/// Making one takes a short latch and allocates, so keep the handles of resources that have
/// children, and name rows with [`key`](Self::key). Handles with the same path are equal.
///
/// ```
/// let locks = grainlock::LockManager::new();
/// let orders = locks.resource("shop").child("orders");
/// assert_eq!(orders.child(42).to_string(), "shop/orders/42");
/// assert_eq!(orders, locks.resource("shop").child("orders"));
/// ```
#[derive(Clone)]
pub struct Resource(pub(crate) Arc<Node>);

impl Resource {
    /// A handle to a child. It is the same resource as `self.key(key)`.
    #[must_use]
    pub fn child(&self, key: impl AsKey) -> Resource {
        Resource(self.0.child(key.as_key()).intern())
    }

    /// Names a child without allocating.
    #[inline]
    pub fn key<K: AsKey>(&self, key: K) -> Child<'_, K> {
        Child { parent: self, key }
    }

    /// The parent, or `None` for a root.
    pub fn parent(&self) -> Option<Resource> {
        self.0.parent.clone().map(Resource)
    }

    /// The keys from the root down to this resource.
    pub fn path(&self) -> Path {
        self.0.address().path()
    }
}

impl PartialEq for Resource {
    fn eq(&self, other: &Resource) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Resource {}

impl Hash for Resource {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.id().hash(state);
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

impl<K: AsKey> Child<'_, K> {
    /// The keys from the root down to this resource.
    pub fn path(&self) -> Path {
        self.address().path()
    }
}

impl<K: AsKey> fmt::Debug for Child<'_, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.path(), f)
    }
}

/// What can be locked: a [`Resource`], a [`Child`], or a reference to either. The trait is sealed.
pub trait Lockable: Addressed {}

/// The hidden half of `Lockable`. It cannot be named outside the crate.
pub trait Addressed {
    #[doc(hidden)]
    fn address(&self) -> Address<'_>;
}

impl<T: Addressed + ?Sized> Lockable for T {}

impl Addressed for Resource {
    #[inline]
    fn address(&self) -> Address<'_> {
        Address {
            node: Some(&self.0),
            ..self.0.address()
        }
    }
}

impl<K: AsKey> Addressed for Child<'_, K> {
    #[inline]
    fn address(&self) -> Address<'_> {
        self.parent.0.child(self.key.as_key())
    }
}

impl<T: Addressed + ?Sized> Addressed for &T {
    #[inline]
    fn address(&self) -> Address<'_> {
        (**self).address()
    }
}
