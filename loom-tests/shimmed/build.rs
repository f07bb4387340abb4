//! Selects the checker's back end for this copy of the library alone.

fn main() {
    println!("cargo:rerun-if-changed=build.rs");
    println!("cargo:rustc-cfg=grainlock_shim");
    println!("cargo:rustc-check-cfg=cfg(grainlock_shim, grainlock_portable, grainlock_unpadded)");
    println!("cargo:rustc-check-cfg=cfg(feature, values(any()))");
}
