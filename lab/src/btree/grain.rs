//! Choosing a grain, and changing it in mid-transaction.

use grainlock::range::{Access, Attempt, Grain, Separator, Target};
use grainlock::{Error, Misuse, Result};

use super::leaf::Span;
use super::session::Session;

pub(super) fn access(target: Target<'_>, exclusive: bool) -> Access<'_> {
    if exclusive {
        Access::write(target)
    } else {
        Access::read(target)
    }
}

pub(super) fn value_of(key: &[u8], len: u16) -> &[u8] {
    &key[..key.len().min(len.into())]
}

/// The lowest and the highest key that a target reaches to.
pub(super) fn ends(target: Target<'_>) -> (Option<&[u8]>, Option<&[u8]>) {
    match target {
        Target::Key(key) | Target::Absent(key, _) => (Some(key), Some(key)),
        Target::Gap(gap) | Target::KeyAndGap(gap) => (gap.before, gap.after),
        _ => (None, None),
    }
}

/// The coarsest grain up to `grain` that locks nothing outside the span.
pub(super) fn fitted(
    grain: Grain,
    span: &Span,
    target: Target<'_>,
    path: &[Separator<'_>],
) -> Grain {
    match (grain, ends(target)) {
        (Grain::Separator(most), _) => path
            .iter()
            .find(|range| {
                range.level() <= most && span.includes(range.bounds().0, range.bounds().1)
            })
            .map_or(Grain::Key, |range| Grain::Separator(range.level())),
        (Grain::Prefix(len), (Some(low), Some(high)))
            if span.includes(
                value_of(low, len),
                Span::prefix(value_of(high, len)).to.as_deref(),
            ) =>
        {
            grain
        }
        _ => Grain::Key,
    }
}

impl Session<'_> {
    /// Locks all the granules of `grain` that the span touches, and gives up the finer locks in it.
    pub async fn escalate(&mut self, span: Span, exclusive: bool, grain: Grain) -> Result<()> {
        let tree = self.tree;
        self.walk(&span, |index, txn, leaf, path, rest| {
            let before = txn.lock_count();
            for target in leaf.targets(rest, tree.config.owner) {
                if let Attempt::Blocked(blocked) =
                    index.escalate(txn, access(target, exclusive).under(path).grain(grain))?
                {
                    return Ok(Some(blocked));
                }
            }
            if txn.lock_count() < before {
                tree.count("escalation");
            }
            Ok(None)
        })
        .await
    }

    /// Replaces the lock on the `coarse` granule of `key` by locks of the `finer` grain on what the
    /// session has touched in it. False if it has no such lock, or must keep it.
    pub fn deescalate(&mut self, key: &[u8], coarse: Grain, finer: Grain) -> Result<bool> {
        let tree = self.tree;
        // Exclusive, so that the granule stays as it is over several searches.
        let index = tree.index.write();
        let root = tree.root.read();
        let granule = match coarse {
            Grain::Prefix(len) => Some(Span::prefix(value_of(key, len))),
            _ => root.at_leaf(key, Vec::new(), |_, path| {
                let (from, to) = path
                    .iter()
                    .find(|range| coarse == Grain::Separator(range.level()))?
                    .bounds();
                Some(Span {
                    from: from.to_vec(),
                    to: to.map(<[u8]>::to_vec),
                })
            }),
        };
        let Some(granule) = granule else {
            return Ok(false);
        };
        let mut change = match index.deescalate(&mut self.txn, coarse, &granule.from) {
            Err(Error::Misuse {
                cause: Misuse::NotHeld,
                ..
            }) => return Ok(false),
            other => other?,
        };
        let kept = self.touched.iter().try_for_each(|(span, exclusive)| {
            let span = span.intersection(&granule);
            let mut next = span.start();
            while let Some(from) = next {
                next = root.at_leaf(&from, Vec::new(), |leaf, path| {
                    let leaf = leaf.read();
                    leaf.targets(&span, tree.config.owner)
                        .try_for_each(|target| {
                            change.keep(access(target, *exclusive).under(path).grain(finer))
                        })
                        .map(|()| leaf.continuation(&span))
                })?;
            }
            Ok(())
        });
        tree.allowed(
            kept.and_then(|()| change.finish()),
            "de-escalation",
            "de-escalation refused",
        )
    }
}
