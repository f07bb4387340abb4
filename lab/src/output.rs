//! Where a command's text and files go. A reader that has seen enough, as `head` has, changes
//! neither what is measured and saved nor the exit status.

use std::fmt;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};

/// Standard output, which drops what nobody reads any more.
pub(crate) struct Out;

impl Write for Out {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        or_unread(io::stdout().write(bytes), bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        or_unread(io::stdout().flush(), ())
    }
}

fn or_unread<T>(result: io::Result<T>, unread: T) -> io::Result<T> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(unread),
        result => result,
    }
}

/// As `eprint!`, but never panics. There is nowhere else to report that standard error has failed.
#[macro_export]
macro_rules! tell {
    ($($arguments:tt)*) => {
        $crate::output::tell(format_args!($($arguments)*))
    };
}

/// What [`tell!`](crate::tell!) calls.
pub fn tell(text: fmt::Arguments<'_>) {
    // The test harness captures only the macros of `std`.
    #[cfg(test)]
    eprint!("{text}");
    #[cfg(not(test))]
    io::stderr().write_fmt(text).unwrap_or(());
}

/// Creates an output directory and tries it, so that a bad one is reported before the runs.
pub(crate) fn prepare(out: &Path) -> Result<()> {
    fs::create_dir_all(out)
        .with_context(|| format!("cannot create the directory {}", out.display()))?;
    (tempfile::tempfile_in(out).map(drop))
        .with_context(|| format!("cannot write in the directory {}", out.display()))
}
