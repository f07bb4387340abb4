//! Keys, gaps, separators and prefixes, one event at a time. The lab has the random histories.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use grainlock::range::{
    Access, Attempt, Between, Blocked, GapOwner, Grain, Index, Label, Method, Separator, Target,
};
use grainlock::{
    DeadlockPolicy, Error, Escalation, Gap, Granularity, LockManager, MAX_KEY_LEN, Mode,
    Transaction, TransactionOptions, Wait,
};

struct Rig {
    locks: LockManager,
    index: Index,
}

/// Both granularities with both owners of gaps.
fn rigs() -> impl Iterator<Item = Rig> {
    [Granularity::Fine, Granularity::Dynamic]
        .into_iter()
        .flat_map(|granularity| {
            [GapOwner::Prior, GapOwner::Next].map(|owner| {
                let locks = LockManager::builder()
                    .granularity(granularity)
                    .build()
                    .unwrap();
                Rig {
                    index: Index::new(&locks, locks.resource("index"), owner).unwrap(),
                    locks,
                }
            })
        })
}

impl Rig {
    fn grant(&self, txn: &mut Transaction, access: Access<'_>) -> Grain {
        match self.index.try_lock(txn, access).unwrap() {
            Attempt::Granted(grain) => grain,
            blocked => panic!("{access:?}: {blocked:?}"),
        }
    }

    fn holder(&self, access: Access<'_>) -> Transaction {
        let mut txn = self.locks.begin();
        self.grant(&mut txn, access);
        txn
    }

    fn blocked(&self, txn: &mut Transaction, access: Access<'_>) -> Option<Blocked> {
        let before = txn.lock_count();
        let Attempt::Blocked(blocked) = self.index.try_lock(txn, access).unwrap() else {
            return None;
        };
        assert_eq!(txn.lock_count(), before);
        Some(blocked)
    }

    fn refuses(&self, access: Access<'_>) -> bool {
        self.blocked(&mut self.locks.begin(), access).is_some()
    }

    /// The grain that a newcomer gets.
    fn grain(&self, access: Access<'_>) -> Grain {
        self.grant(&mut self.locks.begin(), access)
    }
}

/// An empty string is an end of the index.
fn gap<'a>(before: &'a str, after: &'a str) -> Between<'a> {
    let [before, after] =
        [before, after].map(|key| Some(key.as_bytes()).filter(|key| !key.is_empty()));
    Between { before, after }
}

fn range<'a>(label: &'a Label, level: u8, key: &'a str, next: &'a str) -> Separator<'a> {
    Separator::new(label, level, key.as_bytes(), gap(key, next).after)
}

fn read(key: &str) -> Access<'_> {
    Access::read(Target::Key(key.as_bytes()))
}

fn write(key: &str) -> Access<'_> {
    Access::write(Target::Key(key.as_bytes()))
}

fn read_gap<'a>(before: &'a str, after: &'a str) -> Access<'a> {
    Access::read(Target::Gap(gap(before, after)))
}

fn write_gap<'a>(before: &'a str, after: &'a str) -> Access<'a> {
    Access::write(Target::Gap(gap(before, after)))
}

const LEAF: Grain = Grain::Separator(1);
const FIRST: Grain = Grain::Prefix(1);

#[test]
fn the_modes_give_all_of_figure_2() {
    let modes = ["S/S", "X/X", "S", "N/S", "X", "N/X", "S/X", "X/S"]
        .map(|mode| mode.parse::<Mode>().unwrap());
    let figure = [
        "Y.YY....", "........", "Y.YY.YY.", "Y.YYY..Y", "...Y.Y..", "..Y.Y...", "..Y.....",
        "...Y....",
    ];
    for Rig { locks, .. } in rigs().step_by(2) {
        let table = locks.resource("table");
        for (held, row) in modes.into_iter().zip(figure) {
            let mut holder = locks.begin();
            holder.lock(table.key(1), held).unwrap();
            let granted = modes.map(|mode| {
                if locks.begin().try_lock(table.key(1), mode).is_ok() {
                    'Y'
                } else {
                    '.'
                }
            });
            assert_eq!(String::from_iter(granted), row, "{held}");
        }
    }
    assert_eq!(modes[3], Mode::N.with_gap(Gap::S));
}

#[test]
fn a_ghost_inherits_its_gap_and_neighbours_stay_free() {
    for rig in rigs() {
        for (before, after) in [("b", "y"), ("", "y"), ("b", ""), ("", "")] {
            let reader = rig.holder(Access::read(Target::Absent(b"m", gap(before, after))));
            rig.index.insert_key(b"m", gap(before, after)).unwrap();
            assert!(
                [write("m"), write_gap(before, "m"), write_gap("m", after)]
                    .into_iter()
                    .all(|a| rig.refuses(a))
            );
            assert!(!rig.refuses(write("b")) && !rig.refuses(write("y")));
            drop(reader);
            assert!(!rig.refuses(write("m")));
        }
    }
}

#[test]
fn a_ghost_goes_only_when_nobody_needs_it() {
    for rig in rigs() {
        let label = Label::on();
        let path = [range(&label, 1, "b", "y")];
        let erase = || rig.index.erase_key(b"m", gap("b", "y"), &path);
        for access in [read("m"), write("m"), write("m").grain(LEAF)] {
            let _holder = rig.holder(access.under(&path));
            assert_eq!(erase(), Err(Error::Busy));
        }
        let mut whole = rig.locks.begin();
        whole.lock(rig.index.resource(), Mode::X).unwrap();
        assert_eq!(erase(), Err(Error::Busy));
        drop(whole);

        let holders = [
            rig.holder(read_gap("b", "m")),
            rig.holder(write_gap("m", "y")),
        ];
        assert_eq!(erase(), Err(Error::Busy));
        drop(holders);
        for half in [read_gap("b", "m"), read_gap("m", "y")] {
            let _holder = rig.holder(half);
            assert_eq!(erase(), Ok(()));
            assert!(rig.refuses(write_gap("b", "y")));
        }
    }
}

#[test]
fn a_lock_on_a_key_that_has_gone_does_not_stop_its_return() {
    for rig in rigs() {
        let holder = rig.holder(write("m"));
        let mut late = rig.locks.begin();
        let blocked = rig.blocked(&mut late, write("m")).unwrap();
        drop(holder);
        rig.index.erase_key(b"m", gap("b", "y"), &[]).unwrap();
        blocked.wait(&mut late, Wait::Never).unwrap();

        let _reader = rig.holder(read_gap("b", "y"));
        rig.index.insert_key(b"m", gap("b", "y")).unwrap();
        assert!(rig.blocked(&mut late, write("m")).is_some());
    }
}

#[test]
fn a_waiter_is_sent_to_look_again_by_a_split() {
    for rig in rigs() {
        let _holder = rig.holder(write_gap("b", "y"));
        let mut waiter = rig.locks.begin();
        let blocked = rig.blocked(&mut waiter, read_gap("b", "y")).unwrap();
        let mut waiting = pin!(blocked.wait_async(&mut waiter, Wait::Forever));
        let mut context = Context::from_waker(Waker::noop());
        assert!(waiting.as_mut().poll(&mut context).is_pending());
        rig.index.insert_key(b"m", gap("b", "y")).unwrap();
        assert_eq!(waiting.poll(&mut context), Poll::Ready(Ok(())));
    }
}

#[test]
fn ranges_merge_and_move_only_without_conflict_and_keep_their_locks() {
    for rig in rigs() {
        let label = Label::on();
        let left = range(&label, 1, "b", "m");
        let right = range(&label, 1, "m", "y");
        let _scan = rig.holder(read("m").under(&[right]).grain(LEAF));
        let writer = rig.holder(write("c").under(&[left]));
        assert_eq!(rig.index.merge_ranges(left, right), Err(Error::Busy));
        assert_eq!(
            rig.index.move_separator(left, right, b"p"),
            Err(Error::Busy)
        );
        assert!(rig.refuses(write("n").under(&[right])) && !rig.refuses(write("d").under(&[left])));
        drop(writer);

        rig.index.move_separator(left, right, b"p").unwrap();
        let left = range(&label, 1, "b", "p");
        let right = range(&label, 1, "p", "y");
        assert!(rig.refuses(write("n").under(&[left])) && rig.refuses(write("q").under(&[right])));
        rig.index.merge_ranges(left, right).unwrap();
        assert!(rig.refuses(write("q").under(&[range(&label, 1, "b", "y")])));
    }
}

#[test]
fn an_immediate_label_gives_intention_locks_exactly_where_they_belong() {
    for rig in rigs() {
        let off = Label::default();
        let node = |label| {
            [
                range(label, 1, "", "g"),
                range(label, 1, "g", "p"),
                range(label, 1, "p", ""),
            ]
        };
        let _holders = [rig.holder(write("c")), rig.holder(read_gap("k", "p"))];
        let on = rig.index.label(&node(&off), Method::Immediate).unwrap();
        let refused = |access: fn(&str) -> Access<'_>| {
            [(0, "a"), (1, "g"), (2, "p")]
                .map(|(at, key)| rig.refuses(access(key).under(&node(&on)[at..=at]).grain(LEAF)))
        };
        assert_eq!(
            (refused(read), refused(write)),
            ([true, false, false], [true, true, false])
        );
    }
}

#[test]
fn delayed_changes_wait_for_the_running_transactions_and_block_nobody() {
    for rig in rigs() {
        let old = rig.holder(write("c"));
        let label = rig
            .index
            .label(&[range(&Label::default(), 1, "b", "y")], Method::Delayed)
            .unwrap();
        let path = [range(&label, 1, "b", "y")];
        let young = rig.holder(write("e").under(&path));
        let whole = read("d").under(&path).grain(LEAF);
        assert_eq!(
            (rig.grain(whole), label.agrees_with(&Label::on())),
            (Grain::Key, false)
        );
        drop(old);
        assert!(label.agrees_with(&Label::on()) && rig.refuses(whole));
        drop(young);

        let scan = rig.holder(whole);
        assert_eq!(
            rig.index.unlabel(&path, Method::Immediate).unwrap_err(),
            Error::Busy
        );
        let closing = rig.index.unlabel(&path, Method::Delayed).unwrap();
        assert!(
            !closing.is_off() && rig.refuses(write("e").under(&[range(&closing, 1, "b", "y")]))
        );
        drop(scan);
        assert!(
            closing.is_off()
                && rig
                    .index
                    .unlabel(&path, Method::Immediate)
                    .unwrap()
                    .is_off()
        );
    }
}

#[test]
fn no_rollback_drops_an_earlier_access_after_a_change_of_grain() {
    for rig in rigs() {
        let label = Label::on();
        let path = [range(&label, 2, "", ""), range(&label, 1, "b", "y")];
        let top = Grain::Separator(2);
        let mut txn = rig.holder(read("c").under(&path));
        let savepoint = txn.savepoint();
        assert!(matches!(
            rig.index
                .escalate(&mut txn, write("c").under(&path).grain(top)),
            Ok(Attempt::Granted(_))
        ));
        assert_eq!(txn.lock_count(), 2);
        txn.rollback(&savepoint).unwrap();
        assert!(rig.refuses(write("c").under(&path)) && !rig.refuses(read("c").under(&path)));

        let mut finer = rig.index.deescalate(&mut txn, top, b"").unwrap();
        finer.keep(read("c").under(&path)).unwrap();
        finer.finish().unwrap();
        txn.rollback(&savepoint).unwrap();
        assert!(rig.refuses(write("c").under(&path)) && !rig.refuses(write("d").under(&path)));
    }
}

#[test]
fn deescalating_a_value_with_its_gap_keeps_a_written_key_exclusive() {
    for mut rig in rigs() {
        rig.index.add_prefix(1, Method::Immediate).unwrap();
        let mut txn = rig.holder(write("m1").grain(FIRST));
        rig.grant(&mut txn, read_gap("a", "m1"));
        rig.grant(&mut txn, read_gap("m1", "z"));
        let mut finer = rig.index.deescalate(&mut txn, FIRST, b"m").unwrap();
        finer.keep(write("m1")).unwrap();
        finer.finish().unwrap();
        assert!(rig.refuses(read("m1")) && !rig.refuses(write("m2")));
    }
}

#[test]
fn escalating_an_absent_key_keeps_a_gap_that_leaves_its_value() {
    for mut rig in rigs() {
        rig.index.add_prefix(1, Method::Immediate).unwrap();
        for (absent, around, phantom) in
            [("a7", gap("a5", "c1"), "c0"), ("g0", gap("e5", "g1"), "e7")]
        {
            let mut txn = rig.holder(Access::read(Target::Gap(around)));
            let access = Access::read(Target::Absent(absent.as_bytes(), around)).grain(FIRST);
            assert!(matches!(
                rig.index.escalate(&mut txn, access),
                Ok(Attempt::Granted(FIRST))
            ));
            rig.index.insert_key(phantom.as_bytes(), around).unwrap();
            assert!(rig.refuses(write(phantom)));
        }

        let inside = Access::read(Target::Absent(b"m3", gap("m1", "m5")));
        let mut txn = rig.holder(inside);
        assert!(matches!(
            rig.index.escalate(&mut txn, inside.grain(FIRST)),
            Ok(Attempt::Granted(FIRST))
        ));
        assert_eq!(txn.lock_count(), 2);
    }
}

#[test]
fn deescalating_a_value_keeps_the_intention_locks_that_a_label_gave() {
    for mut rig in rigs() {
        rig.index.add_prefix(1, Method::Immediate).unwrap();
        let mut txn = rig.holder(write("m1").grain(FIRST));
        rig.grant(&mut txn, read_gap("a", "m1").grain(FIRST));
        rig.grant(&mut txn, read_gap("m9", "n").grain(FIRST));
        let off = Label::default();
        let node = [range(&off, 1, "m3", "m5"), range(&off, 1, "m5", "z")];
        let label = rig.index.label(&node, Method::Immediate).unwrap();
        let path = [range(&label, 1, "m5", "z")];
        rig.grant(&mut txn, write("p").under(&path));

        let mut finer = rig.index.deescalate(&mut txn, FIRST, b"m").unwrap();
        finer.keep(write("m1")).unwrap();
        finer.finish().unwrap();
        assert!(rig.refuses(read("p").under(&path).grain(LEAF)));
    }
}

#[test]
fn a_key_too_long_to_be_a_separator_is_refused_before_anything_changes() {
    for rig in rigs() {
        let on = Label::on();
        let off = Label::default();
        let long = vec![b'n'; MAX_KEY_LEN - 1];
        let halves = |label| (range(label, 1, "b", "m"), range(label, 1, "m", "y"));
        let (left, right) = halves(&on);
        let _scan = rig.holder(read("p").under(&[right]).grain(LEAF));
        for result in [
            rig.index.insert_key(&long, gap("m", "p")),
            rig.index.split_range(halves(&off).1, &long),
            rig.index.move_separator(left, right, &long),
        ] {
            assert!(matches!(result, Err(Error::Misuse { .. })));
        }
        assert!(!rig.refuses(write("c").under(&[left])));
        rig.index.insert_key(&long[1..], gap("m", "p")).unwrap();
        rig.index.split_range(right, &long[1..]).unwrap();
    }
}

#[test]
fn an_absent_value_is_protected_by_its_gap_alone() {
    for mut rig in rigs() {
        rig.index.add_prefix(1, Method::Immediate).unwrap();
        let _query = rig.holder(Access::read(Target::Absent(b"m", gap("b1", "y1"))).grain(FIRST));
        rig.index.insert_key(b"b2", gap("b1", "y1")).unwrap();
        rig.index.insert_key(b"m1", gap("b2", "y1")).unwrap();
        assert!(rig.refuses(write("m1")) && !rig.refuses(write("b2")) && !rig.refuses(write("y1")));
        assert_eq!(
            rig.index.erase_key(b"m1", gap("b2", "y1"), &[]),
            Err(Error::Busy)
        );
    }
}

#[test]
fn a_prefix_length_comes_and_goes_under_running_transactions() {
    for mut rig in rigs() {
        let writer = rig.holder(write("a1"));
        rig.index.add_prefix(1, Method::Immediate).unwrap();
        assert!(rig.index.prefix(1).is_on() && rig.refuses(read("a2").grain(FIRST)));
        let query = rig.holder(read("b1").grain(FIRST));
        assert_eq!(
            rig.index.remove_prefix(1, Method::Immediate),
            Err(Error::Busy)
        );
        rig.index.remove_prefix(1, Method::Delayed).unwrap();
        assert!(rig.refuses(write("b2")));
        drop((writer, query));
        assert!(rig.index.prefix(1).is_off());

        let reader = rig.holder(read_gap("a1", "c1"));
        rig.index.add_prefix(1, Method::Immediate).unwrap();
        assert_eq!(
            [read("c1"), write("c1")].map(|access| rig.grain(access.grain(FIRST))),
            [FIRST, Grain::Key]
        );
        drop(reader);
        assert_eq!(rig.grain(write("c1").grain(FIRST)), FIRST);
    }
}

#[test]
fn a_writer_meets_every_reader_in_both_hierarchies() {
    for mut rig in rigs() {
        rig.index.add_prefix(1, Method::Immediate).unwrap();
        let label = Label::on();
        let path = [range(&label, 1, "b", "y")];
        let grains = [Grain::Key, LEAF, FIRST];
        for (held, asked) in grains
            .into_iter()
            .flat_map(|held| grains.map(|asked| (held, asked)))
        {
            for (first, second, conflict) in [
                (read("m1"), write("m1"), true),
                (write("m1"), read("m1"), true),
                (read("m1"), read("m1"), false),
            ] {
                let _holder = rig.holder(first.under(&path).grain(held));
                assert_eq!(
                    rig.refuses(second.under(&path).grain(asked)),
                    conflict,
                    "{held:?} {asked:?}"
                );
            }
        }
    }
}

#[test]
fn misuse_is_refused_and_changes_nothing() {
    let Rig { locks, index } = rigs().next().unwrap();
    let label = Label::on();
    let long = vec![b'm'; MAX_KEY_LEN];
    let mut txn = locks.begin();
    let left = range(&label, 1, "b", "m");
    let far = range(&label, 1, "p", "y");
    let results = [
        Index::new(
            &LockManager::new(),
            locks.resource("index"),
            GapOwner::Prior,
        )
        .map(drop),
        index.insert_key(b"b", gap("b", "y")),
        index.insert_key(&long, gap("b", "y")),
        index.erase_key(b"b", gap("a", "c"), &[left]),
        index.try_lock(&mut txn, read_gap("y", "b")).map(drop),
        index.try_lock(&mut txn, read("m").under(&[left])).map(drop),
        index
            .try_lock(&mut txn, read_gap("c", "n").under(&[left]))
            .map(drop),
        index
            .try_lock(&mut txn, read("c").under(&[left, left]))
            .map(drop),
        index
            .try_lock(
                &mut txn,
                Access::read(Target::Key(&long)).under(&[range(&label, 1, "", "")]),
            )
            .map(drop),
        index
            .try_lock(&mut LockManager::new().begin(), read("c"))
            .map(drop),
        index.split_range(left, b"m"),
        index.merge_ranges(left, far),
        index.move_separator(left, range(&label, 1, "m", "p"), b"q"),
        index.label(&[], Method::Delayed).map(drop),
        index.deescalate(&mut txn, LEAF, b"b").map(drop),
    ];
    assert!(
        results
            .iter()
            .all(|result| matches!(result, Err(Error::Misuse { .. }))),
        "{results:?}"
    );
    assert_eq!(txn.lock_count(), 0);

    let mut finer = {
        assert!(matches!(
            index.try_lock(&mut txn, read("c").under(&[left]).grain(LEAF)),
            Ok(Attempt::Granted(LEAF))
        ));
        index.deescalate(&mut txn, LEAF, b"b").unwrap()
    };
    assert!(matches!(
        finer.keep(read("c").under(&[left]).grain(LEAF)),
        Err(Error::Misuse { .. })
    ));
    assert_eq!(finer.finish(), Err(Error::Busy));
    assert!(matches!(
        index.try_lock(&mut locks.begin(), write("d").under(&[left])),
        Ok(Attempt::Blocked(_))
    ));
}

#[test]
fn an_immediate_change_lets_no_coarse_reader_into_a_gap_that_is_held_exclusively() {
    for (before, after) in [(Some(&b"a1"[..]), Some(&b"c1"[..])), (None, None)] {
        let absent = Target::Absent(b"b1", Between { before, after });
        for mut rig in rigs() {
            let writer = rig.holder(Access::write(absent));
            rig.index.add_prefix(1, Method::Immediate).unwrap();
            assert!(rig.refuses(Access::read(absent).grain(Grain::Prefix(1))));
            drop(writer);

            let mut writer = rig.locks.begin();
            let write = Access::write(absent).grain(Grain::Prefix(1));
            assert_eq!(rig.grant(&mut writer, write), Grain::Prefix(1));
            let off = Label::default();
            let label = (rig.index).label(&[Separator::new(&off, 1, b"", None)], Method::Immediate);
            let path = [Separator::new(label.as_ref().unwrap(), 1, b"", None)];
            let read = Access::read(absent).under(&path).grain(Grain::Separator(1));
            assert!(rig.refuses(read));
            drop(writer);
            assert_eq!(rig.grant(&mut rig.locks.begin(), read), Grain::Separator(1));
        }
    }
}

#[test]
fn a_deescalation_finishes_after_a_policy_has_forgotten_its_lock() {
    let settings = LockManager::builder().budget(10).note_limit(1);
    let locks = settings.escalation(Escalation::Global).build().unwrap();
    let mut index = Index::new(&locks, locks.resource("index"), GapOwner::Prior).unwrap();
    index.add_prefix(1, Method::Immediate).unwrap();
    let mut reader = locks.begin();
    for key in [b"a1", b"b1", b"c1", b"d1", b"e1"] {
        let access = Access::read(Target::Key(key)).grain(Grain::Prefix(1));
        let attempt = index.try_lock(&mut reader, access);
        assert!(matches!(attempt, Ok(Attempt::Granted(_))));
    }
    let mut finer = (index.deescalate(&mut reader, Grain::Prefix(1), b"a")).unwrap();
    let mut other = locks.begin();
    (0..5).for_each(|key| other.lock(locks.resource(key), Mode::X).unwrap());
    finer.keep(Access::read(Target::Key(b"a1"))).unwrap();
    assert_eq!(finer.finish(), Ok(()));
    assert_eq!(reader.held(index.resource()), Mode::S);
}

#[test]
fn a_wounded_transaction_is_refused_even_what_its_granule_protects() {
    let settings = LockManager::builder().deadlock(DeadlockPolicy::WoundWait);
    let locks = settings.build().unwrap();
    let mut index = Index::new(&locks, locks.resource("index"), GapOwner::Prior).unwrap();
    index.add_prefix(1, Method::Immediate).unwrap();
    let [mut old, mut young] =
        [1, 2].map(|age| locks.begin_with(TransactionOptions::new().age(age)));
    let access = Access::write(Target::Key(b"a1")).grain(Grain::Prefix(1));
    for _ in 0..2 {
        let attempt = index.try_lock(&mut young, access);
        assert!(matches!(attempt, Ok(Attempt::Granted(Grain::Prefix(1)))));
    }
    let read = pin!(old.lock_async(index.resource(), Mode::S));
    assert!(
        read.poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
    );
    let again = index.try_lock(&mut young, access);
    assert!(matches!(again, Err(Error::Deadlock { .. })), "{again:?}");
}
