//! Everything that depends on the processor or the operating system, each with a portable
//! fallback. `--cfg grainlock_portable` selects the fallbacks everywhere.

use std::sync::OnceLock;

pub(crate) use os::{asymmetric_fences, current_core, heavy_fence};
#[cfg(all(target_arch = "x86_64", not(grainlock_portable), not(miri)))]
pub(crate) use processor::tagged;
pub(crate) use processor::{clock, delayed, prefetch_write};

/// How many cores the process may use. Core numbers are taken modulo this.
pub(crate) fn cores() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| {
        os::cores().max(std::thread::available_parallelism().map_or(1, usize::from))
    })
}

#[cfg(all(target_os = "linux", not(grainlock_portable)))]
mod os {
    use std::sync::OnceLock;

    // These go through libc because rustix's own vDSO lookup crashes under valgrind.

    const PRIVATE_EXPEDITED: libc::c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: libc::c_int = 1 << 4;

    fn membarrier(command: libc::c_int) -> bool {
        // SAFETY: the call takes no pointers.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
    }

    /// One more than the highest core of the first thread: the caller may already be pinned.
    pub(super) fn cores() -> usize {
        let mut mask: [libc::c_ulong; 128] = [0; 128];
        // SAFETY: the kernel writes no more than the size given, and a set is an array of such words.
        unsafe {
            libc::sched_getaffinity(libc::getpid(), size_of_val(&mask), mask.as_mut_ptr().cast())
        };
        let last = mask.iter().rposition(|&word| word != 0);
        last.map_or(1, |at| {
            at * libc::c_ulong::BITS as usize + mask[at].ilog2() as usize + 1
        })
    }

    /// The core that the thread runs on. It is a hint, and may be stale at once.
    #[inline]
    pub(crate) fn current_core() -> usize {
        // SAFETY: the call takes no arguments.
        usize::try_from(unsafe { libc::sched_getcpu() }).unwrap_or(0)
    }

    /// Whether [`heavy_fence`] works here.
    pub(crate) fn asymmetric_fences() -> bool {
        static REGISTERED: OnceLock<bool> = OnceLock::new();
        *REGISTERED.get_or_init(|| membarrier(REGISTER_PRIVATE_EXPEDITED))
    }

    /// Makes every running thread of the process execute a full fence.
    pub(crate) fn heavy_fence() {
        // After registration the call fails only while the kernel is short of memory, or when a
        // sandbox has forbidden it since. Going on without the fence could grant a lock wrongly.
        let fenced = (0..10_000).any(|round| {
            let fenced = membarrier(PRIVATE_EXPEDITED);
            if !fenced {
                crate::sync::snooze(round);
            }
            fenced
        });
        if !fenced {
            eprintln!(
                "grainlock: the membarrier system call stopped working; allow it in the sandbox"
            );
            std::process::abort();
        }
    }
}

#[cfg(not(all(target_os = "linux", not(grainlock_portable))))]
mod os {
    use std::sync::atomic::{AtomicUsize, Ordering};

    pub(super) fn cores() -> usize {
        1
    }

    /// Threads are dealt out to cores in turn.
    #[inline]
    pub(crate) fn current_core() -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        // Relaxed: the number is only a hint.
        thread_local!(static CORE: usize = NEXT.fetch_add(1, Ordering::Relaxed));
        CORE.try_with(|core| *core).unwrap_or(0)
    }

    pub(crate) fn asymmetric_fences() -> bool {
        false
    }

    /// Has no light half to pair with here: no latch is ever biased.
    pub(crate) fn heavy_fence() {}
}

#[cfg(all(target_arch = "x86_64", not(grainlock_portable), not(miri)))]
mod processor {
    /// A time stamp that orders transactions by age without a shared counter.
    #[inline]
    pub(crate) fn clock() -> u64 {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        unsafe { std::arch::x86_64::_rdtsc() }
    }

    /// The same reference, a few cycles later. A load that overtakes the prefetch of its line gets
    /// the line shared, and the write then needs a second transfer.
    #[inline(always)]
    pub(crate) fn delayed<T>(line: &T) -> &T {
        let mut address = std::ptr::from_ref(line).addr();
        // SAFETY: multiplying by one touches no memory, and leaves the address that of `line`.
        unsafe {
            std::arch::asm!("imul {0}, {0}, 1", "imul {0}, {0}, 1", inout(reg) address, options(nostack, nomem));
            &*std::ptr::from_ref(line).with_addr(address)
        }
    }

    /// For each of a line's eight words, a bit that says whether its top sixteen bits are those of
    /// `hash`. Each word is read as by a `SeqCst` load, which on this processor is a plain one.
    #[inline(always)]
    pub(crate) fn tagged<T>(line: &T, hash: u32) -> u32 {
        const { assert!(size_of::<T>() == 64) };
        let bits: u32;
        // SAFETY: it reads the 64 bytes of `line`, and `movups` needs no alignment.
        unsafe {
            std::arch::asm!(
                "movd {tag}, {hash:e}",
                "pshufd {tag}, {tag}, 0",
                "movups {low}, [{line}]",
                "movups {other}, [{line} + 16]",
                "shufps {low}, {other}, 0xdd",
                "movups {high}, [{line} + 32]",
                "movups {other}, [{line} + 48]",
                "shufps {high}, {other}, 0xdd",
                "pcmpeqw {low}, {tag}",
                "pcmpeqw {high}, {tag}",
                "packssdw {low}, {high}",
                "packsswb {low}, {low}",
                "pmovmskb {bits:e}, {low}",
                line = in(reg) line,
                hash = in(reg) hash,
                bits = lateout(reg) bits,
                tag = out(xmm_reg) _,
                low = out(xmm_reg) _,
                high = out(xmm_reg) _,
                other = out(xmm_reg) _,
                options(nostack, readonly, preserves_flags),
            );
        }
        bits % 256
    }

    /// Fetches a line for writing, so that a load and then a CAS cost one transfer, not two.
    #[inline]
    pub(crate) fn prefetch_write<T>(line: &T) {
        // SAFETY: a prefetch cannot fault or change memory, and is a no-op where it is unknown.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) line, options(nostack, readonly, preserves_flags));
        }
    }
}

#[cfg(not(all(target_arch = "x86_64", not(grainlock_portable), not(miri))))]
mod processor {
    use std::sync::OnceLock;
    use std::time::Instant;

    #[inline]
    pub(crate) fn clock() -> u64 {
        static START: OnceLock<Instant> = OnceLock::new();
        START.get_or_init(Instant::now).elapsed().as_nanos() as u64
    }

    #[inline]
    pub(crate) fn prefetch_write<T>(_line: &T) {}

    #[inline]
    pub(crate) fn delayed<T>(line: &T) -> &T {
        line
    }
}
