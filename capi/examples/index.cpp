// Handles as unique_ptr and failures as exceptions, on an index whose gaps are locked against
// phantoms. A gap belongs to the key before it.

#include <future>
#include <iostream>
#include <memory>
#include <stdexcept>
#include <string>

#include "grainlock.h"

namespace {

struct LockError : std::runtime_error {
  LockError(grainlock_status code, const std::string &why) : runtime_error(why), status(code) {}
  grainlock_status status;
};

void check(grainlock_status status) {
  if (status == GRAINLOCK_OK) return;
  std::string why(grainlock_last_error(nullptr, 0), '\0');
  grainlock_last_error(why.data(), why.size() + 1);
  throw LockError(status, why);
}

struct Free {
  void operator()(grainlock_manager *handle) const { grainlock_manager_free(handle); }
  void operator()(grainlock_resource *handle) const { grainlock_resource_free(handle); }
  void operator()(grainlock_txn *handle) const { grainlock_end(handle); }
  void operator()(grainlock_canceller *handle) const { grainlock_canceller_free(handle); }
};

template <class T, class Function, class... Arguments>
std::unique_ptr<T, Free> make(Function function, Arguments... arguments) {
  T *handle;
  check(function(arguments..., &handle));
  return std::unique_ptr<T, Free>(handle);
}

template <class Work>
void expect_failure(grainlock_status expected, Work work) {
  try {
    work();
  } catch (const LockError &error) {
    if (error.status != expected) throw;
    std::cout << "index: " << error.what() << '\n';
    return;
  }
  throw std::logic_error("a phantom got in");
}

}  // namespace

int main() {
  auto locks = make<grainlock_manager>(grainlock_manager_new, nullptr);
  auto index = make<grainlock_resource>(grainlock_resource_root, locks.get(), grainlock_str("fruit"));
  auto begin = [&] { return make<grainlock_txn>(grainlock_begin, locks.get(), nullptr); };
  auto lock = [&](auto &txn, const char *key, grainlock_mode mode, grainlock_wait wait) {
    check(grainlock_lock_with(txn.get(), index.get(), grainlock_str(key), mode, wait, 0));
  };

  // The reader has seen that nothing follows "apple". When the index gains the separator "kiwi",
  // the reader's lock grows to cover both halves of the gap.
  auto reader = begin();
  lock(reader, "apple", GRAINLOCK_S | GRAINLOCK_GAP_S, GRAINLOCK_WAIT_DEFAULT);
  check(grainlock_split(locks.get(), index.get(), grainlock_str("apple"), grainlock_str("kiwi")));

  // An insert after "kiwi" must wait: first for a millisecond, then until it is cancelled.
  auto writer = begin();
  auto insert = [&](grainlock_wait wait) { lock(writer, "kiwi", GRAINLOCK_GAP_X, wait); };
  expect_failure(GRAINLOCK_TIMEOUT, [&] { insert(1000); });

  auto canceller = make<grainlock_canceller>(grainlock_canceller_new, writer.get());
  auto waiting = std::async(std::launch::async, insert, GRAINLOCK_WAIT_FOREVER);
  while (waiting.wait_for(std::chrono::milliseconds(1)) != std::future_status::ready)
    check(grainlock_cancel(canceller.get(), nullptr));
  expect_failure(GRAINLOCK_CANCELLED, [&] { waiting.get(); });

  reader.reset();
  insert(GRAINLOCK_WAIT_NEVER);
  std::cout << "index: inserted after the reader ended\n";
}
