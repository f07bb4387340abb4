//! Microbenchmarks whose transfers can be counted by hand.

use std::alloc::System;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use grainlock_machine::model::{
    Allocator, Config, Counts, Machine, NANOSECOND, Report, Rounds, pause, simulate,
};
use grainlock_machine::{
    AtomicBool, AtomicU32, AtomicU64, Mutex, Parker, Reclaimer, Reclamation, RwLock, UnsafeCell,
    label, prefetch_write,
};

#[global_allocator]
static ALLOCATOR: Allocator<System> = Allocator(System);

#[derive(Default)]
#[repr(align(64))]
struct Line([AtomicU64; 8]);

/// Waits so that the steps of a run happen one after another, in the order of `turn`.
fn wait_for(turn: usize) {
    pause(turn as u64 * 10_000 * NANOSECOND);
}

#[derive(Clone, Copy)]
enum Op {
    Read,
    Write,
    Add,
    FailCas,
    Prefetch,
}
use Op::*;

/// Plays (core, operation, word) steps in order, on two lines and four cores: 0 and 1 on one
/// socket, 2 and 3 on the other. Returns (transfers, cross-socket, false sharing, atomics).
fn play(steps: &[(usize, Op, usize)]) -> (u64, u64, u64, u64) {
    let counts = simulate(Config::new(4, 2), |machine| {
        let lines = Box::<[Line; 2]>::default();
        let steps = steps.to_vec();
        machine.run(Rounds::Each(1), move |me| {
            for &(core, op, word) in &steps {
                wait_for(1);
                let word = &lines[word / 8].0[word % 8];
                match op {
                    _ if core != me => {}
                    Read => _ = word.load(Relaxed),
                    Write => word.store(1, Relaxed),
                    Add => _ = word.fetch_add(1, Relaxed),
                    FailCas => assert!(word.compare_exchange(99, 0, SeqCst, SeqCst).is_err()),
                    Prefetch => prefetch_write(word),
                }
            }
        })
    })
    .unwrap()
    .counts;
    (
        counts.transfers,
        counts.cross_socket,
        counts.false_sharing,
        counts.atomics,
    )
}

#[test]
fn a_private_line_never_moves() {
    assert_eq!(
        play(&[(0, Read, 0), (0, Add, 0), (2, Add, 8), (0, Write, 7)]),
        (0, 0, 0, 2)
    );
}

#[test]
fn ping_pong_moves_the_line_at_every_turn_but_the_first() {
    assert_eq!(play(&[(0, Add, 0), (1, Add, 0)].repeat(5)), (9, 0, 0, 10));
    assert_eq!(play(&[(0, Add, 0), (2, Add, 0)].repeat(5)), (9, 9, 0, 10));
}

#[test]
fn a_ring_crosses_sockets_twice_a_lap() {
    let lap = [(0, Write, 0), (1, Write, 0), (2, Write, 0), (3, Write, 0)];
    assert_eq!(play(&lap.repeat(3)), (11, 5, 0, 0));
}

#[test]
fn neighbours_in_a_line_share_falsely() {
    assert_eq!(
        play(&[(0, Write, 0), (1, Write, 7)].repeat(5)),
        (9, 0, 9, 0)
    );
    assert_eq!(
        play(&[(0, Write, 7), (1, Write, 8)].repeat(5)),
        (0, 0, 0, 0)
    );
}

#[test]
fn a_later_use_of_a_shared_word_makes_the_transfer_true() {
    assert_eq!(play(&[(0, Write, 0), (1, Read, 1)]), (1, 0, 1, 0));
    assert_eq!(
        play(&[(0, Write, 0), (1, Read, 1), (1, Read, 0)]),
        (1, 0, 0, 0)
    );
}

#[test]
fn readers_fetch_once_from_the_nearest_and_one_write_invalidates_all() {
    let readers = [(1, Read, 0), (2, Read, 0), (3, Read, 0)];
    let shared = [&[(0, Write, 0)], &readers[..], &readers[..]].concat();
    assert_eq!(play(&shared), (3, 1, 0, 0));
    assert_eq!(play(&shared.repeat(2)), (7, 3, 0, 0));
}

#[test]
fn a_prefetch_saves_the_upgrade_after_a_load() {
    assert_eq!(
        play(&[(0, Write, 0), (1, Read, 0), (1, Add, 0)]),
        (2, 0, 0, 1)
    );
    assert_eq!(
        play(&[(0, Write, 0), (1, Prefetch, 0), (1, Read, 0), (1, Add, 0)]),
        (1, 0, 0, 1)
    );
}

#[test]
fn a_failed_compare_and_swap_takes_the_line() {
    assert_eq!(
        play(&[(0, Write, 0), (1, FailCas, 0), (0, Read, 0)]),
        (2, 0, 0, 1)
    );
}

#[test]
fn plain_memory_moves_line_by_line_under_its_label() {
    #[repr(align(64))]
    struct Four(UnsafeCell<[u8; 256]>);
    let report = simulate(Config::new(2, 1), |machine| {
        let plain = Box::new(Four(UnsafeCell::new([0; 256])));
        label((&raw const *plain).addr() as u64, 192, "outer");
        label((&raw const *plain).addr() as u64 + 64, 64, "inner");
        machine.run(Rounds::Each(1), move |core| {
            wait_for(core);
            plain.0.with_mut(|_| ());
        })
    })
    .unwrap();
    let lines: Vec<_> = report
        .lines
        .iter()
        .map(|l| (l.structure, l.transfers))
        .collect();
    assert_eq!(
        lines,
        [("outer", 1), ("inner", 1), ("outer", 1), ("unlabelled", 1)]
    );
    assert_eq!(report.lines[0].site.file(), file!());
}

#[test]
fn an_audit_finds_a_reference_count() {
    let transfers = |audit| {
        let report = simulate(
            Config {
                audit,
                ..Config::new(4, 1)
            },
            |machine| {
                let shared = Arc::new(Line::default());
                machine.run(Rounds::Each(1), move |core| {
                    wait_for(core);
                    let _clone = Arc::clone(&shared);
                    pause(0);
                })
            },
        );
        let counts = report.unwrap().counts;
        assert_eq!(counts.audited, counts.transfers);
        counts.transfers
    };
    assert_eq!((transfers(false), transfers(true)), (0, 3));
}

#[test]
fn small_blocks_of_different_cores_are_neighbours_only_in_a_shared_heap() {
    let false_sharing = |shared_heap| {
        let report = simulate(
            Config {
                shared_heap,
                ..Config::new(8, 1)
            },
            |machine| {
                machine.run(Rounds::Each(1), |_| {
                    let own = Box::new(AtomicU64::new(0));
                    own.store(1, Relaxed);
                    wait_for(1);
                })
            },
        );
        report.unwrap().counts.false_sharing
    };
    // Eight blocks of 16 bytes fill two lines.
    assert_eq!((false_sharing(false), false_sharing(true)), (0, 6));
}

fn counters(config: Config, lines: usize) -> Report {
    simulate(config, |machine| {
        let lines: Rc<[_]> = (0..lines).map(|_| Line::default()).collect();
        let add = move |core: usize| _ = lines[core % lines.len()].0[0].fetch_add(1, Relaxed);
        machine.run(Rounds::Each(2), add.clone())?;
        machine.run(Rounds::Total(100 * config.cores as u64), add)
    })
    .unwrap()
}

#[test]
fn private_counters_scale_and_a_shared_one_takes_a_transfer_at_a_time() {
    let each = |report: &Report| report.elapsed as f64 / report.counts.rounds as f64 / 1e3;
    let private = counters(Config::new(256, 4), 256);
    assert_eq!(
        private.counts,
        Counts {
            rounds: 25_600,
            atomics: 25_600,
            ..Counts::default()
        }
    );
    assert!(
        (5.0..5.3).contains(&(each(&private) * 256.0)),
        "{private:?}"
    );
    let shared = counters(Config::new(64, 1), 1);
    assert!(shared.counts.transfers >= 6399 && shared.hottest() == shared.counts.transfers);
    assert!((44.0..46.0).contains(&each(&shared)), "{shared:?}");
}

#[test]
fn the_seed_alone_decides_the_schedule() {
    let run = |seed| {
        counters(
            Config {
                seed,
                ..Config::new(16, 4)
            },
            3,
        )
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn latches_exclude_across_switches() {
    fn slow_add(total: &mut u64) {
        let seen = *total;
        pause(100 * NANOSECOND);
        *total = seen + 1;
    }
    let totals = simulate(Config::new(8, 2), |machine| {
        let latches = Rc::new((Mutex::new(0), RwLock::new(0)));
        let shared = Rc::clone(&latches);
        machine.run(Rounds::Each(20), move |_| {
            slow_add(&mut shared.0.lock());
            slow_add(&mut shared.1.write());
            drop(shared.1.read());
        })?;
        Ok((*latches.0.lock(), *latches.1.read()))
    });
    assert_eq!(totals.unwrap(), (160, 160));
}

#[test]
fn a_parked_core_sleeps_until_it_is_unparked() {
    let report = simulate(Config::new(2, 1), |machine| {
        let parker = Parker::new();
        machine.run(Rounds::Each(1), move |core| {
            wait_for(10 * core);
            if core == 0 {
                parker.park(None)
            } else {
                parker.unpark()
            }
        })
    });
    assert!(report.unwrap().elapsed > 100_000 * NANOSECOND);
}

#[test]
fn garbage_waits_for_a_guard() {
    let holders = simulate(Config::new(2, 1), |machine| {
        let reclaimer = Reclaimer::new(Reclamation::default(), true);
        let garbage = Arc::new(());
        let seen = Rc::new(std::cell::Cell::new([0; 2]));
        let record = Rc::clone(&seen);
        machine.run(Rounds::Each(1), move |core| {
            if core == 0 {
                let _guard = reclaimer.enter();
                return wait_for(2);
            }
            wait_for(1);
            reclaimer.retire(Arc::clone(&garbage), 1 << 20);
            record.set([0, 5].map(|turn| {
                wait_for(turn);
                reclaimer.flush();
                Arc::strong_count(&garbage)
            }));
        })?;
        Ok(seen.get())
    });
    assert_eq!(holders.unwrap(), [2, 1]);
}

#[test]
#[cfg(target_os = "linux")]
fn layouts_are_those_of_the_native_back_end() {
    use std::alloc::Layout;
    fn same<A, B>() {
        assert_eq!(Layout::new::<A>(), Layout::new::<B>());
    }
    same::<AtomicBool, bool>();
    same::<AtomicU32, u32>();
    same::<AtomicU64, u64>();
    same::<UnsafeCell<[u16; 3]>, [u16; 3]>();
    same::<Mutex<u32>, std::sync::Mutex<u32>>();
    same::<Mutex<Vec<u8>>, std::sync::Mutex<Vec<u8>>>();
    same::<RwLock<Vec<u8>>, std::sync::RwLock<Vec<u8>>>();
}

#[test]
fn impossible_machines_are_refused() {
    let idle = |_: &mut Machine| Ok(());
    for (cores, sockets) in [(0, 1), (257, 1), (2, 0), (2, 3)] {
        assert!(simulate(Config::new(cores, sockets), idle).is_err());
    }
    let nested = simulate(Config::new(2, 1), |_| simulate(Config::new(2, 1), idle));
    assert_eq!(nested.unwrap_err().to_string(), "simulations do not nest");
}
