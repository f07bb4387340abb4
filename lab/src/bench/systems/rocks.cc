// RocksDB's pessimistic transactions behind plain functions. Its own C interface cannot lock a key
// without reading it.
#include <rocksdb/utilities/transaction_db.h>

using namespace rocksdb;

extern "C" {

// No timeout and no deadlock detection, which are its fastest settings. Null on failure.
TransactionDB *rocks_open(const char *folder, size_t stripes) {
    Options options;
    options.create_if_missing = true;
    TransactionDBOptions locking;
    locking.num_stripes = stripes;
    locking.transaction_lock_timeout = -1;
    TransactionDB *db = nullptr;
    return TransactionDB::Open(options, locking, folder, &db).ok() ? db : nullptr;
}

void rocks_close(TransactionDB *db) { delete db; }

// It reuses `old`, which may be null.
Transaction *rocks_begin(TransactionDB *db, Transaction *old) {
    return db->BeginTransaction(WriteOptions(), TransactionOptions(), old);
}

// With no place for the value and no validation, this only locks.
bool rocks_lock(Transaction *txn, const char *key, size_t size, bool exclusive) {
    static const ReadOptions options;
    return txn->GetForUpdate(options, Slice(key, size), static_cast<std::string *>(nullptr), exclusive, false).ok();
}

// A rollback releases the locks and, unlike a commit, writes nothing.
bool rocks_release(Transaction *txn) { return txn->Rollback().ok(); }

void rocks_free(Transaction *txn) { delete txn; }
}

#ifdef LINK_PROBE
int main() { return 0; }
#endif
