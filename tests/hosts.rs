//! What the library may not assume of its host. Each test has a process of its own.
#![cfg(all(target_os = "linux", target_arch = "x86_64", not(miri)))]

use std::process::Command;
use std::thread;
use std::time::Duration;

use grainlock::{Error, Granularity, LockManager, Mode, Request, Wait};

/// Runs `work` in a new process, in which no manager has been built, and says whether that succeeds.
fn succeeds_afresh(work: impl FnOnce()) -> bool {
    if std::env::var_os("GRAINLOCK_AFRESH").is_some() {
        work();
        std::process::exit(0);
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    let output = child.env("GRAINLOCK_AFRESH", "1").output().unwrap();
    eprintln!("{}", String::from_utf8_lossy(&output.stderr));
    output.status.success()
}

/// From now on, `membarrier` on this thread or its children kills the process.
fn forbid_membarrier() {
    let step = |code: u32, k: u32, jf: u8| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(
            libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K,
            libc::SYS_membarrier as u32,
            1,
        ),
        step(libc::BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog {
        len: 4,
        filter: filter.as_mut_ptr(),
    };
    // SAFETY: the program outlives the calls, which only read it.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_DUMPABLE, 0, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program),
            0
        );
    }
}

/// Everything that has a heavy fence: a visit, a strong lock on a hot table, freeing, and closing.
fn work_out(locks: LockManager) {
    let table = locks.resource("db").child("table");
    (0..5_000).for_each(|row| locks.begin().lock(table.key(row), Mode::X).unwrap());
    locks.begin().lock(&table, Mode::X).unwrap();
    locks.set_granularity(&table, Granularity::Dynamic).unwrap();
    let mut large = locks.begin();
    (0..20_000).for_each(|row| large.lock(table.key(row), Mode::X).unwrap());
    assert_eq!(
        locks.begin().try_lock(table.key(7), Mode::S),
        Err(Error::Busy)
    );
    assert!(!locks.files().files.is_empty());
    drop(large);
    locks.trim();
    let _outlasting = locks.begin();
    drop(locks);
}

#[test]
fn a_manager_without_membarrier_never_makes_the_call() {
    assert!(succeeds_afresh(|| {
        forbid_membarrier();
        work_out(LockManager::builder().membarrier(false).build().unwrap());
    }));
}

#[test]
fn nor_does_it_on_a_thread_that_has_used_another_manager() {
    assert!(succeeds_afresh(|| {
        work_out(LockManager::new());
        forbid_membarrier();
        work_out(LockManager::builder().membarrier(false).build().unwrap());
    }));
}

#[test]
#[cfg(not(grainlock_portable))]
fn the_filter_of_those_tests_stops_a_default_manager() {
    assert!(!succeeds_afresh(|| {
        forbid_membarrier();
        work_out(LockManager::new());
    }));
}

#[test]
fn async_timeouts_fire_in_a_forked_child() {
    fn times_out() -> bool {
        let locks = LockManager::new();
        let row = locks.resource("row");
        let [mut holder, mut waiter] = [(); 2].map(|()| locks.begin());
        holder.lock(&row, Mode::X).unwrap();
        let request = Request::new(Mode::X).wait(Wait::For(Duration::from_millis(20)));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        let result = runtime.block_on(waiter.lock_async(&row, request));
        matches!(result, Err(Error::Timeout { .. }))
    }
    assert!(succeeds_afresh(|| {
        assert!(times_out());
        thread::sleep(Duration::from_millis(50));
        let mut status = 0;
        // SAFETY: the other threads are asleep, and the child ends without returning.
        unsafe {
            match libc::fork() {
                0 => {
                    libc::alarm(30);
                    libc::_exit(i32::from(!times_out()))
                }
                child => libc::waitpid(child, &mut status, 0),
            };
        }
        assert_eq!(status, 0);
    }));
}

/// Ids are leased to each cache in ranges, so a new range shows a new cache.
#[test]
#[cfg(not(grainlock_portable))]
fn cores_have_their_own_caches_although_the_main_thread_is_pinned() {
    fn pin(thread: libc::pid_t, cpu: usize) {
        // SAFETY: the set is plain data, and has the size given.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::CPU_SET(cpu, &mut set);
            assert_eq!(libc::sched_setaffinity(thread, size_of_val(&set), &set), 0);
        }
    }
    assert!(succeeds_afresh(|| {
        // SAFETY: as above.
        let cpus: Vec<_> = unsafe {
            let mut set = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of_val(&set), &mut set);
            (0..1024)
                .filter(|&cpu| libc::CPU_ISSET(cpu, &set))
                .collect()
        };
        pin(std::process::id() as libc::pid_t, cpus[0]);
        pin(0, cpus[0]);
        let locks = LockManager::new();
        let cache_on = |cpu| {
            pin(0, cpu);
            locks.begin().id() >> 16
        };
        let caches: Vec<_> = cpus.iter().chain(&cpus).map(|&cpu| cache_on(cpu)).collect();
        assert!(
            caches
                .into_iter()
                .eq((0..2).flat_map(|_| 0..cpus.len() as u64))
        );
    }));
}
