//! Compiles the library's source against the virtual machine. The flags reach one package only.

fn main() {
    println!("cargo:rerun-if-changed=../build.rs");
    println!("cargo:rustc-check-cfg=cfg(feature, values(any()))");
    println!("cargo:rustc-cfg=grainlock_shim");
    if env!("CARGO_PKG_NAME").ends_with("unpadded") {
        println!("cargo:rustc-cfg=grainlock_unpadded");
    }
}
