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
    _seize: Option<seize::LocalGuard<'a>>,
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
                Reclaimer::Seize(collector) => Some(collector.enter()),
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
                let guard: crossbeam_epoch::Guard = crossbeam_epoch::pin();
                guard.defer(move || drop(garbage));
                guard.flush();
            }
            #[cfg(feature = "seize")]
            // SAFETY: the pointer comes from a box that nothing else refers to, and `boxed`
            // drops it as one.
            Reclaimer::Seize(collector) => unsafe {
                collector.retire(Box::into_raw(Box::new(garbage)), seize::reclaim::boxed);
            },
        }
    }

    /// Frees what can be freed now, instead of when the back end next comes round to it.
    pub(crate) fn flush(&self) {
        match self {
            // Garbage is freed two epochs after it was retired, and a flush advances one.
            #[cfg(feature = "crossbeam-epoch")]
            Reclaimer::Epoch => (0..3).for_each(|_| crossbeam_epoch::pin().flush()),
            #[cfg(feature = "seize")]
            Reclaimer::Seize(collector) => seize::Guard::flush(&collector.enter()),
        }
    }
}
