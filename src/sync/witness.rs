//! Showing a checker an order that the code relies on, where it could not see that itself.

use super::UnsafeCell;

/// It stands for data that a checker does not watch, and takes no room or time natively. Its making and
/// each touch must happen before the next touch, or the checker reports a race.
pub(crate) struct Witness(UnsafeCell<()>);

// SAFETY: there is no value to race on.
unsafe impl Sync for Witness {}

impl Default for Witness {
    fn default() -> Witness {
        Witness(UnsafeCell::new(()))
    }
}

impl Witness {
    #[inline]
    pub(super) fn touch(&self) {
        self.0.with_mut(|_| ());
    }

    /// As `touch`, for one of several who only read.
    #[inline]
    pub(crate) fn read(&self) {
        self.0.with(|_| ());
    }
}
