//! Every command, with nobody to read its text or nowhere to put its files.

use std::fs;
use std::io;
use std::path::Path;
use std::process::Command;

const COMMANDS: [(&str, &str); 7] = [
    (
        "bench --workloads rows --systems grainlock --transactions 1",
        "bench.csv",
    ),
    (
        "coherence --workloads rows --cores 2 --transactions 2",
        "coherence.csv",
    ),
    ("engine --workloads long-scan --seconds 1e-10", "engine.csv"),
    ("paper btree --keys 1000 --millis 1", "btree-locks.svg"),
    ("paper granularity --transactions 20", "granularity-20.svg"),
    (
        "paper escalation --commits 1 --experiment 4",
        "escalation.csv",
    ),
    ("paper ranges", "ranges-3a.svg"),
];

fn lab(folder: &Path, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_grainlock-lab"));
    command.current_dir(folder).args(flags.split_whitespace());
    command
}

/// The exit status, with both outputs going to a pipe that has no reader.
fn unread(folder: &Path, flags: &str) -> Option<i32> {
    let (_, pipe) = io::pipe().unwrap();
    let mut command = lab(folder, flags);
    command.stdout(pipe.try_clone().unwrap()).stderr(pipe);
    command.status().unwrap().code()
}

#[test]
#[ignore = "slow"]
fn a_reader_that_has_gone_costs_no_file() {
    for (flags, file) in COMMANDS {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(unread(folder.path(), flags), Some(0), "{flags}");
        let written = fs::read_to_string(folder.path().join("lab-out").join(file));
        assert!(!written.expect(flags).contains("NaN"), "{flags}");
    }
}

#[test]
fn a_reader_that_has_gone_changes_no_verdict() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("wrong"), "T lock X a => waits").unwrap();
    assert_eq!(unread(folder.path(), "replay wrong"), Some(1));
    assert_eq!(unread(folder.path(), "replay missing"), Some(2));
    assert_eq!(unread(folder.path(), "bench --out wrong"), Some(2));
}

#[test]
fn a_bad_directory_is_reported_before_anything_runs() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lab-out"), "").unwrap();
    for (flags, _) in COMMANDS {
        let output = lab(folder.path(), flags).output().unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(
            errors.starts_with("error: cannot create the directory"),
            "{flags}: {errors}"
        );
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
    }
}
