//! The `grainlock-lab` command.

fn main() {}
