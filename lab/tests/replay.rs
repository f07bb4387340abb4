//! `replay`: every schedule under `schedules/`, the reader, and the command.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use grainlock::Granularity;
use grainlock_lab::replay::{Fault, Schedule};

fn schedules() -> Vec<PathBuf> {
    let list = |folder: &Path| {
        fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/schedules");
    list(&root).flat_map(|folder| list(&folder)).collect()
}

#[test]
fn every_schedule_gives_its_outcomes_under_both_granularities() {
    let mut differences = Vec::new();
    assert!(schedules().len() > 60);
    for file in schedules() {
        let written = Schedule::parse(&fs::read(&file).unwrap()).unwrap();
        for forced in [None, Some(Granularity::Fine), Some(Granularity::Dynamic)] {
            let schedule = forced
                .into_iter()
                .fold(written.clone(), Schedule::with_granularity);
            let difference = schedule.play().find_map(|played| match played {
                // `published` shows the cost, which is what granularity does change.
                Ok((step, _)) if forced.is_some() && step.text.starts_with("published") => None,
                Ok((step, outcome)) if step.expected.as_ref() == Some(&outcome) => None,
                Ok((step, outcome)) => Some(format!("line {}: got {outcome}", step.line)),
                Err(fault) => Some(fault.to_string()),
            });
            differences.extend(difference.map(|what| format!("{file:?} {forced:?} {what}")));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

fn transcript(bytes: &[u8]) -> Result<String, Fault> {
    (Schedule::parse(bytes)?.play())
        .map(|played| played.map(|(step, outcome)| format!("{} => {outcome}\n", step.text)))
        .collect()
}

const SAMPLE: &str = "T1 lock S/X db/Ä => granted\nT2 lock X db/Ä => waits\n\
                      T3 try X db/ä => granted\nT1 end => ok, T2 granted\n";

#[test]
fn files_are_read_as_people_save_them() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let marked = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let files = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        utf16(SAMPLE, u16::to_be_bytes),
        marked
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect(),
        SAMPLE.replace('\n', "\r").into(),
        SAMPLE
            .replace(' ', " \t\u{a0}")
            .replace('\n', " # a => b\n\n  ")
            .into(),
        SAMPLE.replace(" => ", "=>").trim_end().into(),
        SAMPLE
            .replace("lock S/X", "LOCK s/x")
            .replace("end", "End")
            .replace("ok", "OK")
            .into(),
        [
            b"# caf\xe9\nSET Victim YOUNGEST\n",
            SAMPLE.as_bytes(),
            b"\x1a",
        ]
        .concat(),
    ];
    for file in files {
        assert_eq!(transcript(&file).as_deref(), Ok(SAMPLE), "{file:?}");
    }
}

#[test]
fn anything_else_gets_its_line_and_cause() {
    let deep = format!("T1 lock S {}a", "a/".repeat(grainlock::MAX_DEPTH));
    let long = format!("T1 lock S {}", "a".repeat(grainlock::MAX_KEY_LEN + 1));
    let cases: [(&[u8], usize, &str); 23] = [
        (b"\n# c\nT1 grab S a", 3, "unknown verb `grab`"),
        (b"T1 lock Q a", 1, "unknown mode `Q`"),
        (b"T1 lock S", 1, "expected `T lock MODE PATH`"),
        (b"T1 end now", 1, "expected `T end`"),
        (b"T1", 1, "expected a verb"),
        (b"=> ok", 1, "expected a step"),
        (b"T1 end =>", 1, "the outcome is missing"),
        (b"T1 end => fine", 1, "unknown outcome `fine`"),
        (b"T1 end => ok, T2", 1, "after the comma"),
        (b"T1 lock S a//b", 1, "empty segment"),
        (deep.as_bytes(), 1, "deeper than the limit"),
        (long.as_bytes(), 1, "longer than the limit"),
        (b"split a/1 b/2", 1, "children of one parent"),
        (b"T1 end\r\nset budget 3", 2, "before the first step"),
        (b"set budget 0", 1, "a whole number from 1"),
        (b"set colour red", 1, "unknown setting `colour`"),
        (b"set victim oldest", 1, "youngest|requester"),
        (
            b"\nset escalation adaptive\nset victim youngest",
            2,
            "set budget N",
        ),
        (b"T1 end\nT1 lock S caf\xe9", 2, "save the file as UTF-8"),
        (b"PK\x03\x04", 1, "is this a text file?"),
        (b"T1 lock X a\nT2 lock X a\nT2 lock X b", 3, "T2 is waiting"),
        (
            b"T1 savepoint p\nT1 end\nT1 rollback p",
            3,
            "no savepoint `p`",
        ),
        (
            b"T savepoint p\nT savepoint q\nT rollback p\nT rollback q",
            4,
            "no savepoint `q`",
        ),
    ];
    for (file, line, cause) in cases {
        let fault = transcript(file).unwrap_err();
        assert!(
            fault.line == line && fault.cause.contains(cause),
            "{cause}: {fault}"
        );
        assert!(fault.cause.len() < 200, "{fault}");
    }
}

/// Replays files named `0.locks` and so on, and gives the status and both streams.
fn command(files: &[Option<&str>]) -> (i32, String, String) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_grainlock-lab"));
    command.current_dir(&folder).arg("replay");
    for (number, text) in files.iter().enumerate() {
        let name = format!("{number}.locks");
        if let Some(text) = text {
            fs::write(folder.path().join(&name), text).unwrap();
        }
        command.arg(name);
    }
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, err)
}

#[test]
fn the_exit_status_tells_a_match_from_a_difference_from_nonsense() {
    assert_eq!(command(&[Some(SAMPLE)]), (0, SAMPLE.into(), String::new()));

    assert!(command(&[Some("")]).2.contains("has no steps"));

    let wrong = SAMPLE.replace("waits", "granted");
    let difference = "0.locks:2: T2 lock X db/Ä\n  expected: granted\n  got:      waits\n";
    assert_eq!(
        command(&[Some(&wrong)]),
        (1, SAMPLE.into(), difference.into())
    );
    let derailed = "T1 lock X a\nT2 lock X a => granted\nT2 unlock a => ok";
    assert_eq!(command(&[Some(derailed)]).0, 1);

    let (status, out, err) = command(&[Some("T1 end\nT1 stop"), None, Some(&wrong)]);
    assert_eq!((status, out.matches("=>").count()), (2, 4));
    assert!(err.starts_with("0.locks:2: unknown verb") && err.contains("1.locks: cannot read"));
}
