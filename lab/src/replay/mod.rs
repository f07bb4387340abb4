//! `replay`: runs `.locks` schedules on the real manager. `notes/schedules.md` has the format.

mod parse;
mod player;
mod schedule;
mod text;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

pub use schedule::{Fault, Outcome, Schedule, Step};

use crate::output::Out;
use crate::tell;

/// The arguments of `replay`.
#[derive(clap::Args, Debug)]
#[command(after_help = "\
A schedule has one step a line, and may state each outcome:

  T1 lock S db/a => granted
  T2 lock X db/a => waits
  T1 end => ok, T2 granted

Exit status: 0 if all stated outcomes match, 1 if not, 2 if a file cannot be understood.")]
pub struct Args {
    /// The schedules. Each runs on a manager of its own.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

/// How a file fared. The worst one is the exit status.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Matches = 0,
    Differs = 1,
    NotUnderstood = 2,
}

/// Replays every file, also those after one that fails.
///
/// # Errors
/// If standard output cannot be written.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut worst = Verdict::Matches;
    for file in &args.files {
        if args.files.len() > 1 {
            // Only steps may hold the arrow.
            let name = file.display().to_string().replace("=>", "=\\>");
            writeln!(Out, "# {name}")?;
        }
        worst = worst.max(replay(file)?);
    }
    Ok(ExitCode::from(worst as u8))
}

fn replay(file: &Path) -> io::Result<Verdict> {
    let name = file.display();
    let complain = |Fault { line, cause }| tell!("{name}:{line}: {cause}\n");
    let schedule = match fs::read(file).map(|bytes| Schedule::parse(&bytes)) {
        Ok(Ok(schedule)) => schedule,
        Ok(Err(fault)) => {
            complain(fault);
            return Ok(Verdict::NotUnderstood);
        }
        Err(error) => {
            tell!("{name}: cannot read the file: {error}\n");
            return Ok(Verdict::NotUnderstood);
        }
    };
    if schedule.steps.is_empty() {
        tell!("{name}: warning: the file has no steps\n");
    }
    let mut verdict = Verdict::Matches;
    for played in schedule.play() {
        let (step, outcome) = match played {
            Ok(played) => played,
            Err(fault) => {
                complain(fault);
                // After a difference, the file's later steps may well make no sense.
                return Ok(match verdict {
                    Verdict::Matches => Verdict::NotUnderstood,
                    earlier => earlier,
                });
            }
        };
        writeln!(Out, "{} => {outcome}", step.text)?;
        if let Some(expected) = step.expected.as_ref().filter(|&stated| *stated != outcome) {
            tell!(
                "{name}:{}: {}\n  expected: {expected}\n  got:      {outcome}\n",
                step.line,
                step.text
            );
            verdict = Verdict::Differs;
        }
    }
    Ok(verdict)
}
