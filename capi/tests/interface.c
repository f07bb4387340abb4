/* Every function of the header, from C: what it does, and what it refuses. */

#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "grainlock.h"

#define IS(expression, expected) same((long long)(expression), (long long)(expected), #expression, __LINE__)
#define OK(call) IS(call, GRAINLOCK_OK)
#define INVALID(call) IS(call, GRAINLOCK_INVALID)
#define CONFIG(...) (&(grainlock_config){.size = sizeof(grainlock_config), __VA_ARGS__})
#define OPTIONS(...) (&(grainlock_txn_options){.size = sizeof(grainlock_txn_options), __VA_ARGS__})
#define ROW(n) table, grainlock_u64(n)
#define TABLE table, grainlock_self()

static grainlock_manager *locks;
static grainlock_resource *table;
static grainlock_txn *a, *b; /* With ids 1 and 2; a is older and has the lower priority. */

static void same(long long got, long long expected, const char *text, int line) {
  if (got == expected) return;
  char why[256];
  grainlock_last_error(why, sizeof why);
  fprintf(stderr, "line %d: %s is %lld, not %lld (last error: %s)\n", line, text, got, expected, why);
  exit(1);
}

static bool last_error_has(const char *text) {
  char why[512];
  grainlock_last_error(why, sizeof why);
  return strstr(why, text) != NULL;
}

static bool last_awaited_is(const char *path) {
  char awaited[64];
  return grainlock_last_awaited(awaited, sizeof awaited) == strlen(path) && !strcmp(awaited, path);
}

/* Frees in the least natural order, which must be as good as any. */
static void finish(void) {
  grainlock_manager_free(locks);
  grainlock_resource_free(table);
  grainlock_end(a);
  grainlock_end(b);
}

static void start(const grainlock_config *config) {
  finish();
  grainlock_resource *db;
  OK(grainlock_manager_new(config, &locks));
  OK(grainlock_resource_root(locks, grainlock_str("db"), &db));
  OK(grainlock_resource_child(db, grainlock_str("t"), &table));
  grainlock_resource_free(db);
  OK(grainlock_begin(locks, OPTIONS(.id = 1, .age = 10, .priority = -1), &a));
  OK(grainlock_begin(locks, OPTIONS(.id = 2, .age = 20), &b));
}

static grainlock_mode held(grainlock_txn *txn, grainlock_resource *resource, grainlock_key key) {
  grainlock_mode mode;
  OK(grainlock_held(txn, resource, key, &mode));
  return mode;
}

static grainlock_stats stats(void) {
  grainlock_stats stats = {.size = sizeof stats};
  OK(grainlock_get_stats(locks, &stats));
  return stats;
}

static void modes(void) {
  static const grainlock_mode nodes[] = {GRAINLOCK_N, GRAINLOCK_IS,  GRAINLOCK_IX, GRAINLOCK_S,
                                         GRAINLOCK_U, GRAINLOCK_SIX, GRAINLOCK_X};
  static const grainlock_mode gaps[] = {GRAINLOCK_N, GRAINLOCK_GAP_S, GRAINLOCK_GAP_X};
  static const char *node_fits[] = {"yyyyyyy", "yyyyyy-", "yyy----", "yy-yy--", "yy-y---", "yy-----", "y------"};
  static const char *gap_fits[] = {"yyy", "yy-", "y--"};
  start(NULL);
  for (unsigned i = 0; i < 21; i++) {
    for (unsigned j = 0; j < 21; j++) {
      grainlock_mode first = nodes[i / 3] | gaps[i % 3], second = nodes[j / 3] | gaps[j % 3];
      bool fits = node_fits[i / 3][j / 3] == 'y' && gap_fits[i % 3][j % 3] == 'y';
      OK(grainlock_lock(a, ROW(21 * i + j), first));
      IS(held(a, ROW(21 * i + j)), first);
      IS(grainlock_try_lock(b, ROW(21 * i + j), second), fits ? GRAINLOCK_OK : GRAINLOCK_BUSY);
    }
  }
}

static void keys(void) {
  start(NULL);
  OK(grainlock_lock(a, ROW(7), GRAINLOCK_X));
  OK(grainlock_lock(a, table, grainlock_i64(-1), GRAINLOCK_X));
  OK(grainlock_lock(a, table, grainlock_str("ab"), GRAINLOCK_X));
  OK(grainlock_lock(a, table, grainlock_bytes(NULL, 0), GRAINLOCK_X));
  IS(grainlock_try_lock(b, table, grainlock_i64(7), GRAINLOCK_S), GRAINLOCK_BUSY);
  IS(grainlock_try_lock(b, table, grainlock_bytes("abc", 2), GRAINLOCK_S), GRAINLOCK_BUSY);
  IS(grainlock_try_lock(b, table, grainlock_str(""), GRAINLOCK_S), GRAINLOCK_BUSY);
  OK(grainlock_try_lock(b, ROW(UINT64_MAX), GRAINLOCK_S));
  OK(grainlock_try_lock(b, table, grainlock_str("7"), GRAINLOCK_S));

  char *longest = calloc(GRAINLOCK_MAX_KEY_LEN + 1, 1);
  OK(grainlock_lock(a, table, grainlock_bytes(longest, GRAINLOCK_MAX_KEY_LEN), GRAINLOCK_X));
  INVALID(grainlock_lock(a, table, grainlock_bytes(longest, GRAINLOCK_MAX_KEY_LEN + 1), GRAINLOCK_X));
  INVALID(grainlock_lock(a, table, grainlock_bytes(longest, SIZE_MAX / 2 + 1), GRAINLOCK_X));
  free(longest);
}

static void releases_and_savepoints(void) {
  start(NULL);
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  IS(grainlock_unlock(a, TABLE), GRAINLOCK_MISUSE);
  OK(grainlock_downgrade(a, ROW(1), GRAINLOCK_S));
  OK(grainlock_lock_with(a, ROW(1), GRAINLOCK_X, GRAINLOCK_WAIT_NEVER, GRAINLOCK_FLAG_SHORT));
  OK(grainlock_lock_with(a, ROW(2), GRAINLOCK_X, GRAINLOCK_WAIT_NEVER, GRAINLOCK_FLAG_SHORT));
  OK(grainlock_unlock_short(a, ROW(1)));
  IS(held(a, ROW(1)), GRAINLOCK_S);
  IS(held(a, ROW(2)), GRAINLOCK_X);
  OK(grainlock_release_short(a));
  IS(held(a, ROW(2)), GRAINLOCK_N);

  grainlock_savepoint *savepoint;
  OK(grainlock_savepoint_new(a, &savepoint));
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  IS(grainlock_rollback(b, savepoint), GRAINLOCK_MISUSE);
  INVALID(grainlock_rollback(NULL, savepoint));
  INVALID(grainlock_release_savepoint(NULL, savepoint));
  OK(grainlock_rollback(a, savepoint));
  IS(held(a, ROW(1)), GRAINLOCK_S);
  OK(grainlock_release_savepoint(a, savepoint));
  IS(grainlock_rollback(a, savepoint), GRAINLOCK_MISUSE);
  grainlock_savepoint_free(savepoint);
  OK(grainlock_unlock(a, ROW(1)));
  IS(grainlock_unlock(a, ROW(1)), GRAINLOCK_MISUSE);
}

static void batches(void) {
  start(NULL);
  grainlock_request rows[] = {{ROW(1), GRAINLOCK_X, 0}, {ROW(2), GRAINLOCK_X, 0}, {ROW(3), GRAINLOCK_X, 0},
                              {ROW(4), GRAINLOCK_X, 0}, {TABLE, GRAINLOCK_S, 0}};
  size_t taken[2], count;
  OK(grainlock_lock(b, ROW(2), GRAINLOCK_S));
  IS(grainlock_lock_all(a, rows, 4, GRAINLOCK_WAIT_NEVER), GRAINLOCK_BUSY);
  IS(grainlock_lock_all(a, rows, 5, 100), GRAINLOCK_TIMEOUT);
  IS(held(a, TABLE), GRAINLOCK_N);
  OK(grainlock_lock_available(a, rows, 4, taken, 2, &count));
  IS(count == 2 && taken[0] == 0 && taken[1] == 2, true);
  OK(grainlock_lock_all(a, rows + 3, 2, GRAINLOCK_WAIT_DEFAULT));
  IS(held(a, TABLE), GRAINLOCK_SIX);
  IS(held(a, ROW(4)), GRAINLOCK_X);
  OK(grainlock_lock_all(a, NULL, 0, GRAINLOCK_WAIT_DEFAULT));

  grainlock_request wrong[] = {{NULL, grainlock_u64(9), GRAINLOCK_X, 0}, {ROW(9), 3, 0}, {ROW(9), GRAINLOCK_X, 1}};
  for (int i = 0; i < 3; i++) {
    grainlock_request batch[] = {{ROW(8), GRAINLOCK_X, 0}, wrong[i]};
    INVALID(grainlock_lock_all(a, batch, 2, GRAINLOCK_WAIT_DEFAULT));
    INVALID(grainlock_lock_available(a, batch, 2, taken, 2, &count));
  }
  IS(held(a, ROW(8)), GRAINLOCK_N);
  INVALID(grainlock_lock_all(NULL, rows, 1, 0));
  INVALID(grainlock_lock_all(a, NULL, 1, 0));
  INVALID(grainlock_lock_all(a, rows, SIZE_MAX, 0));
  INVALID(grainlock_lock_available(NULL, rows, 1, taken, 2, &count));
  INVALID(grainlock_lock_available(a, rows, 1, NULL, 2, &count));
  INVALID(grainlock_lock_available(a, rows, 1, taken, 2, NULL));
}

static void escalation_and_budget(void) {
  grainlock_mode mode;
  start(CONFIG(.budget = 2, .note_limit = 3));
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  OK(grainlock_lock(a, ROW(2), GRAINLOCK_X));
  IS(grainlock_lock(a, ROW(3), GRAINLOCK_X), GRAINLOCK_EXHAUSTED);
  IS(stats().counted, 2);
  OK(grainlock_escalate(a, table, GRAINLOCK_WAIT_NEVER));
  OK(grainlock_effective(a, ROW(9), &mode));
  IS(mode & GRAINLOCK_X, GRAINLOCK_X);
  OK(grainlock_deescalate(a, table));
  IS(held(a, TABLE), GRAINLOCK_IX);
  OK(grainlock_escalate(a, table, GRAINLOCK_WAIT_NEVER));
  for (unsigned row = 3; row < 9; row++) OK(grainlock_lock(a, ROW(row), GRAINLOCK_X));
  IS(grainlock_deescalate(a, table), GRAINLOCK_NOTES_DROPPED);

  for (uint32_t policy = GRAINLOCK_ESCALATION_PER_FILE; policy <= GRAINLOCK_ESCALATION_ADAPTIVE; policy++) {
    start(CONFIG(.budget = 5, .escalation = policy, .escalation_threshold = policy < GRAINLOCK_ESCALATION_GLOBAL ? 3 : 0));
    for (unsigned row = 0; row < 9; row++) OK(grainlock_lock(a, ROW(row), GRAINLOCK_S));
    IS(held(a, TABLE), GRAINLOCK_S);
    IS(stats().escalations, 1);
  }
}

static void granularity_and_statistics(void) {
  start(NULL);
  OK(grainlock_set_granularity(locks, table, GRAINLOCK_GRANULARITY_DYNAMIC));
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  IS(grainlock_try_lock(b, ROW(1), GRAINLOCK_S), GRAINLOCK_BUSY);
  grainlock_txn_info info = {.size = sizeof info};
  OK(grainlock_get_txn_info(a, &info));
  IS(info.size == sizeof info && info.id == 1 && info.age == 10 && info.locks == 3, true);
  grainlock_end(a);
  grainlock_end(b);
  a = b = NULL;
  OK(grainlock_trim(locks));
  IS(stats().transactions, 2);
  IS(stats().push_downs, 1);
  IS(stats().slots, 0);
}

static void timeouts(void) {
  start(CONFIG(.timeout_us = 100));
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  IS(grainlock_lock(b, ROW(1), GRAINLOCK_S), GRAINLOCK_TIMEOUT);
  IS(last_error_has("db/t/1"), true);
  OK(grainlock_lock(a, TABLE, GRAINLOCK_X));
  IS(grainlock_lock(b, ROW(2), GRAINLOCK_S), GRAINLOCK_TIMEOUT);
  uint64_t holder = 0;
  IS(last_awaited_is("db/t"), true);
  IS(grainlock_last_holders(NULL, 0), 1);
  IS(grainlock_last_holders(&holder, 1), 1);
  IS(holder, 1);
  IS(grainlock_try_lock(b, ROW(2), GRAINLOCK_S), GRAINLOCK_BUSY);
  IS(grainlock_last_awaited(NULL, 0) + grainlock_last_holders(&holder, 1), 0);
  start(NULL);
  grainlock_end(b);
  OK(grainlock_begin(locks, OPTIONS(.timeout_us = 100), &b));
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  IS(grainlock_lock(b, ROW(1), GRAINLOCK_S), GRAINLOCK_TIMEOUT);
}

static pthread_t waiter;
static grainlock_status outcome;

/* Waits for row 1, and on failure gives up row 2 so that the other transaction can go on. */
static void *wait_for_a(void *unused) {
  outcome = grainlock_lock(b, ROW(1), GRAINLOCK_X | GRAINLOCK_GAP_X);
  OK(grainlock_unlock(b, ROW(2)));
  return unused;
}

static void make_b_wait(const grainlock_config *config) {
  start(config);
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_GAP_S));
  OK(grainlock_lock(b, ROW(2), GRAINLOCK_X));
  OK(pthread_create(&waiter, NULL, wait_for_a, NULL));
  uint64_t blocker;
  for (size_t count = 0; count == 0; sched_yield()) OK(grainlock_blockers(locks, 2, &blocker, 1, &count));
  IS(blocker, 1);
}

static grainlock_status outcome_of_b(void) {
  OK(pthread_join(waiter, NULL));
  return outcome;
}

static void waits(void) {
  bool was_waiting;
  make_b_wait(NULL);
  OK(grainlock_abort_waiter(locks, 2, &was_waiting));
  IS(was_waiting, true);
  IS(outcome_of_b(), GRAINLOCK_DEADLOCK);
  grainlock_canceller *canceller;
  OK(grainlock_canceller_new(b, &canceller));

  make_b_wait(NULL);
  OK(grainlock_cancel(canceller, &was_waiting)); /* Its transaction and manager are gone. */
  IS(was_waiting, false);
  grainlock_canceller_free(canceller);
  OK(grainlock_split(locks, table, grainlock_u64(1), grainlock_u64(5)));
  IS(outcome_of_b(), GRAINLOCK_GAP_CHANGED);
  IS(held(a, ROW(5)), GRAINLOCK_S | GRAINLOCK_GAP_S);
  IS(grainlock_merge(locks, table, grainlock_u64(1), grainlock_u64(5)), GRAINLOCK_BUSY);
  OK(grainlock_merge(locks, table, grainlock_u64(0), grainlock_u64(1)));
  IS(held(a, ROW(0)), GRAINLOCK_GAP_S);
}

static void lasting_cancellation(void) {
  start(NULL);
  grainlock_canceller *canceller;
  OK(grainlock_canceller_new(b, &canceller));
  OK(grainlock_cancel_all(canceller));
  grainlock_canceller_free(canceller);
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  IS(grainlock_lock(b, ROW(1), GRAINLOCK_S), GRAINLOCK_CANCELLED);
  OK(grainlock_lock(b, ROW(2), GRAINLOCK_S));
  INVALID(grainlock_cancel_all(NULL));
}

static void queue_limit(void) {
  make_b_wait(CONFIG(.queue_limit = 1));
  grainlock_txn *third;
  OK(grainlock_begin(locks, NULL, &third));
  IS(grainlock_lock(third, ROW(1), GRAINLOCK_X), GRAINLOCK_QUEUE_FULL);
  IS(last_awaited_is("db/t/1"), true);
  grainlock_end(third);
  OK(grainlock_unlock(a, ROW(1)));
  OK(outcome_of_b());
}

static void note_lock(const grainlock_lock_info *lock, void *text) {
  IS(lock->size, sizeof *lock);
  IS(lock->published, true);
  if (lock->txn == 1) sprintf(strchr(text, 0), "%s %d, ", lock->resource, lock->mode == GRAINLOCK_IS);
}

static void note_waiter(const grainlock_waiter_info *waiting, void *text) {
  IS(waiting->waited_us >= 2000, true);
  IS(waiting->mode, GRAINLOCK_X | GRAINLOCK_GAP_X);
  IS(waiting->reason, GRAINLOCK_REASON_LOCK);
  sprintf(strchr(text, 0), "T%d at %s", (int)waiting->txn, waiting->resource);
}

static void note_edge(const grainlock_wait_edge *edge, void *text) {
  IS(edge->queue_order, false);
  IS(edge->waiter_age, 20);
  sprintf(strchr(text, 0), "T%d for T%d at %s", (int)edge->waiter, (int)edge->blocker, edge->resource);
}

static void snapshots(void) {
  char snapshot[128] = "", graph[128] = "";
  make_b_wait(NULL);
  nanosleep(&(struct timespec){.tv_nsec = 2000000}, NULL);
  OK(grainlock_snapshot(locks, note_lock, note_waiter, snapshot));
  IS(strcmp(snapshot, "db 1, db/t 1, db/t/1 0, T2 at db/t/1"), 0);
  OK(grainlock_snapshot(locks, NULL, NULL, NULL));
  OK(grainlock_wait_graph(locks, note_edge, graph));
  IS(strcmp(graph, "T2 for T1 at db/t/1"), 0);
  INVALID(grainlock_snapshot(NULL, NULL, NULL, NULL));
  INVALID(grainlock_wait_graph(locks, NULL, NULL));
  IS(stats().wait_time_us, 0);
  OK(grainlock_unlock(a, ROW(1)));
  OK(outcome_of_b());
  IS(stats().wait_time_us >= 2000, true);
}

static void deadlocks(void) {
  const grainlock_config *b_loses[] = {NULL, CONFIG(.deadlock_policy = GRAINLOCK_POLICY_WOUND_WAIT),
                                       CONFIG(.victim = GRAINLOCK_VICTIM_FEWEST_LOCKS)};
  for (int i = 0; i < 3; i++) {
    make_b_wait(b_loses[i]);
    OK(grainlock_lock(a, ROW(3), GRAINLOCK_X));
    OK(grainlock_lock(a, ROW(2), GRAINLOCK_X));
    IS(outcome_of_b(), GRAINLOCK_DEADLOCK);
  }
  const uint32_t a_loses[] = {GRAINLOCK_VICTIM_REQUESTER, GRAINLOCK_VICTIM_LOWEST_PRIORITY};
  for (int i = 0; i < 2; i++) {
    make_b_wait(CONFIG(.victim = a_loses[i]));
    IS(grainlock_lock(a, ROW(2), GRAINLOCK_X), GRAINLOCK_DEADLOCK);
    IS(last_error_has("T1 waits for X on db/t/2"), true);
    OK(grainlock_unlock(a, ROW(1)));
    OK(outcome_of_b());
  }
  start(CONFIG(.deadlock_policy = GRAINLOCK_POLICY_WAIT_DIE));
  OK(grainlock_lock(a, ROW(1), GRAINLOCK_X));
  IS(grainlock_lock(b, ROW(1), GRAINLOCK_X), GRAINLOCK_DEADLOCK);
}

static void bad_settings(void) {
  const grainlock_config *wrong[] = {
      CONFIG(.granularity = 2), CONFIG(.deadlock_policy = 3), CONFIG(.victim = 4), CONFIG(.escalation = 5),
      CONFIG(.escalation = GRAINLOCK_ESCALATION_ADAPTIVE), CONFIG(.escalation = GRAINLOCK_ESCALATION_PER_FILE),
      CONFIG(.escalation_threshold = 1), &(grainlock_config){0}};
  start(NULL);
  for (size_t i = 0; i < sizeof wrong / sizeof *wrong; i++) {
    grainlock_manager *manager = locks;
    INVALID(grainlock_manager_new(wrong[i], &manager));
    IS(manager == NULL, true);
  }
  grainlock_txn *txn;
  INVALID(grainlock_begin(locks, OPTIONS(.priority = INT64_MAX), &txn));
  INVALID(grainlock_get_stats(locks, &(grainlock_stats){0}));
  INVALID(grainlock_set_granularity(locks, table, 2));
}

static void bad_arguments(void) {
  grainlock_key one = grainlock_u64(1), two = grainlock_u64(2);
  grainlock_resource *resource;
  grainlock_txn *txn;
  grainlock_canceller *canceller;
  grainlock_savepoint *savepoint;
  grainlock_mode mode;
  size_t count;
  start(NULL);
  /* No transaction, and then no resource. */
  for (int i = 0; i < 2; i++) {
    grainlock_txn *who = i ? a : NULL;
    grainlock_manager *manager = i ? locks : NULL;
    grainlock_resource *what = i ? NULL : table;
    INVALID(grainlock_lock(who, what, one, GRAINLOCK_X));
    INVALID(grainlock_try_lock(who, what, one, GRAINLOCK_X));
    INVALID(grainlock_lock_with(who, what, one, GRAINLOCK_X, 0, 0));
    INVALID(grainlock_unlock(who, what, one));
    INVALID(grainlock_unlock_short(who, what, one));
    INVALID(grainlock_downgrade(who, what, one, GRAINLOCK_S));
    INVALID(grainlock_escalate(who, what, 0));
    INVALID(grainlock_deescalate(who, what));
    INVALID(grainlock_held(who, what, one, &mode));
    INVALID(grainlock_effective(who, what, one, &mode));
    INVALID(grainlock_split(manager, what, one, two));
    INVALID(grainlock_merge(manager, what, one, two));
    INVALID(grainlock_set_granularity(manager, what, 0));
    /* No handle, and then nowhere for the result. */
    INVALID(grainlock_resource_root(manager, one, i ? NULL : &resource));
    INVALID(grainlock_resource_child(i ? table : NULL, one, i ? NULL : &resource));
    INVALID(grainlock_begin(manager, NULL, i ? NULL : &txn));
    INVALID(grainlock_canceller_new(who, i ? NULL : &canceller));
    INVALID(grainlock_savepoint_new(who, i ? NULL : &savepoint));
    INVALID(grainlock_blockers(manager, 1, NULL, 0, i ? NULL : &count));
    INVALID(grainlock_get_stats(manager, NULL));
    INVALID(grainlock_get_txn_info(who, NULL));
  }
  INVALID(grainlock_manager_new(NULL, NULL));
  INVALID(grainlock_trim(NULL));
  INVALID(grainlock_release_short(NULL));
  INVALID(grainlock_rollback(a, NULL));
  INVALID(grainlock_release_savepoint(a, NULL));
  INVALID(grainlock_cancel(NULL, NULL));
  INVALID(grainlock_abort_waiter(NULL, 1, NULL));
  INVALID(grainlock_blockers(locks, 1, NULL, 1, &count));
  INVALID(grainlock_held(a, ROW(1), NULL));
  INVALID(grainlock_effective(a, ROW(1), NULL));
  grainlock_canceller_free(NULL);
  grainlock_savepoint_free(NULL);

  INVALID(grainlock_resource_root(locks, grainlock_self(), &resource));
  INVALID(grainlock_lock(a, table, grainlock_str(NULL), GRAINLOCK_X));
  INVALID(grainlock_lock(a, table, (grainlock_key){1, 0, 4}, GRAINLOCK_X));
  INVALID(grainlock_lock_with(a, ROW(1), GRAINLOCK_X, -3, 0));
  INVALID(grainlock_lock_with(a, ROW(1), GRAINLOCK_X, 0, 2));
  INVALID(grainlock_lock(a, ROW(1), GRAINLOCK_S | GRAINLOCK_X));
  INVALID(grainlock_lock(a, ROW(1), 256 | GRAINLOCK_X));
  char cut[8];
  IS(grainlock_last_error(cut, sizeof cut), strlen("unknown mode"));
  IS(strcmp(cut, "unknown"), 0);
  IS(strcmp(grainlock_strerror(-1), "unknown status"), 0);

  grainlock_manager *other;
  OK(grainlock_manager_new(NULL, &other));
  OK(grainlock_resource_root(other, one, &resource));
  IS(grainlock_lock(a, resource, one, GRAINLOCK_X), GRAINLOCK_MISUSE);
  grainlock_resource_free(resource);
  grainlock_manager_free(other);
  IS(stats().locks, 0);
}

static void ring(void *rings) { __atomic_fetch_add((int *)rings, 1, __ATOMIC_SEQ_CST); }

static void end_at_once(void *txn) {
  grainlock_end(*(grainlock_txn **)txn);
  *(grainlock_txn **)txn = NULL;
}

#define ASYNC(txn, target, wait) grainlock_lock_async(txn, target, GRAINLOCK_X, wait, 0, ring, &rings)

static void callbacks(void) {
  int rings = 0;
  start(CONFIG(.flags = GRAINLOCK_CONFIG_NO_MEMBARRIER));
  OK(ASYNC(a, ROW(1), GRAINLOCK_WAIT_FOREVER));
  IS(ASYNC(b, ROW(1), GRAINLOCK_WAIT_NEVER), GRAINLOCK_BUSY);
  IS(grainlock_poll(b), GRAINLOCK_MISUSE);
  IS(grainlock_withdraw(b), GRAINLOCK_MISUSE);

  IS(ASYNC(b, ROW(1), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_PENDING);
  IS(grainlock_poll(b), GRAINLOCK_PENDING);
  IS(grainlock_lock(b, ROW(2), GRAINLOCK_X), GRAINLOCK_MISUSE);
  IS(ASYNC(b, ROW(2), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_MISUSE);
  IS(grainlock_withdraw(b), GRAINLOCK_CANCELLED);
  IS(rings, 0);

  IS(ASYNC(b, ROW(1), 100000), GRAINLOCK_PENDING);
  while (__atomic_load_n(&rings, __ATOMIC_SEQ_CST) == 0) sched_yield();
  IS(grainlock_poll(b), GRAINLOCK_TIMEOUT);

  rings = 0;
  OK(ASYNC(b, ROW(2), GRAINLOCK_WAIT_FOREVER));
  IS(ASYNC(b, ROW(1), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_PENDING);
  IS(ASYNC(a, ROW(2), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_PENDING);
  IS(rings, 1);
  IS(grainlock_poll(b), GRAINLOCK_DEADLOCK);
  OK(grainlock_unlock(b, ROW(2)));
  IS(rings, 2);
  OK(grainlock_poll(a));

  IS(ASYNC(b, ROW(2), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_PENDING);
  OK(grainlock_unlock(a, ROW(2)));
  OK(grainlock_withdraw(b));
  IS(grainlock_try_lock(a, ROW(2), GRAINLOCK_S), GRAINLOCK_BUSY);

  IS(grainlock_lock_async(b, ROW(1), GRAINLOCK_X, GRAINLOCK_WAIT_FOREVER, 0, end_at_once, &b), GRAINLOCK_PENDING);
  OK(grainlock_unlock(a, ROW(1)));
  IS(b == NULL, true);
  OK(grainlock_try_lock(a, TABLE, GRAINLOCK_X));

  INVALID(grainlock_lock_async(a, ROW(1), GRAINLOCK_X, 0, 0, NULL, NULL));
  INVALID(ASYNC(NULL, ROW(1), 0));
  INVALID(grainlock_poll(NULL));
  INVALID(grainlock_withdraw(NULL));
  grainlock_manager *other;
  INVALID(grainlock_manager_new(CONFIG(.flags = 2), &other));
}

/* The request of a has been granted the table, and would wait for b at the row if it went on. */
static void withdrawal(uint32_t policy) {
  int rings = 0;
  grainlock_txn *reader;
  grainlock_resource *other;
  start(CONFIG(.deadlock_policy = policy));
  OK(grainlock_resource_root(locks, grainlock_str("other"), &other));
  OK(grainlock_begin(locks, OPTIONS(.id = 3, .age = 5), &reader));
  OK(grainlock_lock(a, other, grainlock_self(), GRAINLOCK_X));
  OK(grainlock_lock(b, ROW(1), GRAINLOCK_S));
  OK(grainlock_lock(reader, TABLE, GRAINLOCK_S));
  IS(ASYNC(a, ROW(1), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_PENDING);
  IS(grainlock_lock_async(b, other, grainlock_self(), GRAINLOCK_X, GRAINLOCK_WAIT_FOREVER, 0, ring, &rings),
     GRAINLOCK_PENDING);
  grainlock_end(reader);

  IS(grainlock_withdraw(a), GRAINLOCK_CANCELLED);
  IS(held(a, TABLE), GRAINLOCK_N);
  IS(stats().waits, 2);
  IS(grainlock_poll(b), GRAINLOCK_PENDING);
  OK(grainlock_unlock(a, other, grainlock_self()));
  OK(grainlock_poll(b));
  OK(grainlock_lock(b, ROW(2), GRAINLOCK_S));

  /* A withdrawal ends one request only, and does not undo a cancellation that lasts. */
  grainlock_canceller *canceller;
  OK(grainlock_canceller_new(a, &canceller));
  IS(ASYNC(a, ROW(1), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_PENDING);
  OK(grainlock_cancel_all(canceller));
  IS(grainlock_withdraw(a), GRAINLOCK_CANCELLED);
  IS(ASYNC(a, ROW(1), GRAINLOCK_WAIT_FOREVER), GRAINLOCK_CANCELLED);
  grainlock_canceller_free(canceller);
  grainlock_resource_free(other);
}

int main(void) {
  IS(grainlock_version(), GRAINLOCK_VERSION);
  IS(grainlock_last_error(NULL, 0), 0);
  modes();
  keys();
  releases_and_savepoints();
  batches();
  escalation_and_budget();
  granularity_and_statistics();
  timeouts();
  waits();
  lasting_cancellation();
  queue_limit();
  snapshots();
  callbacks();
  withdrawal(GRAINLOCK_POLICY_DETECT);
  withdrawal(GRAINLOCK_POLICY_WOUND_WAIT);
  deadlocks();
  bad_settings();
  bad_arguments();
  finish();
  locks = NULL, table = NULL, a = b = NULL; /* So that valgrind sees anything left as lost. */
  puts("interface: ok");
  return 0;
}
