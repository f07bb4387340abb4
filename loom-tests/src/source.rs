//! Naming a step by the function that takes it, which outlasts a line number.

use std::cell::RefCell;
use std::collections::HashMap;

use checker::site::Site;

thread_local! {
    /// For each file, the function that each line is in.
    static FILES: RefCell<HashMap<&'static str, Vec<&'static str>>> = RefCell::default();
}

/// The last function that is declared before the site.
pub fn function_of(site: &Site) -> &'static str {
    FILES.with_borrow_mut(|files| {
        let file = site.file();
        files.entry(file).or_insert_with(|| functions(file))[site.location.line() as usize - 1]
    })
}

fn functions(file: &str) -> Vec<&'static str> {
    let path = format!("{}/../src/{file}", env!("CARGO_MANIFEST_DIR"));
    let source = std::fs::read_to_string(path).expect("the library's source is at hand");
    let mut current = "";
    let lines = source.leak().lines().map(|line| {
        let code = line.split("//").next().unwrap_or(line);
        if let Some((_, rest)) = code.split_once("fn ") {
            current = rest.split(['(', '<']).next().unwrap_or(rest);
        }
        current
    });
    lines.collect()
}
