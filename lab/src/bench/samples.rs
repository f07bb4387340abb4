//! One figure, measured once a round.

/// The values in round order. All summaries of no values are NaN.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, value: f64) {
        self.0.push(value);
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The interquartile range as a share of the median; NaN for a single value.
    pub fn spread(&self) -> f64 {
        if self.0.len() < 2 {
            return f64::NAN;
        }
        (self.quantile(0.75) - self.quantile(0.25)) / self.median()
    }

    /// The lower quartile, the median and the upper quartile.
    pub fn quartiles(&self) -> [f64; 3] {
        [0.25, 0.5, 0.75].map(|share| self.quantile(share))
    }

    /// Whether ratios show no difference: 1 lies between their quartiles, or within 3% of the median.
    pub fn is_tie(&self) -> bool {
        let [low, median, high] = self.quartiles();
        (low..=high).contains(&1.0) || (median - 1.0).abs() < 0.03
    }

    /// Divides round by round, so that a slow spell of the machine cancels out.
    pub fn over(&self, other: &Self) -> Self {
        self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect()
    }

    pub fn map(&self, change: impl Fn(f64) -> f64) -> Self {
        self.0.iter().copied().map(change).collect()
    }

    /// Interpolates between the two nearest ranks.
    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let Some(last) = sorted.len().checked_sub(1) else {
            return f64::NAN;
        };
        let rank = share * last as f64;
        let below = sorted[rank as usize];
        let above = sorted[rank.ceil() as usize];
        below + (above - below) * rank.fract()
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl From<f64> for Samples {
    fn from(value: f64) -> Self {
        Self(vec![value])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn summaries_ignore_an_outlier() {
        let samples = Samples(vec![900.0, 10.0, 8.0, 11.0, 9.0]);
        assert_eq!((samples.median(), samples.spread()), (10.0, 0.2));
        assert_eq!(Samples(vec![1.0, 4.0]).median(), 2.5);
        assert!(Samples::from(1.0).spread().is_nan());
        assert!(Samples::default().median().is_nan());
    }

    #[test]
    fn a_difference_inside_the_noise_is_a_tie() {
        let is_tie = |ratios: [f64; 5]| Samples(ratios.into()).is_tie();
        assert!(is_tie([0.7, 0.9, 1.2, 1.3, 1.4]) && is_tie([1.02; 5]));
        assert!(!is_tie([0.7, 1.1, 1.2, 1.3, 1.4]) && !is_tie([0.95; 5]));
    }

    #[test]
    fn ratios_pair_the_rounds() {
        let ratios = Samples(vec![2.0, 20.0, 6.0]).over(&Samples(vec![1.0, 10.0, 60.0]));
        assert_eq!(ratios.median(), 2.0);
    }
}
