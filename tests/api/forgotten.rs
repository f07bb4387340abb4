//! A future that is forgotten keeps its locks until the next call undoes them. Nothing may rely on those.

use std::mem::forget;

use grainlock::graph::Graph;
use grainlock::range::{Access, Attempt, Between, GapOwner, Grain, Index, Method, Target};
use grainlock::{Error, LockManager, Misuse, Mode, Transaction, Wait};

use crate::support::*;

#[test]
fn a_transaction_shows_what_it_held_before() {
    for is_granted in [false, true] {
        plain(|locks, table| {
            let [raised, coarse, busy] = [1, 2, 3].map(|page| table.child(page));
            let mut holder = locks.begin();
            let mut txn = locks.begin();
            holder.lock(&busy, Mode::S).unwrap();
            txn.lock(&raised, Mode::S).unwrap();
            let _earlier = txn.savepoint();
            let batch = [&raised, &coarse, &busy].map(|page| (page, Mode::X));
            forget(waits(txn.lock_all_async(batch, Wait::Forever)));
            let _holder = (!is_granted).then_some(holder);
            let shown = |txn: &Transaction| {
                [table, &raised, &coarse, &busy].map(|it| (txn.held(it), txn.effective(it.key(9))))
            };
            let expected = [
                (Mode::IS, Mode::N),
                (Mode::S, Mode::S.implied()),
                (Mode::N, Mode::N),
                (Mode::N, Mode::N),
            ];
            assert_eq!(shown(&txn), expected);
            txn.release_short();
            assert_eq!(shown(&txn), expected);
        });
    }
}

#[test]
fn a_graph_takes_the_lock_that_they_implied() {
    let locks = LockManager::new();
    let graph = Graph::new(locks.resource("graph"));
    let [file, busy] = [1, 2].map(|key| graph.node(key, &[]).unwrap());
    let record = graph.node(3, &[&file]).unwrap();
    let mut holder = locks.begin();
    let mut txn = locks.begin();
    busy.lock(&mut holder, Mode::X, Wait::Never).unwrap();
    let batch = [&file, &busy].map(|node| (node.resource(), Mode::X));
    forget(waits(txn.lock_all_async(batch, Wait::Forever)));
    record.lock(&mut txn, Mode::X, Wait::Never).unwrap();
    let second = record.lock(&mut holder, Mode::X, Wait::Never);
    assert_eq!(second, Err(Error::Busy));
}

#[test]
fn an_index_neither_reads_nor_deescalates_under_them() {
    let locks = LockManager::new();
    let mut index = Index::new(&locks, locks.resource("index"), GapOwner::Prior).unwrap();
    index.add_prefix(1, Method::Immediate).unwrap();
    let is_granted = |txn: &mut Transaction, access| {
        matches!(index.try_lock(txn, access).unwrap(), Attempt::Granted(_))
    };
    let mut writer = locks.begin();
    let mut reader = locks.begin();
    assert!(is_granted(&mut writer, Access::write(Target::Key(b"b2"))));
    let gap = Target::Gap(Between {
        before: Some(b"a1"),
        after: Some(b"b2"),
    });
    let attempt = index.try_lock(&mut reader, Access::read(gap).grain(Grain::Prefix(1)));
    let Ok(Attempt::Blocked(blocked)) = attempt else {
        panic!("{attempt:?}");
    };
    // It gets the prefix "a", and waits for "b".
    forget(waits(blocked.wait_async(&mut reader, Wait::Forever)));

    let refusal = (index.deescalate(&mut reader, Grain::Prefix(1), b"a")).unwrap_err();
    assert!(matches!(refusal, Error::Misuse { cause, .. } if cause == Misuse::NotHeld));
    assert!(is_granted(&mut reader, Access::read(Target::Key(b"a1"))));
    reader.release_short();
    assert!(!is_granted(&mut writer, Access::write(Target::Key(b"a1"))));
}
