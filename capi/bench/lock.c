/* The cost of a lock from C against one from Rust, in alternating rounds of one process.
 * A transaction takes 16 exclusive locks on random keys out of 2^24; begin and end are included. */

#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "grainlock.h"

enum { ROWS = 16, KEYS = 1 << 13, ROUNDS = 2001, MANAGERS = 20 };

/* The last two are the same eight bytes to C. Rust has them as a slice, whose length is known only
 * at run time as in C, or as an array, for which the compiler specialises the lock call. */
typedef enum { NUMBER, SLICE, ARRAY } key_form;
static const char *const form_names[] = {"u64", "&[u8]", "[u8; 8]"};

typedef struct rust_side rust_side;
rust_side *rust_side_new(bool dynamic);
void rust_side_free(rust_side *side);
void rust_side_run(const rust_side *side, const uint64_t *keys, size_t count, uint32_t form);

typedef struct {
  grainlock_manager *manager;
  grainlock_resource *orders;
} c_side;

static uint64_t keys[KEYS];

static void must(grainlock_status status) {
  if (status != GRAINLOCK_OK) {
    fprintf(stderr, "%s\n", grainlock_strerror(status));
    exit(1);
  }
}

static c_side c_side_new(bool dynamic) {
  grainlock_config config = {.size = sizeof config};
  config.granularity = dynamic ? GRAINLOCK_GRANULARITY_DYNAMIC : GRAINLOCK_GRANULARITY_FINE;
  c_side side;
  grainlock_resource *shop;
  must(grainlock_manager_new(&config, &side.manager));
  must(grainlock_resource_root(side.manager, grainlock_str("shop"), &shop));
  must(grainlock_resource_child(shop, grainlock_str("orders"), &side.orders));
  grainlock_resource_free(shop);
  return side;
}

static void c_side_run(c_side side, key_form form) {
  for (const uint64_t *rows = keys; rows < keys + KEYS; rows += ROWS) {
    grainlock_txn *txn;
    must(grainlock_begin(side.manager, NULL, &txn));
    if (form != NUMBER) {
      for (int i = 0; i < ROWS; i++)
        must(grainlock_lock(txn, side.orders, grainlock_bytes(&rows[i], 8), GRAINLOCK_X));
    } else {
      for (int i = 0; i < ROWS; i++)
        must(grainlock_lock(txn, side.orders, grainlock_u64(rows[i]), GRAINLOCK_X));
    }
    grainlock_end(txn);
  }
}

static double nanoseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static int ascending(const void *left, const void *right) {
  double a = *(const double *)left, b = *(const double *)right;
  return (a > b) - (a < b);
}

static void compare(bool dynamic, key_form form) {
  double c[ROUNDS], rust[ROUNDS], ratio[ROUNDS];
  /* Several pairs of managers, so that no one hash seed or placement in memory decides. */
  for (int pair = 0; pair < MANAGERS; pair++) {
    c_side ours = c_side_new(dynamic);
    rust_side *theirs = rust_side_new(dynamic);
    c_side_run(ours, form);
    rust_side_run(theirs, keys, KEYS, form);
    for (int round = pair * ROUNDS / MANAGERS; round < (pair + 1) * ROUNDS / MANAGERS; round++) {
      for (int turn = 0; turn < 2; turn++) {
        bool from_c = (round + turn) % 2;
        double start = nanoseconds();
        if (from_c)
          c_side_run(ours, form);
        else
          rust_side_run(theirs, keys, KEYS, form);
        (from_c ? c : rust)[round] = (nanoseconds() - start) / KEYS;
      }
      ratio[round] = c[round] / rust[round];
    }
    rust_side_free(theirs);
    grainlock_resource_free(ours.orders);
    grainlock_manager_free(ours.manager);
  }
  qsort(c, ROUNDS, sizeof *c, ascending);
  qsort(rust, ROUNDS, sizeof *rust, ascending);
  qsort(ratio, ROUNDS, sizeof *ratio, ascending);
  printf("%-11s  %-7s  %7.1f  %7.1f  %8.2f  %.2f-%.2f\n", dynamic ? "dynamic" : "fine",
         form_names[form], rust[ROUNDS / 2], c[ROUNDS / 2], ratio[ROUNDS / 2],
         ratio[ROUNDS / 4], ratio[3 * ROUNDS / 4]);
}

int main(void) {
  uint64_t state = 1;
  for (int i = 0; i < KEYS; i++) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    keys[i] = state >> 40;
  }
  printf("granularity  key      Rust ns     C ns  C / Rust  quartiles (%d rounds)\n", ROUNDS);
  for (int dynamic = 0; dynamic < 2; dynamic++)
    for (key_form form = NUMBER; form <= ARRAY; form++) compare(dynamic, form);
  return 0;
}
