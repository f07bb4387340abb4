//! The program that `.ci/instructions` runs under callgrind.
//!
//! `instructions list [SHAPE...]` prints the names of those shapes, or of all.
//! `instructions fine|dynamic SHAPE` plays one, and prints the locks taken inside [`counted`].

use std::env;
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use grainlock::Granularity;
use grainlock_shapes::{CALLS, Call, Workload, steady_state};

/// Each manager draws its own hash seed, which decides whether the few ancestors collide.
const MANAGERS: usize = 3;
/// A shape that holds this many locks is slow to set up, and gets one manager.
const MANY_LOCKS: u64 = 50_000;

// From `callgrind.h`.
const START_INSTRUMENTATION: u64 = 0x4354_0004;
const STOP_INSTRUMENTATION: u64 = 0x4354_0005;

/// Callgrind collects inside this function only.
#[inline(never)]
#[unsafe(no_mangle)]
fn counted(play: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    // Not a tail call, so that the function stays on the stack.
    std::hint::black_box(play())
}

/// Callgrind is many times slower while it instruments, so it does not during set-up and warm-up.
fn instrumented(play: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    ask_callgrind(START_INSTRUMENTATION);
    let outcome = counted(play);
    ask_callgrind(STOP_INSTRUMENTATION);
    outcome
}

/// Makes a client request as `valgrind.h` does. Outside valgrind it has no effect.
#[cfg(target_arch = "x86_64")]
fn ask_callgrind(request: u64) {
    let arguments = [request, 0, 0, 0, 0, 0];
    // SAFETY: the rotations add up to two whole turns, and the exchange is of a register with
    // itself. Valgrind reads the six words at `rax`, and answers in `rdx`.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") arguments.as_ptr(),
            inout("rdx") 0u64 => _,
            options(nostack),
        );
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn ask_callgrind(_: u64) {}

fn call(name: &str) -> Option<&'static Call> {
    CALLS.iter().find(|call| call.name == name)
}

fn locks(name: &str, granularity: Granularity) -> Result<usize> {
    if let Some(call) = call(name) {
        return (0..MANAGERS)
            .map(|_| call.steady_state(granularity, instrumented))
            .sum();
    }
    let shape = &workload(name)?.shape;
    let held = shape.standing + shape.rows as u64 * u64::from(shape.open);
    let managers = if held < MANY_LOCKS { MANAGERS } else { 1 };
    (0..managers)
        .map(|_| steady_state(shape, granularity, instrumented))
        .sum()
}

fn workload(name: &str) -> Result<Workload> {
    (name.parse()).map_err(|expected| anyhow!("no shape is called '{name}': {expected}"))
}

fn run(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["list"] => {
            Workload::named().for_each(|workload| println!("{}", workload.name));
            CALLS.iter().for_each(|call| println!("{}", call.name));
        }
        ["list", names @ ..] => {
            for name in names {
                match call(name) {
                    Some(call) => println!("{}", call.name),
                    None => println!("{}", workload(name)?.name),
                }
            }
        }
        ["fine", name] => println!("{}", locks(name, Granularity::Fine)?),
        ["dynamic", name] => println!("{}", locks(name, Granularity::Dynamic)?),
        _ => bail!("usage: instructions list [SHAPE...] | fine SHAPE | dynamic SHAPE"),
    }
    Ok(())
}

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
