//! The axes of plots, and their ticks.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

/// One coordinate type for linear, logarithmic and grouped axes.
#[derive(Clone)]
pub(super) struct Axis {
    pub span: Range<f64>,
    log: bool,
    ticks: Vec<f64>,
}

impl Axis {
    pub(super) fn groups(count: usize) -> Self {
        Self {
            span: -0.5..count.max(1) as f64 - 0.5,
            log: false,
            ticks: (0..count).map(|index| index as f64).collect(),
        }
    }

    /// Spans whole powers of two.
    pub(super) fn doubling(values: &[f64]) -> Self {
        let powers = || values.iter().map(|value| value.log2());
        let first = powers().fold(-0.1, f64::min).floor() as i32;
        let last = powers().fold(0.1, f64::max).ceil() as i32;
        let ticks: Vec<_> = (first..=last).map(|power| 2f64.powi(power)).collect();
        Self {
            span: ticks[0]..ticks[ticks.len() - 1],
            log: true,
            ticks,
        }
    }

    /// Spans whole decades if logarithmic, and includes zero if not.
    pub(super) fn covering(values: &[f64], log: bool) -> Self {
        let min = values.iter().copied().reduce(f64::min).unwrap_or(1.0);
        let max = values.iter().copied().reduce(f64::max).unwrap_or(1.0);
        let ticks: Vec<_> = if log {
            let first = (min * 0.99).log10().floor() as i32;
            let last = max.log10().ceil() as i32;
            (first..=last).map(|power| 10f64.powi(power)).collect()
        } else {
            let low = min.min(0.0);
            let high = if max > low { max } else { low + 1.0 };
            let rough = (high - low) / 8.0;
            let decade = 10f64.powf(rough.log10().floor());
            let step = [1.0, 2.0, 5.0]
                .into_iter()
                .map(|factor| factor * decade)
                .find(|&step| step >= rough)
                .unwrap_or(10.0 * decade);
            ((low / step).floor() as i64..=(high / step).ceil() as i64)
                .map(|index| index as f64 * step)
                .collect()
        };
        Self {
            span: ticks[0]..ticks[ticks.len() - 1],
            log,
            ticks,
        }
    }

    /// Puts the ticks at the measured values, if their labels would not collide.
    pub(super) fn prefer_ticks_at(self, mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        values.dedup();
        let [first, .., last] = values[..] else {
            return self;
        };
        let fitted = Self {
            span: first..last,
            log: self.log,
            ticks: values,
        };
        let roomy = fitted
            .ticks
            .windows(2)
            .all(|pair| fitted.fraction(pair[1]) - fitted.fraction(pair[0]) > 0.07);
        if roomy { fitted } else { self }
    }

    fn fraction(&self, value: f64) -> f64 {
        let scale = |value: f64| if self.log { value.ln() } else { value };
        (scale(value) - scale(self.span.start)) / (scale(self.span.end) - scale(self.span.start))
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (self.fraction(*value) * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> Range<f64> {
        self.span.clone()
    }
}

pub(super) fn tick_label(value: f64) -> String {
    let (scaled, suffix) = match value.abs() {
        1e9.. => (value / 1e9, "G"),
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "k"),
        size if size > 0.0 && size < 1e-3 => return format!("{value:.1e}"),
        _ => (value, ""),
    };
    format!("{}{suffix}", (scaled * 1e4).round() / 1e4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn axes_cover_their_values() {
        assert_eq!(Axis::covering(&[3.0, 37.0], false).span, 0.0..40.0);
        assert_eq!(Axis::covering(&[3.0, 370.0], true).span, 1.0..1000.0);
        assert_eq!(Axis::covering(&[0.0], false).span, 0.0..1.0);
        assert_eq!(Axis::covering(&[1.0], true).span, 0.1..1.0);
    }
}
