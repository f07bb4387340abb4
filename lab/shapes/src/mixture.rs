//! Seeded mixtures of the features that the named shapes show one at a time.

use fastrand::Rng;

use crate::Keys::*;
use crate::{NAMED, Pages, Shape, Workload};

/// The least speed wanted of any mixture against the mutex map.
const LEAST: f64 = 0.5;
/// The most rows that the open transactions of one thread hold together.
const MOST_HELD: usize = 50_000;

/// Mixture `number` of `seed`. It does not depend on how many others are drawn.
pub fn mixture(seed: u64, number: u32) -> Workload {
    let rng = &mut Rng::with_seed(Rng::with_seed(seed).u64(..) ^ u64::from(number));
    let rows = match chance(rng, 75) {
        true => magnitude(rng, 1, 64),
        false => magnitude(rng, 64, 20_000),
    } as usize;
    let tables = sometimes(rng, 75, 2, 2000).max(1) as u32;
    let touched = magnitude(rng, 1, 32).min(rows as u64) as u32;
    let open = sometimes(rng, 40, 2, 1000).min((MOST_HELD / rows) as u64);
    let mut shares = [(); 3].map(|()| u32::from(chance(rng, 50)) * rng.u32(5..=70));
    let total = shares.iter().sum::<u32>().max(100);
    shares = shares.map(|share| share * 100 / total);
    let [reads, upgrades, shared] = shares;
    let shape = Shape {
        rows,
        tables,
        touched: touched.min(tables),
        depth: pick(rng, &[1, 2, 3, 4]),
        keys: match chance(rng, 50) {
            true => Integer,
            false => pick(rng, &[Bytes16, Bytes24, Bytes40, Bytes100]),
        },
        reads,
        upgrades,
        shared,
        standing: sometimes(rng, 40, 1000, 300_000),
        open: open.max(1) as u16,
        pages: pages(rng),
    };
    Workload {
        name: format!("mixture-{seed}-{number}"),
        least: LEAST,
        shape,
    }
}

/// Any way to name pages that a named shape uses, except a handle for each request.
fn pages(rng: &mut Rng) -> Pages {
    let ways = NAMED.iter().map(|(.., shape)| shape.pages);
    let ways: Vec<_> = (ways.filter(|way| !matches!(way, Pages::None | Pages::Handles))).collect();
    let paged = chance(rng, 30);
    rng.choice(ways).filter(|_| paged).unwrap_or(Pages::None)
}

fn chance(rng: &mut Rng, percent: u32) -> bool {
    rng.u32(..100) < percent
}

fn pick<T: Copy>(rng: &mut Rng, values: &[T]) -> T {
    values[rng.u32(..values.len() as u32) as usize]
}

/// From `low` to `high`, with every order of magnitude as likely as another.
fn magnitude(rng: &mut Rng, low: u64, high: u64) -> u64 {
    (low as f64 * (high as f64 / low as f64).powf(rng.f64())).round() as u64
}

/// A [`magnitude`] in `percent` of cases, and otherwise zero.
fn sometimes(rng: &mut Rng, percent: u32, low: u64, high: u64) -> u64 {
    u64::from(chance(rng, percent)) * magnitude(rng, low, high)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_brings_back_its_mixture() {
        let drawn = mixture(7, 3);
        assert_eq!(drawn.name.parse(), Ok(drawn.clone()));
        assert_ne!(drawn.shape, mixture(8, 3).shape);
        assert_ne!(drawn.shape, mixture(7, 4).shape);
    }

    #[test]
    fn mixtures_are_well_formed_and_reach_every_feature() {
        let shapes: Vec<_> = (0..500).map(|number| mixture(1, number).shape).collect();
        for shape in &shapes {
            assert!(
                shape.reads + shape.upgrades + shape.shared <= 100,
                "{shape}"
            );
            assert!((1..=shape.tables).contains(&shape.touched), "{shape}");
            assert!((1..=MOST_HELD).contains(&(shape.rows * usize::from(shape.open))));
        }
        let reaches = |feature: fn(&Shape) -> bool| shapes.iter().any(feature);
        assert!(reaches(|s| s.rows == 1) && reaches(|s| s.rows > 10_000));
        assert!(reaches(|s| s.depth == 1) && reaches(|s| s.depth == 4));
        assert!(reaches(|s| s.tables > 1000 && s.touched > 16));
        assert!(reaches(|s| s.open > 500) && reaches(|s| s.standing > 100_000));
        assert!(reaches(|s| s.keys == Bytes100 && s.upgrades * s.shared > 0));
    }
}
