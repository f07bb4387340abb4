//! Optional `tracing` events. They are raised on slow paths only, and outside every latch. A
//! subscriber's panic ends only its event.

macro_rules! event {
    ($message:literal $(, $field:ident = $value:expr)* $(,)?) => {{
        #[cfg(feature = "tracing")]
        $crate::sync::contained(|| tracing::debug!(target: "grainlock", $($field = %$value,)* $message));
        #[cfg(not(feature = "tracing"))]
        if false {
            $(let _ = &$value;)*
        }
    }};
}

pub(crate) use event;
