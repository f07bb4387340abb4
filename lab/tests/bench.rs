//! `grainlock-lab bench` from the outside. Nothing here depends on speed.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

/// The sections that end every report.
const LEGEND: usize = 2;

fn bench(out: &Path, flags: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_grainlock-lab"));
    command.args(["bench", "--out"]).arg(out);
    command.args(flags.split_whitespace()).output().unwrap()
}

fn stdout(out: &Path, flags: &str) -> String {
    let output = bench(out, flags);
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}");
    String::from_utf8(output.stdout).unwrap()
}

fn json(flags: &str) -> Value {
    let out = tempfile::tempdir().unwrap();
    serde_json::from_str(&stdout(out.path(), &format!("--json {flags}"))).unwrap()
}

fn records<'a>(report: &'a Value, metric: &str) -> Vec<&'a Value> {
    let all = report["records"].as_array().unwrap().iter();
    all.filter(|record| record["metric"] == metric).collect()
}

#[test]
fn a_run_prints_tables_and_writes_three_files_that_agree() {
    let out = tempfile::tempdir().unwrap();
    let flags = "--workloads rows --threads 1,2,3 --rounds 2 --duration 1ms --targets";
    let text = stdout(out.path(), flags);
    assert!(text.contains("rows, 2 threads: speed of grainlock against lock-db"));
    assert!(text.contains("berkeley-db") != text.contains("Berkeley DB is absent"));

    let read = |name| fs::read_to_string(out.path().join(name)).unwrap();
    let report: Value = serde_json::from_str(&read("bench.json")).unwrap();
    let all = report["records"].as_array().unwrap();
    assert!(
        all.iter()
            .all(|r| r["samples"].as_array().unwrap().len() == 2)
    );
    assert_eq!(read("bench.csv").lines().count(), all.len() + 1);

    // A target's figure is the ratio in the table.
    let ratios = records(&report, "ratio");
    let floor = ratios.iter().find(|r| r["system"] == "floor").unwrap();
    assert_eq!(report["targets"][0]["measured"], floor["median"]);

    assert!(read("bench-plots/rows-1.svg").contains("mutex-map"));
    let page = read("bench.html");
    assert!(page.contains("<svg") && page.contains("mutex-map"));
    assert!(!page.contains("src=") && !page.contains("<link"));
}

#[test]
fn every_workload_runs_on_its_systems() {
    let report = json("--transactions 1 --threads 2");
    let times = records(&report, "ns_per_lock");
    let ours = times.iter().filter(|r| r["system"] == "grainlock");
    assert_eq!(ours.count(), 13);
}

#[test]
fn shape_flags_choose_the_custom_workload() {
    let out = tempfile::tempdir().unwrap();
    let flags = "--skew 4 --write-ratio 0.25 --transaction-size 100 --transactions 5 --threads 2";
    let text = stdout(out.path(), &format!("{flags} --systems dynamic"));
    assert!(text.contains("100 Zipfian (4) rows, 25% written"), "{text}");
    assert_eq!(text.matches("\n== ").count(), 1 + LEGEND, "{text}");
}

#[test]
fn the_other_suites_run_and_check_their_outcomes() {
    let suites = "--suites latency,hand-over,memory,scale,probe";
    let report = json(&format!("{suites} --shrink 200 --rounds 1 --duration 1ms"));
    assert_eq!(records(&report, "ms").len(), 15);
    assert!(!records(&report, "p99.9_us").is_empty());
    assert!(!records(&report, "least_share").is_empty());

    // The mutex map cannot keep a key and a value in less than their 16 bytes.
    let bytes = records(&report, "allocated_bytes_per_lock");
    let map = bytes.iter().find(|r| r["system"] == "mutex-map").unwrap();
    assert!(map["median"].as_f64().unwrap() > 16.0);
}

#[test]
fn a_suite_that_cannot_use_the_systems_says_so() {
    let flags = "--suites hand-over,memory,scale --systems floor --shrink 1000 --rounds 1";
    let notices = json(flags)["notices"].to_string();
    for notice in [
        "hand-over suite was left out",
        "memory suite was left out",
        "only grainlock",
    ] {
        assert!(notices.contains(notice), "{notices}");
    }
}

#[test]
#[ignore = "slow"]
fn every_shape_runs_and_is_judged() {
    let report = json("--suites shapes --transactions 1 --systems grainlock,mutex-map");
    let shapes = grainlock_shapes::NAMED.len();
    assert_eq!(records(&report, "ns_per_lock").len(), shapes * 2 * 2);
    let targets = report["targets"].as_array().unwrap();
    assert_eq!(targets.len(), shapes * 2 + 1);

    let logs = records(&report, "ratio")
        .into_iter()
        .map(|r| r["median"].as_f64().unwrap().ln());
    let mean = (logs.sum::<f64>() / (shapes * 2) as f64).exp();
    for stated in [
        &targets[shapes * 2]["measured"],
        &records(&report, "mean_ratio")[0]["median"],
    ] {
        assert!((stated.as_f64().unwrap() / mean - 1.0).abs() < 1e-9);
    }
}

#[test]
fn chosen_shapes_run_alone_and_leave_the_means_unjudged() {
    let out = tempfile::tempdir().unwrap();
    let flags = "--shapes upgrades,page-handles --threads 2 --rounds 2 --duration 1ms --targets";
    let text = stdout(out.path(), flags);
    assert_eq!(text.matches("\n== ").count(), 3 + LEGEND, "{text}");
    assert_eq!(
        text.matches("dynamic against grainlock").count(),
        2,
        "{text}"
    );
    assert_eq!(text.matches("against noxu-txn").count(), 1, "{text}");
    assert!(!text.contains("geometric mean speed"), "{text}");
    let page = fs::read_to_string(out.path().join("bench.html")).unwrap();
    assert!(page.contains("<svg") && page.contains("8 rows, 100% upgraded"));
}

#[test]
fn the_report_opens_with_a_summary_and_defines_what_it_shows() {
    let out = tempfile::tempdir().unwrap();
    let flags = "--suites memory,shapes --shrink 1000 --shapes four,shared-reads --transactions 2";
    let text = stdout(out.path(), flags);
    let page = fs::read_to_string(out.path().join("bench.html")).unwrap();
    assert_eq!(text.find("\n== "), text.find("\n== summary"));
    assert!(page.contains("<h2 id=\"s0\">summary"));
    for shown in [&text, &page] {
        assert!(!shown.contains("verdict") && shown.contains("Rounds: memory 1, shapes 1"));
        assert!(shown.contains("rustc 1.") && shown.contains("released by a plain store"));
        assert!(shown.contains("pessimistic") != shown.contains("RocksDB is absent"));
    }

    let report = fs::read_to_string(out.path().join("bench.json")).unwrap();
    let report: Value = serde_json::from_str(&report).unwrap();
    assert!(!report["targets"].as_array().unwrap().is_empty());
    let ratios = records(&report, "ratio")
        .into_iter()
        .filter(|r| r["system"] == "noxu-txn");
    let worst = ratios
        .map(|r| r["median"].as_f64().unwrap())
        .reduce(f64::min);
    let row = text.lines().find(|it| it.starts_with("noxu-txn")).unwrap();
    let cells: Vec<_> = row.split_whitespace().collect();
    let stated: f64 = cells[4].trim_end_matches('x').parse().unwrap();
    assert!(
        (stated - worst.unwrap()).abs() <= 0.005 + stated / 100.0,
        "{row}"
    );
    let cases = cells[cells.len() - 3..]
        .iter()
        .map(|it| it.parse::<u32>().unwrap());
    assert_eq!(cases.sum::<u32>(), 4);
}

#[test]
fn mixtures_are_judged_by_the_worst_and_shown_with_their_parameters() {
    let out = tempfile::tempdir().unwrap();
    let text = stdout(out.path(), "--seed 5 --mixtures 3 --transactions 2");
    let report = fs::read_to_string(out.path().join("bench.json")).unwrap();
    let report: Value = serde_json::from_str(&report).unwrap();
    let median = |record: &Value| record["median"].as_f64().unwrap();
    let ratios = records(&report, "ratio")
        .into_iter()
        .filter(|r| r["system"] == "mutex-map");
    let worst = ratios
        .min_by(|a, b| median(a).total_cmp(&median(b)))
        .unwrap();
    assert_eq!(report["targets"][0]["measured"], worst["median"]);

    let case = worst["case"].as_str().unwrap();
    let shape = case.parse::<grainlock_shapes::Workload>().unwrap().shape;
    let first = text
        .lines()
        .find(|line| line.starts_with("mixture-5-"))
        .unwrap();
    assert!(
        first.starts_with(case) && first.ends_with(&shape.to_string()),
        "{text}"
    );
}

#[test]
fn bad_flags_get_a_clear_error_and_write_nothing() {
    let parent = tempfile::tempdir().unwrap();
    let out = parent.path().join("out");
    for (flags, expected) in [
        ("--skew -1", "a number from 0 to 4"),
        ("--skew NaN", "a number from 0 to 4"),
        ("--write-ratio 50", "a number from 0 to 1"),
        ("--transaction-size 0", "a whole number from 1 to"),
        ("--threads 1,0", "a whole number from 1 to 4096"),
        ("--rounds 1.5", "a whole number"),
        ("--duration 5", "with its unit"),
        ("--duration 0s", "from 1ms"),
        ("--duration 1s --transactions 5", "cannot be used with"),
        ("--systems postgres", "possible values: grainlock"),
        ("--workloads rows --skew 1", "custom workload"),
        ("--workloads rows --suites memory", "lists neither"),
        ("--shapes round", "expected one of single, four"),
        ("--shapes mixture-1", "mixture-SEED-NUMBER"),
        ("--shapes rows --suites memory", "for the shapes suite"),
        ("--mixtures 0", "a whole number from 1 to"),
        ("--seed -1", "a whole number from 0 to"),
        ("--seed 1 --suites shapes", "for the mixtures suite"),
        ("--suites shapes --systems floor", "floor cannot run shapes"),
    ] {
        let output = bench(&out, flags);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{flags}");
        assert!(errors.contains(expected), "{flags}: {errors}");
        assert!(!out.exists(), "{flags}");
    }

    fs::write(&out, "a file").unwrap();
    let errors = String::from_utf8(bench(&out, "").stderr).unwrap();
    assert!(errors.contains("cannot create the directory"), "{errors}");
}
