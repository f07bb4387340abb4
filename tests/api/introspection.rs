//! What a live manager tells about itself.

use grainlock::{FileState, Granularity, LockManager, Mode, WaitReason};

use crate::support::*;

#[test]
fn a_snapshot_shows_holders_and_waiters_in_order() {
    plain(|locks, table| {
        let [mut holder, mut writer, mut reader] = several(locks);
        holder.lock(table.key(7), Mode::S).unwrap();
        assert_eq!(holdings(locks, 1), ["IS db", "IS db/t", "S db/t/7"]);
        let _write = waits(writer.lock_async(table, Mode::X));
        let _read = waits(reader.lock_async(table.key(8), Mode::S));
        let waiters: Vec<_> = (locks.snapshot().waiters.iter())
            .map(|w| {
                (
                    w.transaction,
                    format!("{} {}", w.mode, w.resource),
                    w.reason,
                )
            })
            .collect();
        let reason = WaitReason::Lock;
        assert_eq!(
            waiters,
            [(2, "X db/t".into(), reason), (3, "IS db/t".into(), reason)]
        );
        assert_eq!(
            [1, 2, 3, 4].map(|id| locks.blockers(id)),
            [vec![], vec![1], vec![2], vec![]]
        );
        let edges: Vec<_> = (locks.wait_graph().edges.iter())
            .map(|edge| (edge.waiter, edge.waiter_age, edge.blocker, edge.queue_order))
            .collect();
        assert_eq!(edges, [(2, 2, 1, false), (3, 3, 2, true)]);
    });
}

#[test]
fn covered_locks_show_as_unpublished() {
    let locks = LockManager::builder()
        .granularity(Granularity::Dynamic)
        .build()
        .unwrap();
    let table = locks.resource("db").child("t");
    let mut txn = locks.begin();
    txn.lock(table.key(1), Mode::X).unwrap();
    let row = locks.snapshot().locks.pop().unwrap();
    assert_eq!(
        (row.resource, row.mode, row.published),
        (table.key(1).path(), Mode::X, false)
    );
}

#[test]
fn graphviz_text_escapes_keys() {
    plain(|locks, _| {
        let hostile = locks.resource(b"a\"]; b\\\n/&lt;\xff");
        let [mut holder, mut writer, mut reader] = several(locks);
        holder.lock(&hostile, Mode::S).unwrap();
        let _write = waits(writer.lock_async(&hostile, Mode::X));
        let _read = waits(reader.lock_async(&hostile, Mode::S));
        let key = r#"a\"]; b\\x5c\\x0a\\x2f&amp;lt;\\xff"#;
        let expected = format!(
            "digraph waits {{\n  T2 -> T1 [label=\"X {key}\"];\n  \
             T3 -> T2 [label=\"S {key}\", style=dashed];\n}}\n"
        );
        assert_eq!(locks.wait_graph().to_dot(), expected);
    });
}

#[test]
fn counters_are_summed_over_threads_that_have_gone() {
    plain(|locks, table| {
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    for _ in 0..50 {
                        let mut txn = locks.begin();
                        for row in [0, 1, 1, 2] {
                            txn.lock(table.key(thread * 10 + row), Mode::X).unwrap();
                        }
                    }
                });
            }
        });
        let stats = locks.stats();
        assert_eq!(
            (stats.transactions, stats.locks, stats.deadlocks),
            (200, 200 * 5, 0)
        );
    });
}

#[test]
fn automatic_ids_are_unique() {
    let locks = LockManager::new();
    let mut ids = std::collections::HashSet::new();
    for _ in 0..20 {
        let group: Vec<_> = (0..100).map(|_| locks.begin()).collect();
        assert!(group.iter().all(|txn| ids.insert(txn.id())));
    }
}

#[test]
fn the_count_of_locks_never_falls_and_misses_none() {
    plain(|locks, table| {
        let done = std::sync::atomic::AtomicBool::new(false);
        std::thread::scope(|threads| {
            threads.spawn(|| {
                let mut last = 0;
                while !done.load(std::sync::atomic::Ordering::Relaxed) {
                    let now = locks.stats().locks;
                    assert!((last..=200 * 102).contains(&now), "{now} after {last}");
                    last = now;
                }
            });
            for round in 0..200 {
                let mut txn = locks.begin();
                (0..100).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
                // From the front this closes up the log, and from the back it cuts it.
                let row = |turn| if round % 2 == 0 { turn } else { 99 - turn };
                (0..95).for_each(|turn| txn.unlock(table.key(row(turn))).unwrap());
            }
            done.store(true, std::sync::atomic::Ordering::Relaxed);
        });
        let stats = locks.stats();
        assert_eq!((stats.transactions, stats.locks), (200, 200 * 102));
    });
}

/// Each reading of the long keys takes as long as the cursor needs to have the log closed up.
#[test]
fn a_cursor_does_not_starve_a_snapshot() {
    let locks = LockManager::new();
    let table = locks.resource("t");
    let mut txn = locks.begin();
    for row in 0..500 {
        let key = format!("{row:x<30000}");
        txn.lock(table.key(&key), Mode::S).unwrap();
    }
    txn.lock(table.key(0), Mode::S).unwrap();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let has_all = |_| locks.snapshot().locks.len() > 500;
            (0..3).all(has_all)
        });
        let has_ended = (0..20_000_000).any(|row| {
            txn.lock(table.key(row + 1), Mode::S).unwrap();
            txn.unlock(table.key(row)).unwrap();
            reader.is_finished()
        });
        assert!(has_ended && reader.join().unwrap());
    });
}

#[test]
fn a_file_below_a_coarse_lock_is_safe_whatever_form_its_own_locks_have() {
    for granularity in [Granularity::Fine, Granularity::Dynamic] {
        for is_implied in [false, true] {
            let locks = LockManager::builder().granularity(granularity);
            let locks = locks.build().unwrap();
            let db = locks.resource("db");
            let page = db.child("t").child(1);
            let [mut whole, mut other] = several(&locks);
            whole.lock(&db, Mode::S).unwrap();
            let (coarse, fine) = match is_implied {
                true => (&mut whole, &mut other),
                false => (&mut other, &mut whole),
            };
            coarse.lock(&page, Mode::S).unwrap();
            fine.lock(page.key(1), Mode::S).unwrap();
            let listed = locks.files().files.pop().unwrap();
            assert_eq!(listed.resource, page.path());
            assert_eq!(listed.state, FileState::SafeEscalatable);
            assert_eq!(listed.state, locks.file_state(&page));
        }
    }
}
