//! Resources that are named by chained keys, with no handle.

use std::time::Duration;

use grainlock::{
    Error, Gap, LockManager, Lockable, MAX_DEPTH, MAX_KEY_LEN, Misuse, Mode, Request, Resource,
    Wait,
};

use crate::support::*;

const GAP_S: Mode = Mode::N.with_gap(Gap::S);

/// The handle of the keys 1 to `depth` below `table`.
fn by_handles(table: &Resource, depth: usize) -> Resource {
    (1..=depth).fold(table.clone(), |parent, key| parent.child(key))
}

#[test]
fn chained_keys_name_what_handles_do_at_any_depth() {
    plain(|locks, table| {
        macro_rules! deeper {
            ($name:expr;) => {};
            ($name:expr; $key:literal $($rest:literal)*) => {
                let name = $name.key($key);
                assert_eq!(name.path(), by_handles(table, $key).path());
                assert_same(locks, &name, &by_handles(table, $key));
                deeper!(name; $($rest)*);
            };
        }
        deeper!(table; 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18);
        assert_same(
            locks,
            &by_handles(table, 40).key(41).key(42),
            &by_handles(table, 42),
        );
    });
}

#[test]
fn chained_keys_may_be_of_any_kind() {
    plain(|locks, table| {
        // Together they are too long for the room on the stack.
        let long = "k".repeat(200);
        let chained = table
            .key((1, &long))
            .key(u128::MAX)
            .key("")
            .key((&long, -2));
        let handle = table
            .child((1, &long))
            .child(u128::MAX)
            .child("")
            .child((&long, -2));
        assert_same(locks, &chained, &handle);
    });
}

#[test]
fn a_chain_is_neither_a_tuple_nor_its_reverse() {
    plain(|locks, table| {
        let [mut holder, mut other] = several(locks);
        holder.lock(table.key(1).key(2), Mode::X).unwrap();
        let different: [&dyn Lockable; 4] = [
            &table.key((1, 2)),
            &table.key(2).key(1),
            &table.key(1).key(1),
            &table.key(3).key(1).key(2),
        ];
        assert_eq!(
            different.map(|name| other.try_lock(name, Mode::X)),
            [const { Ok(()) }; 4]
        );
    });
}

#[test]
fn chained_keys_weaken_and_release_what_handles_took() {
    plain(|locks, table| {
        let [mut txn, mut other] = several(locks);
        let page = table.child(1).child(2);
        let chained = table.key(1).key(2);
        txn.lock(page.key(3), Mode::X).unwrap();
        txn.lock_with(page.key(4), Request::new(Mode::X).short())
            .unwrap();
        assert_eq!(misuse(txn.unlock(chained)), Misuse::WouldStrand);
        txn.downgrade(chained.key(3), Mode::S).unwrap();
        txn.unlock_short(chained.key(4)).unwrap();
        assert_eq!(
            [3, 4].map(|row| txn.held(page.key(row))),
            [Mode::S, Mode::N]
        );
        assert_eq!(other.try_lock(page.key(3), Mode::S), Ok(()));
        assert_eq!(other.try_lock(page.key(4), Mode::X), Ok(()));
        assert_eq!(locks.published(chained), locks.published(&page));
    });
}

#[test]
fn chained_keys_escalate_and_deescalate() {
    plain(|locks, table| {
        let [mut txn, mut other] = several(locks);
        let page = table.child(1).child(2);
        let chained = table.key(1).key(2);
        txn.lock(page.key(3), Mode::X).unwrap();
        txn.escalate(chained).unwrap();
        assert_eq!(
            txn.effective(chained.key(4).key(5)),
            Mode::X.with_gap(Gap::X)
        );
        assert_eq!(other.try_lock(page.key(4), Mode::S), Err(Error::Busy));
        txn.deescalate(chained).unwrap();
        other.try_lock(page.key(4), Mode::S).unwrap();
        assert_eq!(other.try_lock(page.key(3), Mode::S), Err(Error::Busy));
        assert_eq!(txn.escalate_with(chained, Wait::Never), Err(Error::Busy));
        let escalation = waits(txn.escalate_async(chained, Wait::Default));
        drop(other);
        assert_eq!(escalation.result(), Ok(()));
        assert_eq!(txn.held(&page), Mode::X);
    });
}

#[test]
fn a_chained_request_waits_at_each_level() {
    plain(|locks, table| {
        for depth in 1..=3 {
            let [mut holder, mut txn] = several(locks);
            let blocked = by_handles(table, depth);
            holder.lock(&blocked, Mode::S).unwrap();
            let request = waits(txn.lock_async(table.key(1).key(2).key(3), Mode::X));
            assert_eq!(locks.snapshot().waiters[0].resource, blocked.path());
            drop(holder);
            assert_eq!(request.result(), Ok(()));
            assert_eq!(txn.held(by_handles(table, 3)), Mode::X);
            assert_eq!(txn.lock_count(), 5);
        }
    });
}

#[test]
fn a_batch_mixes_the_ways_of_naming() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        let page = table.child((1, "a"));
        let batch: [(&(dyn Lockable + Sync), Mode); 5] = [
            (&table.key(2).key((7, 7)).key(9), Mode::X),
            (&table.key((1, "a")).key(5), Mode::S),
            (&page.key(5), Mode::X),
            (&page.child(6), Mode::S),
            (&table.key(2).key(u128::MAX), Mode::S),
        ];
        holder.lock(page.key(6), Mode::X).unwrap();
        assert_eq!(txn.lock_all(batch, Wait::Never), Err(Error::Busy));
        assert_eq!(txn.lock_count(), 0);
        let start = txn.savepoint();
        assert_eq!(txn.lock_available(batch, 5), Ok(vec![0, 1, 2, 4]));
        txn.rollback(&start).unwrap();
        let request = waits(txn.lock_all_async(batch, Wait::Default));
        drop(holder);
        assert_eq!(request.result(), Ok(()));
        let mut held = holdings(locks, 2);
        held.retain(|lock| !lock.starts_with('I'));
        held.sort();
        let expected = [
            "S db/t/(1, a)/6",
            &format!("S db/t/2/{}", u128::MAX),
            "X db/t/(1, a)/5",
            "X db/t/2/(7, 7)/9",
        ];
        assert_eq!(held, expected);
    });
}

#[test]
fn splits_and_merges_take_chained_keys() {
    plain(|locks, table| {
        let [mut reader, mut writer] = several(locks);
        let page = table.child(1);
        let key = |key: (u8, u8)| table.key(1).key(key);
        reader.lock(page.key((5, 0)), GAP_S).unwrap();
        locks.split(key((5, 0)), page.key((4, 0))).unwrap();
        assert_eq!(reader.held(key((4, 0))), Mode::S.with_gap(Gap::S));
        locks.merge(key((3, 0)), key((5, 0))).unwrap();
        assert_eq!(reader.held(page.key((3, 0))), GAP_S);
        assert_eq!(
            writer.try_lock(key((3, 0)), Mode::N.with_gap(Gap::X)),
            Err(Error::Busy)
        );
        let results = [
            locks.split(key((5, 0)), page.key((5, 0))),
            locks.split(key((5, 0)), table.key(2).key((6, 0))),
            locks.merge(key((5, 0)), key((5, 0)).key(1)),
        ];
        assert_eq!(results.map(misuse), [Misuse::NotSiblings; 3]);
    });
}

#[test]
fn errors_print_chains_as_paths_and_tuples_as_tuples() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        let name = table.key((3, "bolt")).key(((1,), "a,b", i128::MIN));
        let text = format!("db/t/(3, bolt)/((1,), a\\x2cb, {})", i128::MIN);
        assert_eq!(format!("{name:?}"), text);
        holder.lock(name, Mode::X).unwrap();
        let briefly = Request::new(Mode::S).wait(Wait::For(Duration::from_millis(1)));
        let error = txn.lock_with(name, briefly).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("timed out waiting for {text}, held by T1")
        );
        assert_eq!(txn.unlock(name).unwrap_err().resource(), Some(&name.path()));
        assert!(holdings(locks, 1).contains(&format!("X {text}")));
    });
}

#[test]
fn a_chain_that_is_too_long_too_deep_or_foreign_changes_nothing() {
    plain(|locks, table| {
        let mut txn = locks.begin();
        let longer = vec![1; MAX_KEY_LEN + 1];
        let unfit = table.child(&longer);
        let deep = by_handles(table, MAX_DEPTH - 4);
        let foreign = LockManager::new().resource("db");
        let cases: [(&dyn Lockable, Misuse); 6] = [
            (&table.key(&longer).key(1), Misuse::KeyTooLong),
            (&table.key(1).key(&longer), Misuse::KeyTooLong),
            (&table.key(1).key((&longer, 1)).key(1), Misuse::KeyTooLong),
            (&unfit.key(1).key(1), Misuse::KeyTooLong),
            (&deep.key(1).key(2).key(3), Misuse::TooDeep),
            (&foreign.key("t").key(1), Misuse::ForeignResource),
        ];
        for (name, cause) in cases {
            let batch = [(table as &dyn Lockable, Mode::S), (name, Mode::X)];
            let results = [
                txn.lock(name, Mode::X),
                txn.lock_all(batch, Wait::Never),
                txn.lock_available(batch, 2).map(drop),
                txn.unlock(name),
                txn.unlock_short(name),
                txn.escalate(name),
                txn.deescalate(name),
                locks.split(name, table.key(1)),
                locks.merge(table.key(1), name),
            ];
            assert_eq!(results.map(misuse), [cause; 9]);
            assert_eq!((txn.held(name), txn.lock_count()), (Mode::N, 0));
        }
        txn.lock(deep.key(1).key(2), Mode::X).unwrap();
        assert_eq!(txn.lock_count(), MAX_DEPTH);
    });
}
