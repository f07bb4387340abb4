//! grainlock in its steady state on one thread, for whatever counts events in place of time.

use anyhow::Result;
use grainlock::{Granularity, LockManager};

use crate::{Key, Ours, Player, Script, Shape, Stage, WithKey};

const WARM_UP_ROWS: usize = 20_000;
const MEASURED_ROWS: usize = 16_000;

/// Warms a fresh manager up on `shape`, then gives `measure` a function that plays rows not seen
/// before. Returns the number of locks that this function takes.
pub fn steady_state(
    shape: &Shape,
    granularity: Granularity,
    measure: impl FnOnce(&mut dyn FnMut() -> Result<()>) -> Result<()>,
) -> Result<usize> {
    let locks = LockManager::builder().granularity(granularity).build()?;
    shape.keys.dispatch(Run {
        shape,
        locks,
        measure,
    })
}

struct Run<'a, F> {
    shape: &'a Shape,
    locks: LockManager,
    measure: F,
}

impl<F: FnOnce(&mut dyn FnMut() -> Result<()>) -> Result<()>> WithKey for Run<'_, F> {
    type Output = Result<usize>;

    fn run<K: Key>(self) -> Result<usize> {
        let warm_up = Script::<K>::new(self.shape, 0, WARM_UP_ROWS);
        let measured = Script::new(self.shape, 1, MEASURED_ROWS);
        let stage = Stage::<K, _>::new(Ours::new(self.locks, self.shape), self.shape)?;
        let mut player = Player::new(stage.manager(), self.shape, 0);
        let mut play =
            |script: &Script<K>| (script.batches().iter()).try_for_each(|batch| player.play(batch));
        play(&warm_up)?;
        (self.measure)(&mut || play(&measured))?;
        Ok(measured.locks())
    }
}
