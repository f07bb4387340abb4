//! Dynamic granularity: what it costs, seen through the counters. Outcomes are the model's business.

use grainlock::{Error, Granularity, LockManager, Mode, Resource};

use crate::support::*;

fn dynamic() -> (LockManager, Resource) {
    let locks = LockManager::builder()
        .granularity(Granularity::Dynamic)
        .build()
        .unwrap();
    let table = locks.resource("db").child("t");
    (locks, table)
}

/// Runs one transaction alone, and says whether its rows stayed out of the table.
fn is_covered(locks: &LockManager, table: &Resource) -> bool {
    let mut txn = locks.begin();
    (0..4).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
    locks.published(table) == 0
}

#[test]
fn a_cover_is_kept_between_transactions() {
    let (locks, table) = dynamic();
    let covered = (0..1000).filter(|_| is_covered(&locks, &table)).count();
    // A thread that changes core changes cache, and has to take the cover over.
    assert!(
        covered > 500 && locks.stats().covers < 250,
        "{covered}: {:?}",
        locks.stats()
    );
}

#[test]
fn covers_stop_while_transactions_are_tiny_and_come_back_for_larger_ones() {
    let (locks, table) = dynamic();
    let share_noted = |transactions: u64, rows: u64| {
        let before = locks.stats().noted;
        for _ in 0..transactions {
            let mut txn = locks.begin();
            (0..rows).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
        }
        (locks.stats().noted - before) as f64 / (transactions * rows) as f64
    };
    // The margins allow for a thread that changes core, and so cache.
    assert!(share_noted(500, 2) > 0.5);
    assert!(share_noted(30_000, 2) < 0.5);
    let [mut holder, mut other] = several(&locks);
    holder.lock(table.key(0), Mode::X).unwrap();
    assert_eq!(other.try_lock(&table, Mode::S), Err(Error::Busy));
    drop((holder, other));
    assert!(share_noted(30_000, 3) > 0.5);
}

#[test]
fn a_visitor_pushes_a_cover_down_only_as_far_as_it_must() {
    let (locks, table) = dynamic();
    let [mut holder, mut visitor] = several(&locks);
    (0..100).for_each(|row| holder.lock(table.key(row), Mode::X).unwrap());
    visitor
        .lock(locks.resource("db").child("u").key(1), Mode::X)
        .unwrap();
    assert_eq!(locks.published(&table), 0);
    assert_eq!(visitor.try_lock(table.key(50), Mode::S), Err(Error::Busy));
    assert_eq!(locks.published(&table), 100);
}

#[test]
fn a_cover_is_pushed_down_while_its_holder_is_blocked() {
    let (locks, table) = dynamic();
    let other = locks.resource("other");
    let [mut visitor, mut holder] = several(&locks);
    visitor.lock(&other, Mode::X).unwrap();
    holder.lock(table.key(1), Mode::X).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| holder.lock(&other, Mode::S).unwrap());
        await_waiters(&locks, 1);
        assert_eq!(visitor.try_lock(table.key(2), Mode::X), Ok(()));
        assert_eq!(visitor.try_lock(table.key(1), Mode::X), Err(Error::Busy));
        drop(visitor);
    });
}

#[test]
fn covers_stop_under_conflict_and_come_back_after_it() {
    let (locks, table) = dynamic();
    for _ in 0..2000 {
        for (row, txn) in several::<2>(&locks).iter_mut().enumerate() {
            txn.lock(table.key(row), Mode::X).unwrap();
        }
    }
    let pushed = locks.stats().push_downs;
    assert!(
        (1..200).contains(&pushed),
        "{pushed} push-downs in 2000 conflicts"
    );
    assert!(
        (0..100_000).any(|_| is_covered(&locks, &table)),
        "it never tried again"
    );
}

#[test]
fn a_subtree_can_have_its_own_granularity() {
    for (outer, inner) in
        [GRANULARITIES, [Granularity::Dynamic, Granularity::Fine]].map(|[a, b]| (a, b))
    {
        let locks = LockManager::builder().granularity(outer).build().unwrap();
        let db = locks.resource("db");
        locks.set_granularity(&db.child("special"), inner).unwrap();
        assert_eq!(
            is_covered(&locks, &db.child("usual")),
            outer == Granularity::Dynamic
        );
        assert_eq!(
            is_covered(&locks, &db.child("special")),
            inner == Granularity::Dynamic
        );
        assert_empty(&locks);
    }
}

#[test]
#[ignore = "slow"]
fn covers_come_back_for_tables_that_are_used_in_rotation() {
    let locks = LockManager::builder().granularity(Granularity::Dynamic);
    let locks = locks.build().unwrap();
    let tables = [0, 1].map(|table| locks.resource(table));
    for table in &tables {
        for _ in 0..40_000 {
            for (first, txn) in several::<2>(&locks).iter_mut().enumerate() {
                (0..4).for_each(|row| txn.lock(table.key((first, row)), Mode::X).unwrap());
            }
        }
    }
    let mut streak = 0;
    let has_recovered = tables.iter().cycle().take(600_000).any(|table| {
        streak = if is_covered(&locks, table) {
            streak + 1
        } else {
            0
        };
        streak == 100
    });
    assert!(has_recovered);
}
