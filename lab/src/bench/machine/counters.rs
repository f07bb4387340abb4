//! One thread's hardware counters, where the kernel offers them.

pub use imp::Counters;

/// The events counted, in user space only.
pub const EVENTS: [&str; 3] = ["cycles", "instructions", "cache_misses"];

/// A count for each of [`EVENTS`].
pub type Counts = [f64; EVENTS.len()];

#[cfg(target_os = "linux")]
mod imp {
    use std::io;

    use perf_event::events::{Event, Hardware};
    use perf_event::{Builder, Counter};

    use super::{Counts, EVENTS};

    pub struct Counters(Vec<Counter>);

    impl Counters {
        /// Opens stopped counters on the calling thread.
        pub fn open() -> io::Result<Self> {
            Self::open_events([
                Hardware::CPU_CYCLES,
                Hardware::INSTRUCTIONS,
                Hardware::CACHE_MISSES,
            ])
            .map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => io::Error::other("the kernel offers none here"),
                io::ErrorKind::PermissionDenied => {
                    io::Error::other("not permitted; see kernel.perf_event_paranoid")
                }
                _ => error,
            })
        }

        fn open_events(events: [impl Event; EVENTS.len()]) -> io::Result<Self> {
            let counters = events.map(|event| Builder::new(event).build());
            counters.into_iter().collect::<Result<_, _>>().map(Self)
        }

        pub fn start(&mut self) -> io::Result<()> {
            self.0.iter_mut().try_for_each(Counter::enable)
        }

        /// The counts since `start`, scaled up if the kernel shared the hardware among events.
        /// `None` if an event never got its turn.
        pub fn finish(self) -> Option<Counts> {
            let read = |mut counter: Counter| {
                let data = counter.read_full().ok()?;
                let scale = data.time_enabled()?.div_duration_f64(data.time_running()?);
                scale.is_finite().then(|| data.count() as f64 * scale)
            };
            let counts: Vec<_> = self.0.into_iter().map(read).collect::<Option<_>>()?;
            counts.try_into().ok()
        }
    }

    #[cfg(test)]
    mod tests {
        use perf_event::events::Software;

        use super::*;

        /// Software events take the same path, and exist in virtual machines too.
        #[test]
        fn counters_count_only_after_they_start() {
            let open = || Counters::open_events([Software::TASK_CLOCK; 3]);
            let Ok(mut counters) = open() else {
                return eprintln!("skipped: perf events are not permitted");
            };
            counters.start().unwrap();
            assert_eq!(open().unwrap().finish(), None);
            assert!(counters.finish().unwrap().iter().all(|&count| count > 0.0));
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod imp {
    use std::io;

    pub enum Counters {}

    impl Counters {
        pub fn open() -> io::Result<Self> {
            Err(io::Error::other("they are read on Linux only"))
        }

        pub fn start(&mut self) -> io::Result<()> {
            match *self {}
        }

        pub fn finish(self) -> Option<super::Counts> {
            match self {}
        }
    }
}
