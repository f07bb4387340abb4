//! The B-tree protocols on a real tree. `GRAINLOCK_BTREE_SEEDS=1000` makes the random runs longer.

use std::collections::BTreeMap;

use grainlock::range::{GapOwner, Grain};
use grainlock::{Granularity, LockManager};
use grainlock_lab::btree::stress::Stress;
use grainlock_lab::btree::{Config, Fault, Pace, Span, Tree, run_blocking};
use grainlock_lab::history::{Anomaly, History, Kind, Trace};

fn runs(pace: Pace, seeds: u64, fault: Option<Fault>) -> impl Iterator<Item = Stress> {
    (0..seeds).map(move |seed| Stress {
        seed,
        pace,
        granularity: [Granularity::Fine, Granularity::Dynamic][seed as usize % 2],
        owner: [GapOwner::Prior, GapOwner::Next][seed as usize / 2 % 2],
        clients: 2 + seed as usize / 4 % 4,
        transactions: 64,
        fault,
    })
}

fn all_pass(pace: Pace, seeds: u64) -> BTreeMap<&'static str, u64> {
    let seeds =
        std::env::var("GRAINLOCK_BTREE_SEEDS").map_or(seeds, |seeds| seeds.parse().unwrap());
    let mut events = BTreeMap::new();
    for run in runs(pace, seeds, None) {
        for (event, count) in run
            .run()
            .unwrap_or_else(|error| panic!("{run:?}: {error:#}"))
        {
            *events.entry(event).or_default() += count;
        }
    }
    println!("{events:?}");
    events
}

#[test]
#[ignore = "slow"]
fn interleaved_tasks_are_serializable_through_every_event() {
    let events = all_pass(Pace::Async, 16);
    let expected = "commit,wait,deadlock,rollback,ghost erased,ghost kept,split,merge,balance,label,\
                    unlabel,label kept,prefix added,prefix removed,prefix kept,escalation,de-escalation";
    for event in expected.split(',') {
        assert!(events.contains_key(event), "no {event} in {events:?}");
    }
}

#[test]
fn threads_are_serializable() {
    assert!(all_pass(Pace::Blocking, 8)["commit"] > 0);
}

#[test]
fn the_checker_catches_each_step_that_is_left_out() {
    for fault in [Fault::NoGapCopy, Fault::NoRangeCopy, Fault::AbruptLabel] {
        let caught = runs(Pace::Async, 400, Some(fault))
            .position(|run| run.run().is_err_and(|error| error.is::<Anomaly>()));
        println!("{fault:?}: seed {caught:?}");
        assert!(caught.is_some(), "{fault:?} went unnoticed");
    }
}

#[test]
fn without_gap_copying_a_repeated_scan_sees_a_phantom() {
    let rows = BTreeMap::from([(vec![1], 1), (vec![9], 9)]);
    let config = Config {
        fault: Some(Fault::NoGapCopy),
        ..Config::default()
    };
    let tree = Tree::load(&LockManager::new(), config, rows.clone()).unwrap();
    let history = History::new(rows);
    let mut reader = tree.begin(Pace::Blocking);
    let mut read = Trace::new(1);
    let mut scan = || {
        let mut seen = Vec::new();
        run_blocking(reader.scan(Span::all(), false, Grain::Key, |key, value| {
            seen.push((key.to_vec(), value))
        }))
        .unwrap();
        read.scan(.., seen);
    };
    scan();
    let mut writer = tree.begin(Pace::Blocking);
    let mut written = Trace::new(2);
    run_blocking(writer.write(&[5], Some(5), Grain::Key)).unwrap();
    written.write(vec![5], 5);
    history.commit(written);
    writer.commit();
    scan();
    history.commit(read);
    assert_eq!(history.check().unwrap_err().kind, Kind::Phantom);
}

#[test]
fn separator_locks_take_under_a_hundredth_of_the_key_locks() {
    let key = |n: u32| n.to_be_bytes().to_vec();
    let locks_taken = |labelled_levels, grain| {
        let config = Config {
            capacity: 128,
            labelled_levels,
            ..Config::default()
        };
        let tree = Tree::load(
            &LockManager::new(),
            config,
            (0..120_000).map(|n| (key(n), 1)),
        )
        .unwrap();
        let mut session = tree.begin(Pace::Blocking);
        let mut rows = 0;
        let span = Span {
            from: key(10_405),
            to: Some(key(110_405)),
        };
        run_blocking(session.scan(span, false, grain, |_, one| rows += one)).unwrap();
        assert_eq!(rows, 100_000);
        session.transaction().lock_count()
    };
    assert!(locks_taken(2, Grain::Separator(2)) * 100 < locks_taken(0, Grain::Key));
}

#[test]
fn the_study_prints_every_scheme_and_draws_its_plots() {
    let out = tempfile::tempdir().unwrap();
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_grainlock-lab"))
        .args([
            "paper", "btree", "--keys", "5000", "--millis", "10", "--out",
        ])
        .arg(out.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let plot = std::fs::read_to_string(out.path().join("btree-writers.svg")).unwrap();
    for scheme in ["keys", "index", "separators, 2 levels", "prefixes"] {
        assert!(
            text.lines().any(|line| line.starts_with(scheme)) && plot.contains(scheme),
            "{text}"
        );
    }
}
