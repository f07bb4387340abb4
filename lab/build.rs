//! Builds the benchmark's shim for each optional peer that is installed, and notes the compiler.

use std::env;
use std::path::PathBuf;
use std::process::Command;

/// The cfg that each sets, its shim, and the library that it needs.
const PEERS: [(&str, &str, &str); 2] = [
    ("berkeley_db", "src/bench/systems/berkeley.c", "db"),
    ("rocksdb", "src/bench/systems/rocks.cc", "rocksdb"),
];

fn main() {
    for (peer, shim, library) in PEERS {
        let veto = format!("GRAINLOCK_LAB_NO_{}", peer.to_uppercase());
        println!("cargo::rerun-if-changed={shim}");
        println!("cargo::rerun-if-env-changed={veto}");
        println!("cargo::rustc-check-cfg=cfg({peer})");
        let mut build = cc::Build::new();
        if shim.ends_with(".cc") {
            build.cpp(true).std("c++17").warnings(false);
        }
        if env::var_os(veto).is_none() && links(&build, shim, library) {
            build.file(shim).compile(&format!("{peer}_shim"));
            println!("cargo::rustc-link-lib={library}");
            println!("cargo::rustc-cfg={peer}");
        }
    }
    let rustc = Command::new(env::var_os("RUSTC").expect("cargo sets RUSTC"))
        .arg("-V")
        .output();
    let version = rustc.map(|output| output.stdout).unwrap_or_default();
    println!(
        "cargo::rustc-env=COMPILER={}",
        String::from_utf8_lossy(&version).trim()
    );
}

/// Whether a shim compiles and links as a program. A header alone proves nothing: macOS and the
/// BSDs ship a `db.h` that has no lock manager.
fn links(build: &cc::Build, shim: &str, library: &str) -> bool {
    let out: PathBuf = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR").into();
    build.try_get_compiler().is_ok_and(|compiler| {
        compiler
            .to_command()
            .args(["-DLINK_PROBE", shim, &format!("-l{library}"), "-o"])
            .arg(out.join("probe"))
            .output()
            .is_ok_and(|output| output.status.success())
    })
}
