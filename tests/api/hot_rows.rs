//! Resources that are kept in place, and readers that are counted for each core.

use grainlock::{Error, Gap, LockManager, Lockable, Mode, Resource};

use crate::support::*;

const READS: [Mode; 4] = [
    Mode::S,
    Mode::S.with_gap(Gap::S),
    Mode::N.with_gap(Gap::S),
    Mode::IS,
];

/// Has so many transactions join one reader that the resource becomes hot.
fn heat(locks: &LockManager, resource: impl Lockable + Copy, mode: Mode) {
    let mut first = locks.begin();
    first.lock(resource, mode).unwrap();
    (0..2500).for_each(|_| locks.begin().lock(resource, mode).unwrap());
}

#[test]
#[ignore = "slow"]
fn a_hot_reader_keeps_out_exactly_what_conflicts_with_it() {
    plain(|locks, table| {
        for (row, hot) in READS.into_iter().enumerate() {
            for (held, asked) in READS
                .into_iter()
                .flat_map(|it| Mode::ALL.map(|asked| (it, asked)))
            {
                heat(locks, table.key(row), hot);
                let [mut reader, mut rival] = several(locks);
                reader.lock(table.key(row), held).unwrap();
                let result = rival.try_lock(table.key(row), asked);
                assert_eq!(
                    result.is_ok(),
                    held.compatible(asked),
                    "{hot} {held} {asked}"
                );
            }
        }
    });
}

#[test]
fn a_hot_reader_can_upgrade_downgrade_and_wake_a_writer() {
    plain(|locks, table| {
        let row = table.key(1);
        heat(locks, row, Mode::S);
        // The later ones have no near lane.
        let mut readers = several::<12>(locks);
        readers
            .iter_mut()
            .for_each(|it| it.lock(row, Mode::S).unwrap());
        assert_eq!(readers[11].try_lock(row, Mode::X), Err(Error::Busy));
        let mut writer = begin(locks, 20);
        let mut write = waits(writer.lock_async(row, Mode::IX));
        assert_eq!(locks.blockers(20), (1..=12).collect::<Vec<_>>());
        for reader in &mut readers {
            assert!(write.poll().is_pending());
            reader.downgrade(row, Mode::IS).unwrap();
        }
        write.result().unwrap();
        for reader in &mut readers {
            assert_eq!(writer.try_lock(row, Mode::X), Err(Error::Busy));
            reader.unlock(row).unwrap();
        }
        writer.try_lock(row, Mode::X).unwrap();
    });
}

#[test]
fn any_number_of_readers_needs_no_queue() {
    plain(|locks, table| {
        let mode = Mode::S.with_gap(Gap::S);
        let mut readers: Vec<_> = (0..3000).map(|_| locks.begin()).collect();
        readers
            .iter_mut()
            .for_each(|it| it.lock(table.key(1), mode).unwrap());
        assert_eq!(locks.usage().queues, 0);
        let mut writer = locks.begin();
        while readers.pop().is_some() {
            assert_eq!(
                writer.try_lock(table.key(1), Mode::X).is_ok(),
                readers.is_empty()
            );
        }
    });
}

#[test]
fn a_table_can_be_hot_for_readers_and_for_intentions_in_turn() {
    plain(|locks, table| {
        for _ in 0..2 {
            heat(locks, table, Mode::S);
            let [mut scanner, mut reader, mut writer] = several(locks);
            reader.lock(table.key(1), Mode::S).unwrap();
            scanner.lock(table, Mode::S).unwrap();
            assert_eq!(reader.try_lock(table.key(1), Mode::X), Err(Error::Busy));
            assert_eq!(writer.try_lock(table.key(2), Mode::X), Err(Error::Busy));
            drop((scanner, reader));
            heat(locks, table, Mode::IX);
            writer.lock(table.key(2), Mode::X).unwrap();
            assert_eq!(locks.begin().try_lock(table, Mode::S), Err(Error::Busy));
        }
    });
}

fn contend(locks: &LockManager, page: &Resource, row: u64) {
    let [mut holder, mut txn] = several(locks);
    holder.lock(page.key(row), Mode::X).unwrap();
    let write = waits(txn.lock_async(page.key(row), Mode::X));
    drop(holder);
    write.result().unwrap();
}

#[test]
fn kept_rows_are_let_go_in_turn_and_outlive_their_parents_harmlessly() {
    both(
        LockManager::builder().hasher(ConstantHash::default()),
        |locks, table| {
            for round in 0..200u64 {
                contend(locks, &table.child(round), round % 3);
                assert_eq!(locks.usage().slots, 0);
                let [mut one, mut two] = several(locks);
                one.lock(table.key(round + 1).key(round % 3), Mode::X)
                    .unwrap();
                two.try_lock(table.key(round).key(round % 3), Mode::X)
                    .unwrap();
                assert_eq!(
                    two.try_lock(table.key(round + 1).key(round % 3), Mode::S),
                    Err(Error::Busy)
                );
            }
        },
    );
}

/// A kept row outlives its page, and another page gets that slot. The row's anchor then stands for a
/// second resource, while a transaction still has a note of the first.
#[test]
fn a_kept_anchor_under_a_new_parent_is_not_taken_for_the_old_resource() {
    let locks = LockManager::builder().hasher(ConstantHash::default());
    let locks = locks.build().unwrap();
    let [first, second] = ["first", "second"].map(|name| locks.resource(name));
    locks.begin().lock(second.key(0), Mode::S).unwrap();
    for round in 0..50u64 {
        let page = first.child(round);
        let row = page.child(1);
        contend(&locks, &page, 1);
        let [mut txn, mut last] = several(&locks);
        txn.lock(&first, Mode::S).unwrap();
        txn.lock(row.key(0), Mode::S).unwrap();
        last.lock(&page, Mode::IS).unwrap();
        drop((row, page));
        // The page's slot is the next that this cache uses.
        last.unlock(first.key(round)).unwrap();
        last.lock(second.key(round).key(1), Mode::S).unwrap();
        let other = second.child(round).child(1);
        txn.lock(other.key(0), Mode::S).unwrap();
        drop(last);
        assert_eq!(txn.held(second.key(round).key(1)), Mode::IS);
        let writer = locks.begin().try_lock(other.key(0), Mode::X);
        assert_eq!(writer, Err(Error::Busy));
    }
}

/// The first waiter is blocked by the first part that the cells show, and the second by a later one.
#[test]
fn a_waiter_behind_a_blocked_one_still_sees_every_hot_reader() {
    plain(|locks, table| {
        let row = table.key(1);
        heat(locks, row, Mode::S.with_gap(Gap::S));
        let [mut key, mut gap, mut passer, mut first, mut second] = several(locks);
        key.lock(row, Mode::S).unwrap();
        passer.lock(row, Mode::S).unwrap();
        gap.lock(row, Mode::N.with_gap(Gap::S)).unwrap();
        let mut write = waits(first.lock_async(row, Mode::X));
        let mut insert = waits(second.lock_async(row, Mode::N.with_gap(Gap::X)));
        drop(passer);
        assert!(write.poll().is_pending() && insert.poll().is_pending());
        drop(gap);
        insert.result().unwrap();
        assert!(write.poll().is_pending());
        drop(key);
        write.result().unwrap();
    });
}
