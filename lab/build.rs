//! Builds the benchmark's Berkeley DB shim if the library is installed.

use std::env;
use std::path::PathBuf;

const SHIM: &str = "src/bench/systems/berkeley.c";

fn main() {
    println!("cargo::rerun-if-changed={SHIM}");
    println!("cargo::rerun-if-env-changed=GRAINLOCK_LAB_NO_BERKELEY_DB");
    println!("cargo::rustc-check-cfg=cfg(berkeley_db)");
    if env::var_os("GRAINLOCK_LAB_NO_BERKELEY_DB").is_none() && shim_links() {
        cc::Build::new().file(SHIM).compile("berkeley_shim");
        println!("cargo::rustc-link-lib=db");
        println!("cargo::rustc-cfg=berkeley_db");
    }
}

/// Whether the shim compiles and links as a program. A header alone proves nothing: macOS and the
/// BSDs ship a `db.h` that has no lock manager.
fn shim_links() -> bool {
    let out: PathBuf = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR").into();
    cc::Build::new().try_get_compiler().is_ok_and(|compiler| {
        compiler
            .to_command()
            .args(["-DLINK_PROBE", SHIM, "-ldb", "-o"])
            .arg(out.join("berkeley_probe"))
            .output()
            .is_ok_and(|output| output.status.success())
    })
}
