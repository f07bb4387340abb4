//! Lock graphs: the protocol's rules, and the equivalence theorem on random graphs.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use grainlock::graph::{Graph, Node};
use grainlock::{
    DeadlockPolicy, Error, Gap, Granularity, LockManager, MAX_DEPTH, Misuse, Mode, Request,
    Transaction, TransactionOptions, Wait,
};

fn managers() -> [LockManager; 2] {
    [Granularity::Fine, Granularity::Dynamic]
        .map(|g| LockManager::builder().granularity(g).build().unwrap())
}

fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// An area, with a file and an index over one record.
fn bank(locks: &LockManager) -> (Graph, [Node; 4]) {
    let graph = Graph::new(locks.resource("bank"));
    let area = graph.node("area", &[]).unwrap();
    let [file, index] = ["file", "index"].map(|name| graph.node(name, &[&area]).unwrap());
    let record = graph.node(1, &[&file, &index]).unwrap();
    (graph, [area, file, index, record])
}

fn held(txn: &Transaction, nodes: &[Node; 4]) -> [Mode; 4] {
    nodes.each_ref().map(|node| txn.held(node.resource()))
}

#[test]
fn a_reader_locks_one_path_and_a_writer_all_parents() {
    for locks in managers() {
        let (_, nodes) = bank(&locks);
        let mut txn = locks.begin();
        nodes[3].lock(&mut txn, Mode::S, Wait::Never).unwrap();
        let read = [Mode::IS, Mode::IS, Mode::N, Mode::S];
        assert_eq!(held(&txn, &nodes), read);
        let savepoint = txn.savepoint();
        nodes[3].lock(&mut txn, Mode::X, Wait::Never).unwrap();
        assert_eq!(held(&txn, &nodes), [Mode::IX, Mode::IX, Mode::IX, Mode::X]);
        txn.rollback(&savepoint).unwrap();
        assert_eq!(held(&txn, &nodes), read);
    }
}

#[test]
fn any_parent_implies_shared_and_only_all_imply_exclusive() {
    for locks in managers() {
        let (_, [_, file, index, record]) = bank(&locks);
        let mut txn = locks.begin();
        index.lock(&mut txn, Mode::X, Wait::Never).unwrap();
        assert_eq!(record.effective(&txn), Mode::S);
        file.lock(&mut txn, Mode::X, Wait::Never).unwrap();
        record.lock(&mut txn, Mode::X, Wait::Never).unwrap();
        assert_eq!(
            (record.effective(&txn), txn.held(record.resource())),
            (Mode::X, Mode::N)
        );
    }
}

#[test]
fn a_move_needs_both_intervals_and_a_failed_one_takes_nothing() {
    for locks in managers() {
        let (graph, [_, file, index, _]) = bank(&locks);
        let intervals = ["NY", "BOS"].map(|name| graph.node(name, &[&index]).unwrap());
        let [from, to] = intervals
            .each_ref()
            .map(|interval| graph.node(1, &[&file, interval]).unwrap());
        for interval in &intervals {
            let mut reader = locks.begin();
            let mut mover = locks.begin();
            interval.lock(&mut reader, Mode::S, Wait::Never).unwrap();
            assert_eq!(
                from.lock_move(&mut mover, &to, Wait::Never),
                Err(Error::Busy)
            );
            let late = from.lock_move(&mut mover, &to, Wait::For(Duration::from_millis(1)));
            assert!(matches!(late, Err(Error::Timeout { .. })));
            assert!(poll(pin!(from.lock_move_async(&mut mover, &to, Wait::Forever))).is_pending());
            assert_eq!(mover.lock_count(), 0);

            let mut moving = pin!(from.lock_move_async(&mut mover, &to, Wait::Forever));
            assert!(poll(moving.as_mut()).is_pending());
            drop(reader);
            assert_eq!(poll(moving), Poll::Ready(Ok(())));
        }
    }
}

#[test]
fn a_deadlock_through_two_parents_is_found() {
    for locks in managers() {
        let (_, [_, file, index, record]) = bank(&locks);
        let mut old = locks.begin();
        let mut young = locks.begin();
        file.lock(&mut old, Mode::S, Wait::Never).unwrap();
        index.lock(&mut young, Mode::S, Wait::Never).unwrap();
        let mut writing = pin!(record.lock_async(&mut old, Mode::X, Wait::Forever));
        assert!(poll(writing.as_mut()).is_pending());
        assert!(matches!(
            record.lock(&mut young, Mode::X, Wait::Forever),
            Err(Error::Deadlock { .. })
        ));
        drop(young);
        assert_eq!(poll(writing), Poll::Ready(Ok(())));
    }
}

#[test]
fn misuse_is_refused() {
    let locks = LockManager::new();
    let (graph, [area, file, ..]) = bank(&locks);
    let mut txn = locks.begin();
    let results = [
        Graph::new(locks.resource("other"))
            .node(1, &[&area])
            .map(drop),
        graph.node("area", &[&area]).map(drop),
        area.lock(&mut txn, Mode::S.with_gap(Gap::S), Wait::Never),
        area.lock_move(&mut txn, &file, Wait::Never),
        file.lock(&mut LockManager::new().begin(), Mode::S, Wait::Never),
    ];
    assert!(
        results
            .iter()
            .all(|result| matches!(result, Err(Error::Misuse { .. }))),
        "{results:?}"
    );
    assert_eq!(txn.lock_count(), 0);
}

#[test]
fn the_deepest_graph_with_exponentially_many_paths_is_locked() {
    let locks = LockManager::new();
    let graph = Graph::new(locks.resource("ladder"));
    let mut txn = locks.begin();
    let mut rung = [0, 1].map(|key| graph.node(key, &[]).unwrap());
    for depth in 1..MAX_DEPTH {
        rung = [0, 1].map(|side| graph.node(2 * depth + side, &[&rung[0], &rung[1]]).unwrap());
    }
    rung[0].lock(&mut txn, Mode::X, Wait::Never).unwrap();
    assert_eq!(txn.lock_count(), 2 * MAX_DEPTH);
    assert!(matches!(
        graph.node("more", &[&rung[0]]),
        Err(Error::Misuse {
            cause: Misuse::TooDeep,
            ..
        })
    ));
}

/// The paper's definition, from the explicit locks alone: 0 for nothing, 1 shared, 2 exclusive.
fn projection(txn: &Transaction, nodes: &[Node], parents: &[Vec<usize>]) -> Vec<u8> {
    let mut access = Vec::new();
    for (node, parents) in nodes.iter().zip(parents) {
        let explicit = txn.held(node.resource());
        let all = !parents.is_empty() && parents.iter().all(|&parent| access[parent] == 2);
        let any = parents.iter().any(|&parent| access[parent] > 0);
        access.push(if explicit == Mode::X || all {
            2
        } else {
            u8::from(explicit.includes(Mode::S) || any)
        });
    }
    access
}

#[test]
fn locks_granted_together_have_compatible_projections() {
    let mut implicit_writes = 0;
    let mut refusals = 0;
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let locks = &managers()[seed as usize % 2];
        let graph = Graph::new(locks.resource("graph"));
        let mut nodes = Vec::<Node>::new();
        let mut parents = Vec::new();
        for key in 0..rng.usize(3..12) {
            let count = rng.usize(..4);
            let mut above = rng.choose_multiple(0..key, count);
            rng.shuffle(&mut above);
            nodes.push(
                graph
                    .node(key, &above.iter().map(|&at| &nodes[at]).collect::<Vec<_>>())
                    .unwrap(),
            );
            parents.push(above);
        }
        let mut txns = [(); 3].map(|()| locks.begin());
        for _ in 0..24 {
            let who = rng.usize(..3);
            let at = rng.usize(..nodes.len());
            let mode = Mode::ALL[rng.usize(1..7)];
            let before = txns[who].lock_count();
            match nodes[at].lock(&mut txns[who], mode, Wait::Never) {
                Ok(()) => assert!(
                    nodes[at].effective(&txns[who]).includes(mode),
                    "seed {seed}"
                ),
                Err(error) => {
                    assert_eq!(
                        (error, txns[who].lock_count()),
                        (Error::Busy, before),
                        "seed {seed}"
                    );
                    refusals += 1;
                    if rng.bool() {
                        txns[who] = locks.begin();
                    }
                }
            }
            let projections = txns.each_ref().map(|txn| projection(txn, &nodes, &parents));
            for (at, node) in nodes.iter().enumerate() {
                let access = projections.each_ref().map(|projection| projection[at]);
                assert!(
                    !access.contains(&2) || access.iter().sum::<u8>() == 2,
                    "seed {seed}: {access:?} on {node:?}"
                );
                let effective = node.effective(&txns[who]);
                assert_eq!(
                    access[who],
                    u8::from(effective.includes(Mode::S)) + u8::from(effective == Mode::X)
                );
                implicit_writes +=
                    usize::from(access[who] == 2 && txns[who].held(node.resource()) != Mode::X);
            }
        }
    }
    assert!(
        implicit_writes > 100 && refusals > 100,
        "{implicit_writes} {refusals}"
    );
}

#[test]
fn a_lock_outlasts_the_short_lock_or_the_escalation_that_implied_it() {
    for (locks, mode) in managers().into_iter().zip([Mode::S, Mode::X]) {
        let (_, [area, _, _, record]) = bank(&locks);
        let is_kept = || record.lock(&mut locks.begin(), Mode::X, Wait::Never) == Err(Error::Busy);

        let mut txn = locks.begin();
        (txn.lock_with(area.resource(), Request::new(mode).short())).unwrap();
        assert_eq!(record.effective(&txn), mode);
        record.lock(&mut txn, mode, Wait::Never).unwrap();
        txn.release_short();
        assert!(record.effective(&txn) == mode && is_kept());

        txn = locks.begin();
        txn.lock(area.resource().key(1), mode).unwrap();
        txn.escalate(area.resource()).unwrap();
        record.lock(&mut txn, mode, Wait::Never).unwrap();
        txn.deescalate(area.resource()).unwrap();
        assert!(record.effective(&txn) == mode && is_kept());
    }
}

#[test]
fn a_wounded_transaction_is_refused_even_what_is_implied() {
    let settings = LockManager::builder().deadlock(DeadlockPolicy::WoundWait);
    let locks = settings.build().unwrap();
    let (_, [area, _, _, record]) = bank(&locks);
    let [mut old, mut young] =
        [1, 2].map(|age| locks.begin_with(TransactionOptions::new().age(age)));
    area.lock(&mut young, Mode::X, Wait::Never).unwrap();
    record.lock(&mut young, Mode::X, Wait::Never).unwrap();
    assert_eq!(young.held(record.resource()), Mode::N);
    let mut read = pin!(area.lock_async(&mut old, Mode::S, Wait::Forever));
    assert!(poll(read.as_mut()).is_pending());
    let again = record.lock(&mut young, Mode::X, Wait::Never);
    assert!(matches!(again, Err(Error::Deadlock { .. })), "{again:?}");
}
