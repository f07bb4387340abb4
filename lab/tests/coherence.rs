//! The library's contention targets in the model, and the command that reports on it.

use std::process::{Command, Output};

use grainlock_lab::coherence::{Allocator, Config, Experiment, Outcome, System, Workload};
use grainlock_machine::model::HotLine;

#[global_allocator]
static ALLOCATOR: Allocator<std::alloc::System> = Allocator(std::alloc::System);

fn on_64_cores(workload: Workload, system: System) -> Outcome {
    Experiment::new(workload, system, Config::new(64, 4))
        .run()
        .unwrap()
}

fn briefly(workload: Workload, system: System, machine: Config) -> Outcome {
    let experiment = Experiment {
        workload,
        system,
        machine,
        transactions: 32,
    };
    experiment.run().unwrap()
}

fn transfers(outcome: &Outcome) -> f64 {
    outcome.per_lock(outcome.report.counts.transfers)
}

fn summary(outcome: &Outcome) -> String {
    let lines: Vec<_> = outcome.report.lines.iter().take(3).collect();
    format!("{:?} {lines:#?}", outcome.report.counts)
}

#[test]
fn target_intention_locks_on_a_hot_table_move_no_line() {
    let ours = on_64_cores(Workload::Intention, System::Fine);
    assert_eq!(ours.report.counts.transfers, 0, "{}", summary(&ours));
}

#[test]
#[ignore = "slow"]
fn target_covered_rows_move_under_a_hundredth_of_a_line() {
    let ours = on_64_cores(Workload::OwnTable, System::Dynamic);
    assert!(transfers(&ours) < 0.01, "{}", summary(&ours));
}

#[test]
#[ignore = "slow"]
fn target_fine_rows_stay_near_the_floor_and_have_no_hot_line() {
    let [ours, floor] = [System::Fine, System::Floor].map(|s| on_64_cores(Workload::Rows, s));
    assert!(
        transfers(&ours) <= 1.25 * transfers(&floor),
        "{}",
        summary(&ours)
    );
    assert!(ours.hottest_share() <= 0.01, "{}", summary(&ours));
}

#[test]
#[ignore = "slow"]
fn target_a_hot_row_moves_a_few_lines_on_any_machine() {
    for cores in [64, 256] {
        let ours = briefly(Workload::HotRow, System::Fine, Config::new(cores, 4));
        assert!(transfers(&ours) <= 12.0, "{}", summary(&ours));
    }
}

#[test]
#[ignore = "slow"]
fn target_readers_of_a_hot_row_move_no_line() {
    for cores in [64, 256] {
        let ours = Experiment::new(Workload::HotRead, System::Fine, Config::new(cores, 4));
        let ours = ours.run().unwrap();
        assert!(transfers(&ours) < 0.01, "{}", summary(&ours));
    }
    let counted = briefly(Workload::HotRead, System::FineNoCells, Config::new(16, 4));
    assert!(transfers(&counted) > 3.0);
}

#[test]
#[ignore = "slow"]
fn target_queues_on_different_rows_share_no_line() {
    let [few, many] = [Config::new(4, 1), Config::new(64, 4)]
        .map(|machine| briefly(Workload::Groups, System::Fine, machine));
    assert!(many.throughput() >= 10.0 * few.throughput());
    let queued = |line: &&_| {
        matches!(
            line,
            &&HotLine {
                structure: "waiter",
                ..
            }
        )
    };
    assert!(
        many.report.lines.iter().filter(queued).count() >= 64,
        "{}",
        summary(&many)
    );
    // Each group is within one socket, so a line that two groups wrote would often cross.
    let counts = many.report.counts;
    assert!(counts.cross_socket <= counts.transfers / 100, "{counts:?}");
}

#[test]
#[ignore = "slow"]
fn target_skewed_reads_scale() {
    let ours = briefly(Workload::ZipfRead, System::Fine, Config::new(64, 4));
    assert!(ours.throughput() >= 12.0, "{}", summary(&ours));
}

#[test]
#[ignore = "slow"]
fn target_visits_cost_covers_little() {
    let [dynamic, fine] =
        [System::Dynamic, System::Fine].map(|s| on_64_cores(Workload::Visit10, s));
    assert!(
        dynamic.throughput() >= 0.9 * fine.throughput(),
        "{}",
        summary(&dynamic)
    );
}

#[test]
fn the_targets_are_missed_without_their_techniques() {
    let machine = Config::new(16, 4);
    assert!(transfers(&briefly(Workload::Intention, System::FineNoCells, machine)) > 1.0);
    assert!(transfers(&briefly(Workload::OwnTable, System::Fine, machine)) > 0.5);
    let counted = briefly(Workload::Rows, System::FineNoCells, machine);
    assert!(counted.hottest_share() > 0.01);
}

#[test]
#[ignore = "slow"]
fn padding_prevents_false_sharing_in_a_shared_heap() {
    let machine = Config {
        shared_heap: true,
        ..Config::new(64, 4)
    };
    let moved = |workload, system, structures: &[&str]| {
        let outcome = Experiment::new(workload, system, machine).run();
        let lines = outcome.unwrap().report.lines.into_iter();
        let private =
            lines.filter(|line| structures.iter().any(|it| line.structure.starts_with(it)));
        private.map(|line| line.transfers).sum::<u64>()
    };
    // Each core has its own caches, shelf and cells, so only false sharing moves their lines.
    assert_eq!(moved(Workload::OwnTable, System::Dynamic, &["cache"]), 0);
    let [padded, unpadded] = [System::Fine, System::FineUnpadded]
        .map(|system| moved(Workload::Intention, system, &["cache", "cells"]));
    assert_eq!(padded, 0);
    assert!(unpadded > 10, "{unpadded}");
}

#[test]
fn the_floor_moves_a_line_unless_the_core_used_it_last() {
    let floor = Experiment::new(Workload::Rows, System::Floor, Config::new(4, 2));
    let floor = floor.run().unwrap();
    let counts = floor.report.counts;
    assert!((transfers(&floor) - 0.75).abs() < 0.01, "{counts:?}");
    assert!(
        (floor.per_lock(counts.cross_socket) - 0.5).abs() < 0.01,
        "{counts:?}"
    );
    assert!(
        (floor.per_lock(counts.atomics) - 2.0).abs() < 0.01,
        "{counts:?}"
    );
}

#[test]
fn the_common_path_shares_no_write_that_bypasses_the_shim() {
    for (workload, system) in [
        (Workload::Intention, System::Fine),
        (Workload::OwnTable, System::Dynamic),
        (Workload::Rows, System::Fine),
    ] {
        let machine = Config {
            audit: true,
            ..Config::new(2, 1)
        };
        let outcome = briefly(workload, system, machine);
        // The hand-over of a cover clones a reference or two. A count that the common path
        // touched would move with nearly every transaction.
        let counts = outcome.report.counts;
        assert!(counts.audited <= counts.rounds / 8, "{}", summary(&outcome));
    }
}

fn command(arguments: &str) -> (Output, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_grainlock-lab"))
        .arg("coherence")
        .args(arguments.split(' '))
        .current_dir(&directory)
        .output();
    (output.unwrap(), directory)
}

#[test]
fn the_output_depends_only_on_the_arguments() {
    let arguments = "--workloads rows,visit-10,hot-row --cores 2,5 --transactions 12 --lines 3";
    let [(first, directory), (second, _)] = [arguments; 2].map(command);
    assert!(first.status.success(), "{first:?}");
    assert_eq!(first.stdout, second.stdout);
    let [text, reseeded] = [first, command(&format!("{arguments} --seed 2")).0]
        .map(|output| String::from_utf8(output.stdout).unwrap());
    assert_ne!(
        text.split_once("rows:").unwrap().1,
        reseeded.split_once("rows:").unwrap().1
    );
    for expected in [
        "Modelled, not measured",
        " bucket ",
        "mutex-map",
        " src/table/",
    ] {
        assert!(text.contains(expected), "{expected} is not in {text}");
    }
    let out = directory.path().join("lab-out");
    let csv = std::fs::read_to_string(out.join("coherence.csv")).unwrap();
    assert_eq!(csv.lines().count(), 1 + 3 * 2 * 6);
    assert!(out.join("coherence-visit-10.svg").exists());
}

#[test]
fn the_largest_machine_runs() {
    let (output, _) = command("--workloads single --systems fine --cores 256 --transactions 2");
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn bad_values_are_refused_before_anything_is_written() {
    for (arguments, complaint) in [
        ("--cores 1", "2..=256"),
        ("--cores 257", "2..=256"),
        ("--sockets 0", "1..=256"),
        ("--transactions 0", "--transactions"),
        ("--remote-ns NaN", "nanoseconds"),
        ("--hit-ns 0", "nanoseconds"),
        ("--against-threads --cores 4", "cannot be used with"),
        ("--against-threads --systems floor", "at least two systems"),
        (
            "--against-threads --systems floor,fine-unpadded",
            "only in the model",
        ),
    ] {
        let (output, directory) = command(arguments);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && error.contains(complaint),
            "{arguments}: {error}"
        );
        assert!(output.stdout.is_empty() && !directory.path().join("lab-out").exists());
    }
}
