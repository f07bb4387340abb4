//! Which names mean one resource, and the limits on names.

use grainlock::{Error, Granularity, LockManager, MAX_DEPTH, MAX_KEY_LEN, Misuse, Mode, Wait};

use crate::support::*;

#[test]
fn a_key_is_the_same_whatever_its_type() {
    plain(|locks, table| {
        let [mut holder, mut other] = several(locks);
        holder.lock(table.key(7u8), Mode::X).unwrap();
        holder.lock(table.key(-1i8), Mode::X).unwrap();
        holder.lock(table.key("ab"), Mode::X).unwrap();
        let same = [
            table.child(7u64),
            table.child(7i32),
            table.child(7usize),
            table.child(-1i64),
            table.child(b"ab"),
            table.child(String::from("ab")),
            table.child(vec![b'a', b'b']),
        ];
        for name in same {
            assert_eq!(other.try_lock(&name, Mode::S), Err(Error::Busy), "{name}");
        }
        let different = [
            table.child("7"),
            table.child(7u64.to_le_bytes()),
            table.child(u64::MAX),
            table.child(255u8),
            table.child("ab\0"),
            table.child(""),
            locks.resource("db").child("u").child(7),
            locks.resource(7),
        ];
        for name in different {
            assert_eq!(other.try_lock(&name, Mode::X), Ok(()), "{name}");
        }
    });
}

#[test]
fn keys_that_all_collide_stay_distinct() {
    both(
        LockManager::builder().hasher(ConstantHash::default()),
        |locks, table| {
            // Every length around the limits of inline storage, differing only in the last byte.
            let key = |length, last| [vec![0; length], vec![last]].concat();
            let [mut zeros, mut ones] = several(locks);
            for length in 0..150 {
                zeros.try_lock(table.key(key(length, 0)), Mode::X).unwrap();
                ones.try_lock(table.key(key(length, 1)), Mode::X).unwrap();
                ones.try_lock(table.key(length), Mode::X).unwrap();
            }
            for length in 0..150 {
                assert_eq!(
                    ones.try_lock(table.key(key(length, 0)), Mode::S),
                    Err(Error::Busy)
                );
                assert_eq!(zeros.try_lock(table.key(length), Mode::S), Err(Error::Busy));
            }
        },
    );
}

#[test]
fn a_lock_outlives_every_handle_and_the_manager() {
    for granularity in GRANULARITIES {
        let locks = LockManager::builder()
            .granularity(granularity)
            .build()
            .unwrap();
        let [mut holder, mut other] = several(&locks);
        holder
            .lock(locks.resource("db").child("t").key(1), Mode::X)
            .unwrap();
        let row = locks.resource("db").child("t").child(1);
        drop(locks);
        assert_eq!(other.try_lock(&row, Mode::S), Err(Error::Busy));
        drop(holder);
        assert_eq!(other.try_lock(&row, Mode::S), Ok(()));
    }
}

#[test]
fn the_longest_key_works_and_a_longer_one_changes_nothing() {
    plain(|locks, table| {
        let [mut txn, mut other] = several(locks);
        let longest = vec![1; MAX_KEY_LEN];
        let longer = vec![1; MAX_KEY_LEN + 1];
        assert_eq!(
            misuse(txn.lock(table.key(&longer), Mode::X)),
            Misuse::KeyTooLong
        );
        assert_eq!(
            misuse(txn.lock(table.child(&longer).key(1), Mode::X)),
            Misuse::KeyTooLong
        );
        let batch = [
            (table.key(&longest), Mode::X),
            (table.key(&longer), Mode::X),
        ];
        assert_eq!(
            misuse(txn.lock_all(batch, Wait::Default)),
            Misuse::KeyTooLong
        );
        assert_eq!(misuse(txn.lock_available(batch, 2)), Misuse::KeyTooLong);
        assert_eq!(txn.lock_count(), 0);

        txn.lock(table.key(&longest), Mode::X).unwrap();
        let error = txn
            .lock(table.key(&longer), Mode::X)
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("131072 bytes") && error.len() < 2000,
            "{error}"
        );
        assert_eq!(txn.lock_count(), 3);
        assert_eq!(
            other.try_lock(table.key(&longest), Mode::S),
            Err(Error::Busy)
        );
    });
}

#[test]
fn the_deepest_path_works_and_a_deeper_one_changes_nothing() {
    let locks = LockManager::new();
    let deepest = (1..MAX_DEPTH).fold(locks.resource(0), |parent, key| parent.child(key));
    let mut txn = locks.begin();
    assert_eq!(misuse(txn.lock(deepest.key(0), Mode::X)), Misuse::TooDeep);
    assert_eq!(txn.lock_count(), 0);
    txn.lock(&deepest, Mode::X).unwrap();
    assert_eq!(misuse(txn.lock(deepest.key(0), Mode::X)), Misuse::TooDeep);
    assert_eq!(txn.lock_count(), MAX_DEPTH);
    // Dropping a chain of handles must not recurse.
    let far = (0..20_000).fold(deepest, |parent, key| parent.child(key));
    assert_eq!(misuse(txn.lock(far, Mode::S)), Misuse::TooDeep);
}

#[test]
fn another_managers_resource_is_refused_everywhere() {
    plain(|locks, table| {
        let foreign = LockManager::new().resource("db").child("t");
        let mut txn = locks.begin();
        txn.lock(table.key(1), Mode::X).unwrap();
        let results = [
            txn.lock(foreign.key(2), Mode::X),
            txn.try_lock(&foreign, Mode::X),
            txn.lock_all(
                [(table.key(2), Mode::X), (foreign.key(3), Mode::X)],
                Wait::Never,
            ),
            txn.unlock(foreign.key(1)),
            txn.unlock_short(foreign.key(1)),
            txn.escalate(&foreign),
            txn.deescalate(&foreign),
            locks.split(foreign.key(1), foreign.key(2)),
            locks.merge(table.key(1), foreign.key(2)),
            locks.set_granularity(&foreign, Granularity::Dynamic),
        ];
        assert_eq!(results.map(misuse), [Misuse::ForeignResource; 10]);
        assert_eq!((txn.held(foreign.key(1)), txn.lock_count()), (Mode::N, 3));
    });
}

#[test]
fn splits_and_merges_need_two_siblings() {
    plain(|locks, table| {
        assert_eq!(
            misuse(locks.split(table.key(1), table.key(1))),
            Misuse::NotSiblings
        );
        assert_eq!(
            misuse(locks.merge(table, table.key(1))),
            Misuse::NotSiblings
        );
    });
}
