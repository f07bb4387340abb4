//! A value for each core, made when that core first needs it, and so on its NUMA node.

use std::sync::OnceLock;

use super::core_limit;

/// Making a value may wait for another thread that is making the same one. A checker cannot see that,
/// so under one they are all made at the start.
pub(crate) struct PerCore<T> {
    values: Box<[OnceLock<T>]>,
    make: fn() -> T,
}

impl<T> PerCore<T> {
    pub(crate) fn new(make: fn() -> T) -> PerCore<T> {
        let value = |_| match cfg!(grainlock_shim) {
            true => OnceLock::from(make()),
            false => OnceLock::new(),
        };
        PerCore {
            values: (0..core_limit()).map(value).collect(),
            make,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    /// A core's value, if it has been made.
    #[inline(always)]
    pub(crate) fn get(&self, core: usize) -> Option<&T> {
        self.values.get(core)?.get()
    }

    /// The value for a number, which is taken modulo the cores.
    pub(crate) fn of(&self, number: usize) -> &T {
        self.values[number % self.len()].get_or_init(self.make)
    }

    /// Those that have been made.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.values.iter().filter_map(OnceLock::get)
    }
}
