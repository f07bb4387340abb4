//! The seam behind which memory is freed once no other thread can still be reading it.
//!
//! A [`Guard`] is entered only to follow a pointer that the thread does not own, and is never
//! kept across a wait.

#[cfg(not(any(feature = "crossbeam-epoch", feature = "seize")))]
compile_error!(
    "grainlock needs a reclamation back end: enable the feature `crossbeam-epoch` or `seize`"
);

/// The back end that frees overflow storage and slots. Each variant needs the cargo feature of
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

pub(crate) enum Reclaimer {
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
    pub(crate) fn new(choice: Reclamation) -> Reclaimer {
        match choice {
            #[cfg(feature = "crossbeam-epoch")]
            Reclamation::CrossbeamEpoch => Reclaimer::Epoch,
            #[cfg(feature = "seize")]
            Reclamation::Seize => Reclaimer::Seize(Box::new(seize::Collector::new().batch_size(1))),
        }
    }

    /// Pointers must be loaded with `SeqCst` under the guard, which is what seize requires.
    #[inline]
    pub(crate) fn enter(&self) -> Guard<'_> {
        Guard {
            #[cfg(feature = "crossbeam-epoch")]
            _epoch: matches!(self, Reclaimer::Epoch).then(crossbeam_epoch::pin),
            #[cfg(feature = "seize")]
            _seize: match self {
                Reclaimer::Seize(collector) => Some(seized::Guard::enter(collector)),
                #[cfg(feature = "crossbeam-epoch")]
                Reclaimer::Epoch => None,
            },
            _reclaimer: std::marker::PhantomData,
        }
    }

    /// Drops `garbage` once every guard that exists now is gone. Callers pass whole batches.
    pub(crate) fn retire<T: Send + 'static>(&self, garbage: T) {
        match self {
            #[cfg(feature = "crossbeam-epoch")]
            Reclaimer::Epoch => {
                let guard = crossbeam_epoch::pin();
                guard.defer(move || drop(garbage));
                guard.flush();
            }
            #[cfg(feature = "seize")]
            Reclaimer::Seize(collector) => seized::Guard::enter(collector).retire(garbage),
        }
    }

    /// Frees what can be freed now, instead of when the back end next comes round to it.
    pub(crate) fn flush(&self) {
        match self {
            // Garbage is freed two epochs after it was retired, and a flush advances one.
            #[cfg(feature = "crossbeam-epoch")]
            Reclaimer::Epoch => (0..3).for_each(|_| crossbeam_epoch::pin().flush()),
            #[cfg(feature = "seize")]
            Reclaimer::Seize(collector) => seized::Guard::enter(collector).flush(),
        }
    }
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
