//! Everything that depends on the processor or the operating system, each with a portable
//! fallback. `--cfg grainlock_portable` selects the fallbacks everywhere, and so does Miri.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

pub(crate) use os::{ask_for_huge_pages, asymmetric_fences, current_core, heavy_fence};
#[cfg(all(target_arch = "x86_64", not(grainlock_portable), not(miri)))]
pub(crate) use processor::tagged;
pub(crate) use processor::{clock, delayed, prefetch_read, prefetch_write};

/// How many core numbers have been given out. They go to CPUs in order of first use.
static NUMBERED: AtomicUsize = AtomicUsize::new(0);

fn parallelism() -> usize {
    static AT_FIRST: OnceLock<usize> = OnceLock::new();
    *AT_FIRST.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// The machine's CPUs, whichever of them the process may use now. Every core number is less.
pub(crate) fn core_limit() -> usize {
    static LIMIT: OnceLock<usize> = OnceLock::new();
    *LIMIT.get_or_init(|| os::cpus().max(parallelism()))
}

/// Every core number that was given out before this call is less.
pub(crate) fn cores_in_use() -> usize {
    // SeqCst pairs with the update in `new_core`, so a reader of cells passes over none that is in use.
    NUMBERED.load(SeqCst).clamp(1, core_limit())
}

/// About how many threads can run at once.
pub(crate) fn cores() -> usize {
    cores_in_use().max(parallelism())
}

fn new_core() -> usize {
    // SeqCst pairs with the load in `cores_in_use`.
    NUMBERED.fetch_add(1, SeqCst) % core_limit()
}

#[cfg(all(target_os = "linux", not(grainlock_portable), not(miri)))]
mod os {
    use std::sync::OnceLock;
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::{AcqRel, Acquire};

    /// The most CPUs that Linux supports.
    const MOST_CPUS: usize = 8192;

    /// For each CPU, one more than its core number, or 0.
    static CORES: [AtomicU32; MOST_CPUS] = [const { AtomicU32::new(0) }; MOST_CPUS];

    // These go through libc because rustix's own vDSO lookup crashes under valgrind.

    const PRIVATE_EXPEDITED: libc::c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: libc::c_int = 1 << 4;

    fn membarrier(command: libc::c_int) -> bool {
        // SAFETY: the call takes no pointers.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
    }

    /// No thread's affinity can tell this, since any may be pinned.
    pub(super) fn cpus() -> usize {
        // The C library's answer comes second, since musl's is the caller's affinity.
        let present = std::fs::read_to_string("/sys/devices/system/cpu/present");
        let last = |list: String| list.trim().rsplit(['-', ',']).next()?.parse::<usize>().ok();
        // SAFETY: the call takes no pointers.
        let configured = || unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) }.max(1) as usize;
        (present.ok().and_then(last)).map_or_else(configured, |last| last + 1)
    }

    /// The core that the thread runs on. It is a hint, and may be stale at once.
    #[inline]
    pub(crate) fn current_core() -> usize {
        // SAFETY: the call takes no arguments.
        let place = &CORES[unsafe { libc::sched_getcpu() } as usize % MOST_CPUS];
        // Acquire pairs with the CAS in `number`, so the core is counted as in use.
        match place.load(Acquire) {
            0 => number(place),
            core => core as usize - 1,
        }
    }

    #[cold]
    #[inline(never)]
    fn number(place: &AtomicU32) -> usize {
        let core = super::new_core();
        // Release pairs with the Acquire in `current_core`.
        (place.compare_exchange(0, core as u32 + 1, AcqRel, Acquire))
            .map_or_else(|other| other as usize - 1, |_| core)
    }

    /// Asks that the huge pages which lie wholly in some memory be mapped as such. It may be refused.
    pub(crate) fn ask_for_huge_pages(memory: *mut u8, bytes: usize) {
        const HUGE: usize = 2 << 20;
        let skipped = memory.addr().wrapping_neg() % HUGE;
        if let whole @ 1.. = bytes.saturating_sub(skipped) / HUGE * HUGE {
            let first = memory.wrapping_add(skipped).cast();
            // SAFETY: this advice changes no contents, and the kernel checks the range.
            unsafe { libc::madvise(first, whole, libc::MADV_HUGEPAGE) };
        }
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
                "grainlock: membarrier failed; allow it in the sandbox, or build the manager with membarrier(false)"
            );
            std::process::abort();
        }
    }
}

#[cfg(not(all(target_os = "linux", not(grainlock_portable), not(miri))))]
mod os {
    pub(super) fn cpus() -> usize {
        1
    }

    /// Threads are dealt out to cores in turn.
    #[inline]
    pub(crate) fn current_core() -> usize {
        thread_local!(static CORE: usize = super::new_core());
        CORE.try_with(|core| *core).unwrap_or(0)
    }

    pub(crate) fn asymmetric_fences() -> bool {
        false
    }

    pub(crate) fn ask_for_huge_pages(_memory: *mut u8, _bytes: usize) {}

    /// Nothing calls it here.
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
        const { assert!(size_of::<T>() == 64 && align_of::<T>() >= 16) };
        let bits: u32;
        // SAFETY: it reads the 64 bytes of `line`, which is aligned as these instructions need.
        unsafe {
            std::arch::asm!(
                "movd {tag}, {hash:e}",
                "pshufd {tag}, {tag}, 0",
                "movaps {low}, [{line}]",
                "shufps {low}, [{line} + 16], 0xdd",
                "movaps {high}, [{line} + 32]",
                "shufps {high}, [{line} + 48], 0xdd",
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
                options(nostack, readonly, preserves_flags),
            );
        }
        bits % 256
    }

    /// Fetches a line, and leaves other cores their copies.
    #[inline]
    pub(crate) fn prefetch_read<T>(line: *const T) {
        // SAFETY: a prefetch cannot fault or change memory.
        unsafe {
            std::arch::asm!("prefetcht0 [{}]", in(reg) line, options(nostack, readonly, preserves_flags));
        }
    }

    /// Fetches a line for writing, so that a load and then a CAS cost one transfer, not two.
    #[inline]
    pub(crate) fn prefetch_write<T>(line: *const T) {
        // SAFETY: a prefetch cannot fault or change memory, and is a no-op where it is unknown.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) line, options(nostack, readonly, preserves_flags));
        }
    }
}

#[cfg(not(all(target_arch = "x86_64", not(grainlock_portable), not(miri))))]
mod processor {
    use std::sync::OnceLock;
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;
    use std::time::Instant;

    /// Nanoseconds, or on a target without a clock, a microsecond for each reading.
    #[inline]
    pub(crate) fn clock() -> u64 {
        static START: OnceLock<Option<Instant>> = OnceLock::new();
        static READINGS: AtomicU64 = AtomicU64::new(0);
        match START.get_or_init(crate::sync::now) {
            Some(start) => start.elapsed().as_nanos() as u64,
            // Relaxed: it orders nothing but itself.
            None => READINGS.fetch_add(1_000, Relaxed),
        }
    }

    #[inline]
    pub(crate) fn prefetch_read<T>(_line: *const T) {}

    #[inline]
    pub(crate) fn prefetch_write<T>(_line: *const T) {}

    #[inline]
    pub(crate) fn delayed<T>(line: &T) -> &T {
        line
    }
}
