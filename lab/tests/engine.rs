//! The engines, and `grainlock-lab engine` from the outside. Nothing here depends on speed.

use std::process::{Command, Output};

use grainlock::Granularity;
use grainlock::range::Protocol;
use grainlock_lab::engine::{Abort, Engine, Locking, Optimistic, Serial, Storage, Txn};

fn lab(folder: &tempfile::TempDir, flags: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_grainlock-lab"));
    command.current_dir(folder).args(flags.split_whitespace());
    command.output().unwrap()
}

#[test]
fn every_engine_commits_and_rolls_back() {
    for system in 0..3 {
        let storage = Storage::create(&std::env::temp_dir(), &["t"]).unwrap();
        let engine: Box<dyn Engine> = match system {
            0 => Box::new(Locking::new(&storage, Granularity::Fine, Protocol::TableCover).unwrap()),
            1 => Box::new(Serial::new(&storage)),
            _ => Box::new(Optimistic::new(&storage)),
        };
        let contents = |txn: &mut dyn Txn| -> Result<Vec<u8>, Abort> {
            let records = txn.scan(0, b"", None, 9)?;
            Ok(records.iter().flat_map(|(k, v)| [k[0], v[0]]).collect())
        };
        let committed = engine.attempt(&mut None, &|txn| {
            assert!(txn.insert(0, b"a", b"1")? && txn.insert(0, b"b", b"2")?);
            assert!(!txn.insert(0, b"a", b"9")? && !txn.delete(0, b"c")?);
            Ok(())
        });
        committed.unwrap();
        let rolled_back = engine.attempt(&mut None, &|txn| {
            assert!(txn.update(0, b"a", &|value| value[0] += 4)?.is_some());
            assert!(txn.delete(0, b"b")? && txn.insert(0, b"c", b"3")?);
            assert!(txn.update(0, b"b", &|_| panic!())?.is_none());
            assert_eq!(contents(txn)?, b"a5c3");
            Err(Abort::Rollback)
        });
        assert!(matches!(rolled_back, Err(Abort::Rollback)));
        let read = engine.attempt(&mut None, &|txn| {
            assert_eq!(contents(txn)?, b"a1b2");
            Ok(())
        });
        read.unwrap();
    }
}

#[test]
#[ignore = "slow"]
fn contended_workloads_end_consistent() {
    for (flags, rows) in [
        ("--workloads ycsb-a,ycsb-e,tpcc,long-scan", 12),
        (
            "--workloads tpcc,long-scan --systems fine --protocol partition-cover --targets",
            1,
        ),
        (
            "--workloads ycsb-b,ycsb-e --systems dynamic --protocol table-cover",
            2,
        ),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let quick = "--threads 3 --seconds 0.05 --shrink 1000 --data .";
        let output = lab(&folder, &format!("engine {quick} {flags}"));
        assert!(output.status.success(), "{output:?}");
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(
            text.contains("consistency: every condition holds"),
            "{text}"
        );
        assert_eq!(
            text.contains("a scan of 10000"),
            flags.contains("long-scan")
        );
        assert_eq!(text.contains("\ntarget "), flags.contains("--targets"));
        let csv = std::fs::read_to_string(folder.path().join("lab-out/engine.csv")).unwrap();
        assert_eq!(csv.lines().count(), 1 + rows);
        assert_eq!(
            folder.path().read_dir().unwrap().count(),
            1,
            "a database was left"
        );
    }
}

#[test]
fn a_case_that_is_named_twice_is_measured_once() {
    let folder = tempfile::tempdir().unwrap();
    let flags = "--workloads ycsb-a,ycsb-a --systems fine,fine --threads 2,2 --shrink 1000";
    let output = lab(&folder, &format!("engine {flags} --seconds 1e-9 --data ."));
    assert!(output.status.success(), "{output:?}");
    let csv = std::fs::read_to_string(folder.path().join("lab-out/engine.csv")).unwrap();
    assert_eq!(csv.lines().count(), 2, "{csv}");
}

#[test]
fn bad_flags_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, complaint) in [
        ("--threads 0", "--threads"),
        ("--seconds nan", "--seconds"),
        ("--shrink 0", "--shrink"),
        ("--data missing", "cannot create a folder in missing"),
    ] {
        let output = lab(&folder, &format!("engine {flags}"));
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains(complaint));
    }
}
