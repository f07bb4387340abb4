//! Resolves a deadlock that spans two managers, as an engine with one manager for each shard must.
//!
//! A transaction has the same id and age on every shard. Neither manager sees a cycle, so a
//! coordinator joins their wait edges and aborts the youngest waiter of a cycle in the union.
//!
//! Run it with `cargo run --example two_managers`.

use std::collections::HashSet;
use std::sync::Barrier;
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use grainlock::{AbortCause, Error, LockManager, Mode, Result, TransactionOptions, WaitEdge};

/// A wait, and the number of the shard that reported it.
type Edge = (usize, WaitEdge);

fn main() -> Result<()> {
    let shards = [LockManager::new(), LockManager::new()];
    let halfway = Barrier::new(2);
    thread::scope(|scope| {
        let clients = [
            scope.spawn(|| transfer(1, [&shards[0], &shards[1]], &halfway)),
            scope.spawn(|| transfer(2, [&shards[1], &shards[0]], &halfway)),
        ];
        let mut suspects = Vec::new();
        while !clients.iter().all(ScopedJoinHandle::is_finished) {
            thread::sleep(Duration::from_millis(10));
            suspects = coordinate(&shards, &suspects);
        }
        (clients.into_iter()).try_for_each(|client| client.join().expect("no client panics"))
    })
}

/// Locks an account on each shard. `halfway` makes the first attempt meet the other client's.
fn transfer(id: u64, shards: [&LockManager; 2], halfway: &Barrier) -> Result<()> {
    // A real engine takes the age from a clock or a counter that all shards share.
    let options = TransactionOptions::new().id(id).age(id);
    let mut meeting = Some(halfway);
    loop {
        let mut parts = shards.map(|shard| shard.begin_with(options));
        let locked = parts.iter_mut().zip(shards).try_for_each(|(part, shard)| {
            part.lock(shard.resource("accounts").key(7), Mode::X)?;
            meeting.take().map(Barrier::wait);
            Ok(())
        });
        match locked {
            Ok(()) => {
                println!("T{id} commits");
                return Ok(());
            }
            Err(Error::Deadlock {
                cause: AbortCause::Aborted,
                ..
            }) => println!("T{id} is aborted, and tries again"),
            Err(error) => return Err(error),
        }
    }
}

/// One round of the coordinator. Returns the edges that it saw, for the next round.
///
/// The shards are read at different instants, so their union can show a cycle that never existed.
/// A real one stays, so only the edges that the last round saw too are believed.
fn coordinate(shards: &[LockManager], suspects: &[Edge]) -> Vec<Edge> {
    let edges: Vec<_> = (shards.iter().enumerate())
        .flat_map(|(number, shard)| {
            (shard.wait_graph().edges.into_iter()).map(move |edge| (number, edge))
        })
        .collect();
    let lasting: Vec<_> = edges
        .iter()
        .filter(|edge| suspects.contains(edge))
        .collect();
    let in_cycles: Vec<_> = (lasting.iter().copied())
        .filter(|(_, edge)| reaches(&lasting, edge.blocker, edge.waiter))
        .collect();
    for (shard, edge) in &in_cycles {
        println!("shard {shard}: {edge}");
    }
    let youngest = (in_cycles.into_iter()).max_by_key(|(_, edge)| (edge.waiter_age, edge.waiter));
    if let Some((shard, edge)) = youngest {
        shards[*shard].abort_waiter(edge.waiter);
        return Vec::new();
    }
    edges
}

/// Whether transaction `from` waits, through any number of others, for `to`.
fn reaches(edges: &[&Edge], from: u64, to: u64) -> bool {
    let mut seen = HashSet::new();
    let mut frontier = vec![from];
    while let Some(waiter) = frontier.pop() {
        for (_, edge) in edges.iter().filter(|(_, edge)| edge.waiter == waiter) {
            if seen.insert(edge.blocker) {
                frontier.push(edge.blocker);
            }
        }
    }
    seen.contains(&to)
}
