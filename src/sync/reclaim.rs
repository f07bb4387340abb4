//! The seam behind which memory is freed once no other thread can still be reading it.
//!
//! There are two kinds of reader. A step of a lock is a [`Glance`](super::glance::Glance), which
//! costs two plain stores. A walk over a whole log or table enters a [`Guard`] of the back end.
//! Garbage outwaits the glances first, and then goes to the back end. Neither is kept across a wait
//! for a lock.

#[cfg(not(any(feature = "crossbeam-epoch", feature = "seize")))]
compile_error!(
    "grainlock needs a reclamation back end: enable the feature `crossbeam-epoch` or `seize`"
);

use super::glance::Limbo;

/// The back end that frees outgrown tables, logs and slots. Each variant needs the cargo feature of
/// its name; the default is the first that is enabled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reclamation {
    /// The crate crossbeam-epoch.
    #[cfg(feature = "crossbeam-epoch")]
    #[default]
    CrossbeamEpoch,
    /// The crate seize.
    #[cfg(feature = "seize")]
    #[cfg_attr(not(feature = "crossbeam-epoch"), default)]
    Seize,
}

pub(crate) struct Reclaimer {
    limbo: Limbo,
    back_end: BackEnd,
}

enum BackEnd {
    #[cfg(feature = "crossbeam-epoch")]
    Epoch,
    #[cfg(feature = "seize")]
    Seize(Box<seize::Collector>),
}

/// While it lives, nothing that is retired after it was entered is dropped.
pub(crate) struct Guard<'a> {
    #[cfg(feature = "crossbeam-epoch")]
    _epoch: Option<crossbeam_epoch::Guard>,
    #[cfg(feature = "seize")]
    _seize: Option<seized::Guard<'a>>,
    _reclaimer: std::marker::PhantomData<&'a Reclaimer>,
}

impl Reclaimer {
    pub(crate) fn new(choice: Reclamation, asymmetric: bool) -> Reclaimer {
        Reclaimer {
            limbo: Limbo::new(asymmetric),
            back_end: BackEnd::new(choice),
        }
    }

    /// Pointers must be loaded with `SeqCst` under the guard, which is what seize requires.
    #[inline]
    pub(crate) fn enter(&self) -> Guard<'_> {
        self.back_end.enter()
    }

    /// Drops `garbage`, which takes about `bytes`, once every reader that exists now is gone.
    pub(crate) fn retire<T: Send + 'static>(&self, garbage: T, bytes: usize) {
        if self.limbo.add(Box::new(garbage), bytes) {
            self.flush();
        }
    }

    /// Whether a slow reader has held up garbage, which the next flush may free.
    pub(crate) fn is_overdue(&self) -> bool {
        self.limbo.is_overdue()
    }

    /// Frees what can be freed now, instead of when there is enough of it.
    pub(crate) fn flush(&self) {
        let unseen = self.limbo.take_unseen();
        if !unseen.is_empty() {
            self.back_end.retire(unseen);
        }
        self.back_end.flush();
    }
}

impl BackEnd {
    fn new(choice: Reclamation) -> BackEnd {
        match choice {
            #[cfg(feature = "crossbeam-epoch")]
            Reclamation::CrossbeamEpoch => BackEnd::Epoch,
            #[cfg(feature = "seize")]
            Reclamation::Seize => BackEnd::Seize(Box::new(seize::Collector::new().batch_size(1))),
        }
    }

    #[inline]
    fn enter(&self) -> Guard<'_> {
        Guard {
            #[cfg(feature = "crossbeam-epoch")]
            _epoch: matches!(self, BackEnd::Epoch).then(pin),
            #[cfg(feature = "seize")]
            _seize: match self {
                BackEnd::Seize(collector) => Some(seized::Guard::enter(collector)),
                #[cfg(feature = "crossbeam-epoch")]
                BackEnd::Epoch => None,
            },
            _reclaimer: std::marker::PhantomData,
        }
    }

    fn retire<T: Send + 'static>(&self, garbage: T) {
        match self {
            #[cfg(feature = "crossbeam-epoch")]
            BackEnd::Epoch => {
                let guard = pin();
                guard.defer(move || drop(garbage));
                guard.flush();
            }
            #[cfg(feature = "seize")]
            BackEnd::Seize(collector) => seized::Guard::enter(collector).retire(garbage),
        }
    }

    fn flush(&self) {
        match self {
            // Garbage is freed two epochs after it was retired, and a flush advances one.
            #[cfg(feature = "crossbeam-epoch")]
            BackEnd::Epoch => (0..3).for_each(|_| pin().flush()),
            #[cfg(feature = "seize")]
            BackEnd::Seize(collector) => seized::Guard::enter(collector).flush(),
        }
    }
}

/// All managers share one collector, which is not the crate's default one. That would run the
/// application's deferred destructors here, under latches too.
#[cfg(feature = "crossbeam-epoch")]
#[inline]
fn pin() -> crossbeam_epoch::Guard {
    use std::sync::LazyLock;

    use crossbeam_epoch::{Collector, LocalHandle};

    static COLLECTOR: LazyLock<Collector> = LazyLock::new(Collector::new);
    thread_local!(static HANDLE: LocalHandle = COLLECTOR.register());
    // A transaction may end in the destructor of another thread-local.
    (HANDLE.try_with(LocalHandle::pin)).unwrap_or_else(|_| COLLECTOR.register().pin())
}

/// seize panics when it is entered after its own thread-local was destroyed, and a transaction may
/// end in another thread-local's destructor. An exiting thread therefore uses owned guards.
#[cfg(feature = "seize")]
mod seized {
    use std::cell::Cell;

    use seize::{Collector, Guard as _, LocalGuard, OwnedGuard, reclaim};

    struct Sentinel;

    impl Drop for Sentinel {
        fn drop(&mut self) {
            EXITING.set(true);
        }
    }

    thread_local! {
        static EXITING: Cell<bool> = const { Cell::new(false) };
        /// First used after seize's, so it is destroyed before.
        static SENTINEL: Sentinel = const { Sentinel };
    }

    pub(super) enum Guard<'a> {
        Local(LocalGuard<'a>),
        Owned(OwnedGuard<'a>),
    }

    impl Guard<'_> {
        #[inline]
        pub(super) fn enter(collector: &Collector) -> Guard<'_> {
            if EXITING.get() {
                return Guard::Owned(collector.enter_owned());
            }
            let guard = collector.enter();
            SENTINEL.with(|_| ());
            Guard::Local(guard)
        }

        pub(super) fn retire<T: Send + 'static>(&self, garbage: T) {
            let garbage = Box::into_raw(Box::new(garbage));
            // SAFETY: the pointer comes from a box that nothing else refers to, and `boxed` drops
            // it as one.
            unsafe {
                match self {
                    Guard::Local(guard) => guard.defer_retire(garbage, reclaim::boxed),
                    Guard::Owned(guard) => guard.defer_retire(garbage, reclaim::boxed),
                }
            }
        }

        pub(super) fn flush(&self) {
            match self {
                Guard::Local(guard) => guard.flush(),
                Guard::Owned(guard) => guard.flush(),
            }
        }
    }
}
