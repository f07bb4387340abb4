//! Which names mean one resource, and the limits on names.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use grainlock::{
    AsKey, Error, Granularity, Key, KeyParts, LockManager, MAX_DEPTH, MAX_KEY_LEN, Misuse, Mode,
    Segment, Wait,
};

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

#[test]
fn a_tuple_is_as_long_as_documented() {
    plain(|locks, table| {
        let text = vec![1; MAX_KEY_LEN - (8 + 16 + 24 + 16 + 8) + 1];
        let mut txn = locks.begin();
        assert_eq!(
            misuse(txn.lock(table.key((1, u64::MAX, u128::MAX, (&text,))), Mode::X)),
            Misuse::KeyTooLong
        );
        let longest = (1, u64::MAX, u128::MAX, (&text[1..],));
        assert_same(locks, &table.key(longest), &table.child(longest));
    });
}

#[test]
fn a_long_key_is_cut_short_in_print() {
    plain(|_, table| {
        let print = |key: &dyn AsKey| table.child(key).path().segments()[2].to_string();
        let text = "a".repeat(250);
        assert_eq!(
            print(&text.repeat(2)),
            format!("{text}aaaaaa... (500 bytes)")
        );
        assert_eq!(print(&(&text, "bcdefg")), format!("({text}, bcdefg)"));
        assert_eq!(
            print(&(&text, (1, "bcdefgh", 2), 3)),
            format!("({text}, (1, bcdef... (7 bytes), ... (3 parts)), ... (3 parts))")
        );
        let sevens = Segment::Tuple(vec![Segment::Int(7); 10_000].into());
        assert_eq!(
            print(&sevens),
            format!("({}... (10000 parts))", "7, ".repeat(256))
        );
    });
}

#[test]
fn a_tuple_that_doubles_at_each_level_is_refused_once_it_is_too_long() {
    struct Tree<'a>(usize, &'a AtomicUsize);
    impl KeyParts for Tree<'_> {
        fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
            self.1.fetch_add(1, Relaxed);
            if self.0 > 0 {
                (0..2).for_each(|_| part(Key::tuple(&Tree(self.0 - 1, self.1))));
            }
        }
    }
    plain(|locks, table| {
        let calls = AtomicUsize::new(0);
        let refusal = (locks.begin()).lock(table.key(Key::tuple(&Tree(18, &calls))), Mode::X);
        assert_eq!(misuse(refusal), Misuse::KeyTooLong);
        assert!(calls.load(Relaxed) <= MAX_KEY_LEN / 8, "{calls:?}");
    });
}

#[test]
fn tuples_nest_32_deep_and_a_deeper_key_changes_nothing() {
    struct Nest(usize);
    impl KeyParts for Nest {
        fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
            match self.0 {
                1 => part(7.as_key()),
                levels => part(Key::tuple(&Nest(levels - 1))),
            }
        }
    }
    struct Endless;
    impl KeyParts for Endless {
        fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
            (0..2).for_each(|_| part(Key::tuple(self)));
        }
    }
    plain(|locks, table| {
        let mut txn = locks.begin();
        for key in [
            Key::tuple(&Nest(33)),
            Key::tuple(&Nest(8_000)),
            Key::tuple(&Endless),
        ] {
            let results = [
                txn.lock(table.key(key), Mode::X),
                txn.lock(table.key(key).key(1), Mode::X),
                txn.lock(table.child(key), Mode::X),
                txn.lock_all([(table.key(key), Mode::X)], Wait::Never),
            ];
            let error = results[0].as_ref().unwrap_err().to_string();
            assert!(
                error.contains("nests over 32") && error.len() < 2000,
                "{error}"
            );
            assert_eq!(results.map(misuse), [Misuse::KeyTooLong; 4]);
        }
        assert_eq!(txn.lock_count(), 0);

        let deepest = Key::tuple(&Nest(32));
        assert_same(locks, &table.key(deepest), &table.child(deepest));
        let printed = format!("/{}7{}", "(".repeat(32), ",)".repeat(32));
        assert!(table.child(deepest).path().to_string().ends_with(&printed));
    });
}

struct Stock {
    warehouse: u32,
    item: String,
}

impl KeyParts for Stock {
    fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
        part(self.warehouse.as_key());
        part(self.item.as_key());
    }
}

impl AsKey for Stock {
    fn as_key(&self) -> Key<'_> {
        Key::tuple(self)
    }
}

/// Shows `test` some keys, in groups that are each one key.
fn with_groups(test: impl Fn(&[&[&dyn AsKey]])) {
    let stock = Stock {
        warehouse: 3,
        item: "bolt".into(),
    };
    test(&[
        &[&1u8, &1i64, &1u128, &1i128],
        &[&-1i8, &-1i128],
        &[&u64::MAX, &u128::from(u64::MAX), &i128::from(u64::MAX)],
        &[&i64::MIN, &i128::from(i64::MIN)],
        &[&(i128::from(i64::MIN) - 1)],
        &[&(1u128 << 64), &(1i128 << 64)],
        &[&((1u128 << 64) + 1)],
        &[&i128::MAX, &(u128::MAX >> 1)],
        &[&i128::MIN],
        &[&(1u128 << 127)],
        &[&u128::MAX],
        &[&u128::MAX.to_be_bytes()],
        &[&"abc", &Arc::<str>::from("abc")],
        &[&("abc",)],
        &[&("ab", "c"), &(b"ab", Arc::<str>::from("c"))],
        &[&("a", "bc")],
        &[&("abc", "")],
        &[&("", "abc")],
        &[&(1u8,), &(1i128,)],
        &[&((1,),)],
        // The bytes that stand for `(1,)` in the table.
        &[&[1u8, 3, 0, 0, 0, 0, 0, 0, 0, 1, 0]],
        &[&(-1i8,), &(-1i128,)],
        &[&(u64::MAX,)],
        &[&(u128::MAX,)],
        &[&(1, 2, 3), &(1u128, 2u8, 3i64)],
        &[&((1, 2), 3)],
        &[&(1, (2, 3)), &(1u8, &(2u64, 3i128))],
        &[&(3, 2, 1)],
        &[&(3, "bolt"), &stock],
        &[&((3, "bolt"), 1), &(&stock, 1)],
        &[&(1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12)],
    ]);
}

#[test]
fn two_keys_are_one_resource_only_if_they_are_equal() {
    let colliding = LockManager::builder().hasher(ConstantHash::default());
    for builder in [LockManager::builder(), colliding] {
        both(builder, |locks, table| {
            with_groups(|groups| {
                let keys = || {
                    (groups.iter().enumerate())
                        .flat_map(|(group, keys)| keys.iter().map(move |key| (group, key.as_key())))
                };
                for (group, key) in keys() {
                    let [mut holder, mut other] = several(locks);
                    holder.lock(table.key(key), Mode::X).unwrap();
                    for (other_group, other_key) in keys() {
                        let same = group == other_group;
                        let seen = [
                            key == other_key,
                            table.child(key) == table.child(other_key),
                            table.key(key).path() == table.key(other_key).path(),
                            holder.held(table.key(other_key)) == Mode::X,
                            other.try_lock(table.key(other_key), Mode::S).is_err(),
                            other
                                .try_lock(table.key(other_key).key(0), Mode::S)
                                .is_err(),
                        ];
                        assert_eq!(seen, [same; 6], "{key:?} and {other_key:?}");
                    }
                }
            });
        });
    }
}

#[test]
fn a_segment_locks_what_it_names() {
    plain(|locks, table| {
        with_groups(|groups| {
            for key in groups.iter().map(|keys| keys[0].as_key()) {
                let mut txn = locks.begin();
                txn.lock(table.key(key), Mode::X).unwrap();
                let shown = locks.snapshot().locks;
                let lock = shown.iter().find(|lock| lock.mode == Mode::X).unwrap();
                drop(txn);
                let segment = &lock.resource.segments()[2];
                assert_same(locks, &table.key(segment), &table.child(key));
            }
        });
    });
}

#[test]
#[allow(
    clippy::mutable_key_type,
    reason = "a handle's hash depends only on its keys"
)]
fn handles_are_equal_and_hash_alike_by_path_and_manager() {
    plain(|locks, table| {
        with_groups(|groups| {
            let twin = locks.resource("db").child("t");
            let keys = || groups.iter().copied().flatten().map(|key| key.as_key());
            let mut set = keys().map(|key| table.child(key)).collect::<HashSet<_>>();
            assert_eq!(set.len(), groups.len());
            // Being used as a parent changes neither.
            (set.iter()).for_each(|handle| locks.begin().lock(handle.key(0), Mode::X).unwrap());
            assert!(keys().all(|key| set.contains(&twin.child(key))));
            let others = [
                table.clone(),
                table.child(1).child(1),
                locks.resource(1),
                locks.resource("db").child("u").child(1),
                LockManager::new().resource("db").child("t").child(1),
            ];
            assert!(others.iter().all(|other| *other != table.child(1)));
            assert!(others.into_iter().all(|other| set.insert(other)));
        });
    });
}

/// The index hashes each entry's own key once, however deep it is and whatever hash the table has.
#[test]
fn a_deep_path_that_another_holds_is_found_again_under_a_custom_hash() {
    let locks = LockManager::builder().hasher(std::hash::RandomState::new());
    let locks = locks.build().unwrap();
    let leaf = (2..grainlock::MAX_DEPTH).fold(locks.resource("root"), |it, key| it.child(key));
    let [mut first, mut second] = several(&locks);
    first.lock(leaf.key(0), Mode::S).unwrap();
    for _ in 0..20 {
        let start = second.savepoint();
        second.lock(leaf.key(0), Mode::S).unwrap();
        second.lock(leaf.key(1), Mode::X).unwrap();
        assert_eq!(second.held(&leaf), Mode::IX);
        assert_eq!(second.lock_count(), grainlock::MAX_DEPTH + 1);
        second.rollback(&start).unwrap();
        assert_eq!(second.lock_count(), 0);
    }
}
