/* Tells ThreadSanitizer about the synchronisation inside Rust's prebuilt standard library, which
 * is not instrumented. .ci/sanitize links each wrapper in front of the function that it names,
 * and defines the macros as those functions' mangled names. */
#include <stdbool.h>
#include <stdint.h>

void __tsan_acquire(void *address);
void __tsan_release(void *address);

#define PASTE(prefix, name) prefix##name
#define WRAP(name) PASTE(__wrap_, name)
#define REAL(name) PASTE(__real_, name)

/* The slow paths of Mutex and RwLock. Their fast paths and unlocks are inlined, and so seen. */
#define ACQUIRES(name)      \
    void REAL(name)(void *); \
    void WRAP(name)(void *lock) { REAL(name)(lock); __tsan_acquire(lock); }
ACQUIRES(MUTEX_LOCK)
ACQUIRES(RWLOCK_READ)
ACQUIRES(RWLOCK_WRITE)

bool REAL(CONDVAR_WAIT)(void *, void *, uint64_t, uint32_t);
bool WRAP(CONDVAR_WAIT)(void *condvar, void *mutex, uint64_t seconds, uint32_t nanoseconds) {
    __tsan_release(mutex);
    bool woken = REAL(CONDVAR_WAIT)(condvar, mutex, seconds, nanoseconds);
    __tsan_acquire(mutex);
    return woken;
}

/* Once runs its initialiser through a vtable whose fifth word is `call_mut`. The release has to
 * come between the initialiser and the store that completes the Once. */
struct initialiser { void *once, *closure; void *const *vtable; };
static void initialise(struct initialiser *self, void *state) {
    ((void (*)(void *, void *))self->vtable[4])(self->closure, state);
    __tsan_release(self->once);
}
void REAL(ONCE_CALL)(void *, bool, void *, void *const *, void *);
void WRAP(ONCE_CALL)(void *once, bool force, void *closure, void *const *vtable, void *caller) {
    struct initialiser self = {once, closure, vtable};
    void *const ours[5] = {0, (void *)sizeof self, (void *)sizeof(void *), 0, (void *)initialise};
    REAL(ONCE_CALL)(once, force, &self, ours, caller);
    __tsan_acquire(once);
}

/* Arc drops with a Release decrement and an Acquire fence, and ThreadSanitizer ignores fences. */
enum { RELEASE = 3, ACQ_REL = 4 };
uint64_t __real___tsan_atomic64_fetch_sub(void *, uint64_t, int);
uint64_t __wrap___tsan_atomic64_fetch_sub(void *word, uint64_t amount, int order) {
    return __real___tsan_atomic64_fetch_sub(word, amount, order == RELEASE ? ACQ_REL : order);
}
