//! The events of the feature `tracing`, as a subscriber sees them.

use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use grainlock::{Error, Escalation, Granularity, LockManager, Mode};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

/// Shows each event to a function, as one line.
struct Listener<F>(F);

impl<F: Fn(String) + Send + Sync + 'static> Subscriber for Listener<F> {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "grainlock"
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(line, "[{value:?}]").unwrap());
        self.0(line);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        unreachable!("the library has no spans")
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// Meets a cover, escalates, waits and times out, while `react` hears of each.
fn run(react: fn(&LockManager)) {
    let locks = (LockManager::builder().granularity(Granularity::Dynamic))
        .escalation(Escalation::PerFile(2))
        .build()
        .unwrap();
    let table = locks.resource("t");
    let lines = Arc::new(Mutex::new(Vec::new()));
    let listener = Listener({
        let (locks, lines) = (locks.clone(), Arc::clone(&lines));
        move |line| {
            lines.lock().unwrap().push(line);
            react(&locks);
        }
    });
    let [mut holder, mut waiter] = [locks.begin(), locks.begin()];
    tracing::subscriber::with_default(listener, || {
        holder.lock(table.key(0), Mode::S).unwrap();
        waiter.lock(table.key(0), Mode::S).unwrap();
        (1..3).for_each(|row| holder.lock(table.key(row), Mode::S).unwrap());
        let result = waiter.lock_timeout(table.key(9), Mode::X, Duration::from_millis(500));
        assert!(matches!(result, Err(Error::Timeout { .. })), "{result:?}");
    });
    let id = waiter.id();
    let lines = lines.lock().unwrap();
    let expected = [
        "[met a cover][t/0]".to_owned(),
        "[escalated][t/2]".to_owned(),
        format!("[waiting][{id}][t/9][X]"),
        format!("[a wait failed][{id}]"),
    ];
    assert_eq!(lines.len(), expected.len(), "{lines:?}");
    for (line, start) in lines.iter().zip(expected) {
        assert!(line.starts_with(&start), "{line} for {start}");
    }
    assert_eq!(
        [holder.held(&table), waiter.held(&table)],
        [Mode::S, Mode::IS]
    );
    drop((holder, waiter));
    locks.begin().try_lock(&table, Mode::X).unwrap();
}

/// They share one test, since `tracing` remembers for all threads whether anyone listens.
#[test]
fn a_subscriber_hears_of_slow_paths_and_may_inspect_the_manager_or_panic() {
    run(|_| {});
    run(|locks| drop((locks.snapshot(), locks.wait_graph(), locks.files())));
    run(|_| panic!("in a subscriber"));
}
