/* Threads move money between accounts while an auditor sums them. Transfers lock in any order, so
 * they deadlock now and then; the victim retries with its first age, and so wins in the end. */

#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "grainlock.h"

enum { ACCOUNTS = 8, OPENING = 100, TELLERS = 4, TRANSFERS = 200, AUDITS = 20 };

static grainlock_manager *locks;
static grainlock_resource *accounts;
static long balances[ACCOUNTS]; /* Protected by nothing but the locks. */

static void must(grainlock_status status) {
  if (status == GRAINLOCK_OK) return;
  char why[256];
  grainlock_last_error(why, sizeof why);
  fprintf(stderr, "%s: %s\n", grainlock_strerror(status), why);
  exit(1);
}

static grainlock_status try_transfer(grainlock_txn *txn, unsigned from, unsigned to) {
  grainlock_status status = grainlock_lock(txn, accounts, grainlock_u64(from), GRAINLOCK_X);
  if (status != GRAINLOCK_OK) return status;
  balances[from]--;
  sched_yield();
  status = grainlock_lock(txn, accounts, grainlock_u64(to), GRAINLOCK_X);
  /* A victim keeps the locks that it has, so that it can undo its writes. */
  balances[status == GRAINLOCK_OK ? to : from]++;
  return status;
}

static void transfer(unsigned from, unsigned to) {
  grainlock_txn_options options = {.size = sizeof options};
  grainlock_status status;
  do {
    grainlock_txn *txn;
    must(grainlock_begin(locks, &options, &txn));
    status = try_transfer(txn, from, to);
    if (status == GRAINLOCK_DEADLOCK) {
      grainlock_txn_info info = {.size = sizeof info};
      must(grainlock_get_txn_info(txn, &info));
      options.age = info.age;
    }
    grainlock_end(txn);
  } while (status == GRAINLOCK_DEADLOCK);
  must(status);
}

static void *teller(void *seed) {
  unsigned state = *(unsigned *)seed;
  for (int i = 0; i < TRANSFERS; i++) {
    state = state * 1103515245u + 12345u;
    transfer((state >> 16) % ACCOUNTS, (state >> 24) % ACCOUNTS);
  }
  return NULL;
}

/* One shared lock on the table keeps every writer out. */
static void audit(void) {
  grainlock_txn *txn;
  must(grainlock_begin(locks, NULL, &txn));
  grainlock_status status;
  do status = grainlock_lock(txn, accounts, grainlock_self(), GRAINLOCK_S);
  while (status == GRAINLOCK_DEADLOCK);
  must(status);
  long total = 0;
  for (int i = 0; i < ACCOUNTS; i++) total += balances[i];
  grainlock_end(txn);
  if (total != ACCOUNTS * OPENING) {
    fprintf(stderr, "the audit found %ld\n", total);
    exit(1);
  }
}

int main(void) {
  grainlock_config config = {.size = sizeof config, .granularity = GRAINLOCK_GRANULARITY_DYNAMIC};
  must(grainlock_manager_new(&config, &locks));
  must(grainlock_resource_root(locks, grainlock_str("accounts"), &accounts));
  for (int i = 0; i < ACCOUNTS; i++) balances[i] = OPENING;

  pthread_t threads[TELLERS];
  unsigned seeds[TELLERS];
  for (unsigned i = 0; i < TELLERS; i++) {
    seeds[i] = i;
    if (pthread_create(&threads[i], NULL, teller, &seeds[i]) != 0) return 1;
  }
  for (int i = 0; i < AUDITS; i++) {
    audit();
    sched_yield();
  }
  for (int i = 0; i < TELLERS; i++) pthread_join(threads[i], NULL);
  audit();

  grainlock_stats stats = {.size = sizeof stats};
  must(grainlock_get_stats(locks, &stats));
  printf("bank: %d transfers, %llu waits, %llu deadlocks, and the books balance\n",
         TELLERS * TRANSFERS, (unsigned long long)stats.waits, (unsigned long long)stats.deadlocks);
  grainlock_resource_free(accounts);
  grainlock_manager_free(locks);
  return 0;
}
