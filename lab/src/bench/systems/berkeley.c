/* Berkeley DB's lock subsystem behind plain functions: its own interface is function pointers
 * inside structs whose layout changes between versions. Each returns a Berkeley DB error code. */
#include <db.h>
#include <stdint.h>
#include <string.h>

/* An in-process environment with nothing but locking, sized so that it never grows in a run. */
int shim_open(DB_ENV **out, uint32_t partitions, uint32_t lockers, uint32_t locks) {
    DB_ENV *env;
    int error = db_env_create(&env, 0);
    if (error) return error;
    if ((error = env->set_lk_partitions(env, partitions)) ||
        (error = env->set_lk_tablesize(env, locks)) ||
        (error = env->set_memory_init(env, DB_MEM_LOCK, locks)) ||
        (error = env->set_memory_init(env, DB_MEM_LOCKOBJECT, locks)) ||
        (error = env->set_memory_init(env, DB_MEM_LOCKER, lockers)) ||
        (error = env->open(env, NULL, DB_CREATE | DB_INIT_LOCK | DB_PRIVATE | DB_THREAD, 0))) {
        env->close(env, 0);
        return error;
    }
    *out = env;
    return 0;
}

int shim_close(DB_ENV *env) { return env->close(env, 0); }

int shim_locker(DB_ENV *env, uint32_t *locker) { return env->lock_id(env, locker); }

int shim_free_locker(DB_ENV *env, uint32_t locker) { return env->lock_id_free(env, locker); }

/* `access` is a discriminant of the Rust enum `Access`. */
int shim_lock(DB_ENV *env, uint32_t locker, const void *key, uint32_t size, uint8_t access) {
    static const db_lockmode_t modes[] = {DB_LOCK_READ, DB_LOCK_WRITE, DB_LOCK_IWRITE};
    DB_LOCK lock;
    DBT object;
    memset(&object, 0, sizeof object);
    object.data = (void *)key;
    object.size = size;
    return env->lock_get(env, locker, 0, &object, modes[access], &lock);
}

int shim_release_all(DB_ENV *env, uint32_t locker) {
    DB_LOCKREQ request;
    memset(&request, 0, sizeof request);
    request.op = DB_LOCK_PUT_ALL;
    return env->lock_vec(env, locker, 0, &request, 1, NULL);
}

#ifdef LINK_PROBE
int main(void) { return 0; }
#endif
