//! The version of the header, and that of the library.

/// The header's version. A program keeps working with every later library.
pub const GRAINLOCK_VERSION_MAJOR: u32 = 0;
/// See GRAINLOCK_VERSION_MAJOR.
pub const GRAINLOCK_VERSION_MINOR: u32 = 1;
/// See GRAINLOCK_VERSION_MAJOR.
pub const GRAINLOCK_VERSION_PATCH: u32 = 0;
/// The three as one number, for comparing.
pub const GRAINLOCK_VERSION: u32 =
    GRAINLOCK_VERSION_MAJOR * 1_000_000 + GRAINLOCK_VERSION_MINOR * 1_000 + GRAINLOCK_VERSION_PATCH;

/// The GRAINLOCK_VERSION of the library that is running.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_version() -> u32 {
    GRAINLOCK_VERSION
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_the_packages_version() {
        let parts = [
            GRAINLOCK_VERSION_MAJOR,
            GRAINLOCK_VERSION_MINOR,
            GRAINLOCK_VERSION_PATCH,
        ];
        assert_eq!(
            parts.map(|it| it.to_string()).join("."),
            env!("CARGO_PKG_VERSION")
        );
    }
}
