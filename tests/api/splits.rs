//! The copy that a split makes of a gap lock, once its holder needs it for more than that.

use grainlock::{Error, Gap, Lockable, Mode};

use crate::support::{plain, several, waits};

/// The request goes on from the start after its wait, and may then find the page by a shortcut.
#[test]
fn a_copy_that_waited_to_become_an_ancestor_outlasts_its_original() {
    for (was_a_parent, by_handle) in [(false, false), (false, true), (true, false), (true, true)] {
        plain(|locks, table| {
            let [mut holder, mut reader, mut rival] = several(locks);
            let page = by_handle.then(|| table.child(15));
            let (chained, below) = (table.key(15).key(1), page.as_ref().map(|it| it.key(1)));
            let row: &(dyn Lockable + Sync) = below.as_ref().map_or(&chained, |it| it);
            holder
                .lock(table.key(10), Mode::N.with_gap(Gap::S))
                .unwrap();
            if was_a_parent {
                let start = holder.savepoint();
                holder.lock(row, Mode::S).unwrap();
                holder.rollback(&start).unwrap();
            }
            locks.split(table.key(10), table.key(15)).unwrap();
            reader.lock(table.key(15), Mode::S).unwrap();
            let request = waits(holder.lock_async(row, Mode::X));
            drop(reader);
            request.result().unwrap();
            holder.unlock(table.key(10)).unwrap();
            assert_eq!(holder.held(table.key(15)), Mode::SIX.with_gap(Gap::S));
            assert_eq!(rival.try_lock(table.key(15), Mode::S), Err(Error::Busy));
            assert_eq!(rival.try_lock(row, Mode::S), Err(Error::Busy));
        });
    }
}
