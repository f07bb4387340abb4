//! The anomalies of Martin Kleppmann's Hermitage suite, at each level and with each protocol, in
//! both directions and both forms. Each must occur below the level that promises to prevent it, and not from that level up.
//!
//! Every transaction has a thread. A step that waits holds back its own later steps only.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use grainlock::LockManager;
use grainlock::range::Isolation::{self, *};

use crate::support::{Db, LEVELS, Outcome, PROTOCOLS, Rows, Txn};
use Step::*;

#[derive(Clone, Copy)]
enum Step {
    Get(u8),
    /// Reads the whole table, as a predicate without an index does.
    Select,
    Put(u8, u32),
    Delete(u8),
    Commit,
    Abort,
}

/// What one transaction read.
#[derive(Default)]
struct Seen {
    reads: Vec<Rows>,
    committed: bool,
}

const START: [(u8, u32); 2] = [(1, 10), (2, 20)];

/// Backward scans get a mirrored table, so that they meet the records in the same order.
fn mirror(key: u8, backwards: bool) -> u8 {
    if backwards { 5 - key } else { key }
}

fn mirrored(rows: Rows, backwards: bool) -> Rows {
    let rows = rows
        .into_iter()
        .map(|row| (mirror(row.0, backwards), row.1));
    let mut rows: Rows = rows.collect();
    rows.sort();
    rows
}

fn perform(txn: &mut Txn, step: Step, seen: &mut Seen) -> Outcome<()> {
    let backwards = txn.backwards;
    let at = |key| mirror(key, backwards);
    match step {
        Get(key) => (seen.reads).push(txn.get(at(key))?.map(|v| (key, v)).into_iter().collect()),
        Select => seen.reads.push(mirrored(txn.scan(..)?, backwards)),
        Put(key, value) => _ = txn.put(at(key), value)?,
        Delete(key) => _ = txn.delete(at(key))?,
        Commit => seen.committed = true,
        Abort => txn.undo(),
    }
    Ok(())
}

fn play(db: &Db, level: Isolation, form: (bool, bool), script: &[(usize, Step)]) -> Vec<Seen> {
    let unfinished: [AtomicUsize; 3] = Default::default();
    std::thread::scope(|scope| {
        let mut actors = Vec::new();
        for unfinished in &unfinished {
            let (send, steps) = mpsc::channel();
            let mut txn = db.begin_waiting(level, Duration::from_secs(60));
            (txn.backwards, txn.is_async) = form;
            let id = txn.locks.id();
            let thread = scope.spawn(move || {
                let mut open = Some(txn);
                let mut seen = Seen::default();
                for step in steps {
                    if let Some(mut txn) = open.take() {
                        match perform(&mut txn, step, &mut seen) {
                            Ok(()) if matches!(step, Commit | Abort) => drop(txn),
                            Ok(()) => open = Some(txn),
                            Err(error) if error.is_deadlock() => txn.abort(),
                            Err(error) => panic!("{error:?}"),
                        }
                    }
                    unfinished.fetch_sub(1, SeqCst);
                }
                seen
            });
            actors.push((id, send, thread));
        }
        for &(who, step) in script {
            unfinished[who - 1].fetch_add(1, SeqCst);
            actors[who - 1].1.send(step).unwrap();
            // Settled: all who had work left are waiting, at one later instant, for a held lock.
            loop {
                let busy = (actors.iter().zip(&unfinished))
                    .filter(|(actor, left)| left.load(SeqCst) > 0 && !actor.2.is_finished());
                let busy: Vec<_> = busy.map(|(actor, _)| actor.0).collect();
                let edges = db.locks.wait_graph().edges;
                if busy.iter().all(|&id| edges.iter().any(|e| e.waiter == id)) {
                    break;
                }
                std::thread::sleep(Duration::from_micros(100));
            }
        }
        let threads: Vec<_> = actors.into_iter().map(|(_, _, thread)| thread).collect();
        threads.into_iter().map(|t| t.join().unwrap()).collect()
    })
}

/// Checks that the anomaly occurs at exactly the levels below `prevented_from`, from `lowest` up.
#[track_caller]
fn check_from(
    lowest: Isolation,
    prevented_from: Isolation,
    script: &[(usize, Step)],
    occurred: impl Fn(&[Seen], Rows) -> bool,
) {
    let forms = [(false, false), (false, true), (true, false), (true, true)];
    for (protocol, form) in PROTOCOLS
        .into_iter()
        .flat_map(|it| forms.map(|form| (it, form)))
    {
        for level in LEVELS.into_iter().filter(|&level| level >= lowest) {
            let db = Db::new(&LockManager::new(), protocol, &[], &[2, 4]);
            (db.table.store().0.lock().unwrap()).extend(mirrored(START.into(), form.0));
            let seen = play(&db, level, form, script);
            assert!(seen.iter().any(|txn| txn.committed));
            let occurred = occurred(&seen, mirrored(db.rows(..), form.0));
            assert_eq!(
                occurred,
                level < prevented_from,
                "{protocol:?} {level:?} {form:?}"
            );
            assert_eq!(db.held(), "");
        }
    }
}

#[track_caller]
fn check(from: Isolation, script: &[(usize, Step)], occurred: impl Fn(&[Seen], Rows) -> bool) {
    check_from(Degree0, from, script, occurred);
}

fn both_committed(seen: &[Seen]) -> bool {
    seen[0].committed && seen[1].committed
}

#[test]
fn g0_write_cycles() {
    #[rustfmt::skip]
    let script = [
        (1, Put(1, 11)), (2, Put(1, 12)), (2, Put(2, 22)), (1, Put(2, 21)), (1, Commit), (2, Commit),
    ];
    check(ReadUncommitted, &script, |_, end| end != [(1, 12), (2, 22)]);
}

/// Degree 0 cannot abort.
#[test]
fn g1a_aborted_reads_of_updates_inserts_and_deletes() {
    for write in [Put(1, 101), Put(3, 30), Delete(1), Delete(2)] {
        let script = [
            (1, write),
            (2, Select),
            (1, Abort),
            (2, Select),
            (2, Commit),
        ];
        check_from(ReadUncommitted, ReadCommitted, &script, |seen, end| {
            assert_eq!(end, START);
            seen[1].reads != [START, START]
        });
    }
}

#[test]
fn g1b_intermediate_reads() {
    #[rustfmt::skip]
    let script = [
        (1, Put(1, 101)), (2, Select), (1, Put(1, 11)), (1, Commit), (2, Select), (2, Commit),
    ];
    check(ReadCommitted, &script, |seen, _| {
        seen[1].reads.concat().contains(&(1, 101))
    });
}

#[test]
fn g1c_circular_information_flow() {
    #[rustfmt::skip]
    let script = [
        (1, Put(1, 11)), (2, Put(2, 22)), (1, Get(2)), (2, Get(1)), (1, Commit), (2, Commit),
    ];
    check(ReadCommitted, &script, |seen, _| {
        seen[0].reads == [[(2, 22)]] && seen[1].reads == [[(1, 11)]]
    });
}

#[test]
fn otv_observed_transaction_vanishes() {
    #[rustfmt::skip]
    let script = [
        (1, Put(1, 11)), (1, Put(2, 19)), (2, Put(1, 12)), (1, Commit), (3, Select),
        (2, Put(2, 18)), (3, Select), (2, Commit), (3, Commit),
    ];
    check(ReadCommitted, &script, |seen, _| {
        seen[2].reads.contains(&vec![(1, 12), (2, 19)])
    });
}

#[test]
fn pmp_predicate_many_preceders() {
    let script = |write| {
        [
            (1, Select),
            (2, write),
            (2, Commit),
            (1, Select),
            (1, Commit),
        ]
    };
    let differ = |seen: &[Seen], _| seen[0].reads[0] != seen[0].reads[1];
    check(Serializable, &script(Put(3, 30)), differ);
    check(RepeatableRead, &script(Put(2, 30)), differ);
    check(RepeatableRead, &script(Delete(2)), differ);
}

#[test]
fn p4_lost_update() {
    #[rustfmt::skip]
    let script = [
        (1, Get(1)), (2, Get(1)), (1, Put(1, 11)), (2, Put(1, 11)), (1, Commit), (2, Commit),
    ];
    check(RepeatableRead, &script, |seen, _| both_committed(seen));
}

#[test]
fn g_single_read_skew() {
    #[rustfmt::skip]
    let script = [
        (1, Get(1)), (2, Get(1)), (2, Get(2)), (2, Put(1, 12)), (2, Put(2, 18)), (2, Commit),
        (1, Get(2)), (1, Commit),
    ];
    check(RepeatableRead, &script, |seen, _| {
        seen[0].reads == [[(1, 10)], [(2, 18)]]
    });
    let predicate = [
        (1, Select),
        (2, Put(3, 30)),
        (2, Commit),
        (1, Get(3)),
        (1, Commit),
    ];
    check(Serializable, &predicate, |seen, _| {
        seen[0].reads[1] == [(3, 30)]
    });
}

#[test]
fn g2_item_write_skew() {
    #[rustfmt::skip]
    let script = [
        (1, Select), (2, Select), (1, Put(1, 11)), (2, Put(2, 21)), (1, Commit), (2, Commit),
    ];
    check(RepeatableRead, &script, |seen, _| both_committed(seen));
}

#[test]
fn g2_anti_dependency_cycles() {
    #[rustfmt::skip]
    let script = [
        (1, Select), (2, Select), (1, Put(3, 30)), (2, Put(4, 42)), (1, Commit), (2, Commit),
    ];
    check(Serializable, &script, |seen, _| both_committed(seen));
}

#[test]
fn degree_0_does_not_overwrite_uncommitted_data() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &[1, 2], &[2]);
        let mut writer = db.begin(ReadUncommitted);
        writer.update(1, 11).unwrap();
        let mut lax = db.begin(Degree0);
        assert!(lax.update(1, 12).is_err() && lax.delete(1).is_err());
        assert!(lax.scan_for_update(..).is_err());
        assert_eq!(lax.get(1), Ok(Some(11)));
    }
}
