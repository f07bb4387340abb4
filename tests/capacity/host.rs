//! What the capacity tests need of the native build. The shimmed build has its own such module.

pub const SMALL: bool = false;

pub fn between_steps() {}

/// Keeps the thread on its core until it is dropped. A thread that moves meets other caches, and a
/// script would then not fail in the same way twice.
pub struct Stay {
    #[cfg(target_os = "linux")]
    allowed: libc::cpu_set_t,
}

impl Stay {
    #[cfg(not(target_os = "linux"))]
    pub fn here() -> Stay {
        Stay {}
    }

    #[cfg(target_os = "linux")]
    pub fn here() -> Stay {
        // The library counts the cores once, and must do so before that.
        drop(grainlock::LockManager::new());
        // SAFETY: a set is plain bits, and each call is given its size.
        unsafe {
            let mut allowed = std::mem::zeroed();
            let mut here = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut allowed);
            if let Ok(core @ 0..1024) = usize::try_from(libc::sched_getcpu()) {
                libc::CPU_SET(core, &mut here);
                libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &here);
            }
            Stay { allowed }
        }
    }
}

#[cfg(target_os = "linux")]
impl Drop for Stay {
    fn drop(&mut self) {
        // SAFETY: the call is given the set's size.
        unsafe { libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &self.allowed) };
    }
}
