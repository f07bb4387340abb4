//! Line and bar plots as SVG text.
//!
//! ```
//! use grainlock_lab::plot::Plot;
//!
//! let svg = Plot::lines("Throughput", "threads", "commits per second")
//!     .log_x()
//!     .series("fine", [(1.0, 10.0), (2.0, 19.0), (4.0, 35.0)])
//!     .dashed("paper", [(1.0, 9.0), (4.0, 30.0)])
//!     .to_svg()?;
//! assert!(svg.contains("fine"));
//! # anyhow::Ok(())
//! ```

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::prelude::*;

const SIZE: (u32, u32) = (860, 420);
const LEGEND_WIDTH: u32 = 220;
const FONT: &str = "sans-serif";
/// Paul Tol's palettes, which stay distinct under colour blindness.
const COLOURS: [RGBColor; 13] = [
    RGBColor(0x00, 0x77, 0xbb),
    RGBColor(0xee, 0x77, 0x33),
    RGBColor(0x00, 0x99, 0x88),
    RGBColor(0xcc, 0x33, 0x11),
    RGBColor(0xaa, 0x44, 0x99),
    RGBColor(0x33, 0xbb, 0xee),
    RGBColor(0x99, 0x99, 0x33),
    RGBColor(0x55, 0x55, 0x55),
    RGBColor(0x33, 0x22, 0x88),
    RGBColor(0xee, 0x99, 0xaa),
    RGBColor(0x11, 0x77, 0x33),
    RGBColor(0x88, 0x22, 0x55),
    RGBColor(0xbb, 0xbb, 0xbb),
];

/// A plot under construction. Points that an axis cannot show (not finite, or not positive on a
/// logarithmic axis) are left out.
#[derive(Clone, Debug, Default)]
pub struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    log_x: bool,
    log_y: bool,
    /// The groups of a bar plot; `None` in a line plot.
    groups: Option<Vec<String>>,
    series: Vec<Series>,
    /// Series names in the order of their colours.
    palette: Vec<String>,
}

#[derive(Clone, Debug)]
struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    dashed: bool,
}

impl Plot {
    /// Starts a line plot.
    pub fn lines(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            ..Self::default()
        }
    }

    /// Starts a bar plot with one cluster of bars per group. Add to it with [`Plot::values`].
    pub fn bars(
        title: &str,
        y_label: &str,
        groups: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        Self {
            groups: Some(groups.into_iter().map(|group| group.to_string()).collect()),
            ..Self::lines(title, "", y_label)
        }
    }

    /// Makes the horizontal axis of a line plot logarithmic.
    pub fn log_x(mut self) -> Self {
        self.log_x = self.groups.is_none();
        self
    }

    /// Makes the vertical axis logarithmic.
    pub fn log_y(mut self) -> Self {
        self.log_y = true;
        self
    }

    /// Hands out the colours in the order of `names`, so that a series looks the same in every
    /// plot of a report. Series not named get the colours that follow.
    pub fn palette(mut self, names: impl IntoIterator<Item = impl ToString>) -> Self {
        self.palette = names.into_iter().map(|name| name.to_string()).collect();
        self
    }

    /// Adds a solid line.
    pub fn series(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name, points.into_iter().collect(), false)
    }

    /// Adds a dashed line, for reference figures.
    pub fn dashed(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name, points.into_iter().collect(), true)
    }

    /// Adds one bar to each group, in order. NaN leaves a gap.
    pub fn values(self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        self.series(name, (0..).map(f64::from).zip(values))
    }

    fn add(mut self, name: &str, points: Vec<(f64, f64)>, dashed: bool) -> Self {
        self.series.push(Series {
            name: name.into(),
            points,
            dashed,
        });
        self
    }

    /// Writes the plot to `path`, creating its directory.
    pub fn save(&self, path: &Path) -> Result<()> {
        let svg = self.to_svg()?;
        path.parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| std::fs::write(path, svg))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Renders the plot as one `<svg>` element.
    pub fn to_svg(&self) -> Result<String> {
        let mut svg = String::new();
        {
            let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            root.fill(&WHITE)?;
            let body = root.titled(&self.title, (FONT, 20))?;
            let (chart, legend) = body.split_horizontally(SIZE.0 - LEGEND_WIDTH);
            self.draw_chart(&chart)?;
            self.draw_legend(&legend)?;
            root.present()?;
        }
        Ok(svg)
    }

    fn colour(&self, series: usize) -> RGBColor {
        let name = &self.series[series].name;
        let named = self.palette.iter().position(|other| other == name);
        COLOURS[named.unwrap_or(self.palette.len() + series) % COLOURS.len()]
    }

    fn visible(&self, series: &Series) -> Vec<(f64, f64)> {
        let fits = |value: f64, log: bool| value.is_finite() && (!log || value > 0.0);
        let mut points = series.points.clone();
        points.retain(|&(x, y)| fits(x, self.log_x) && fits(y, self.log_y));
        points
    }

    fn draw_chart(&self, area: &Area<'_>) -> Result<()> {
        let (xs, ys): (Vec<f64>, Vec<f64>) =
            self.series.iter().flat_map(|s| self.visible(s)).unzip();
        let x_axis = match &self.groups {
            Some(groups) => Axis::groups(groups.len()),
            None => Axis::covering(&xs, self.log_x).prefer_ticks_at(xs),
        };
        let y_axis = Axis::covering(&ys, self.log_y);
        let base = y_axis.span.start;
        let mut chart = ChartBuilder::on(area)
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(66)
            .build_cartesian_2d(x_axis, y_axis)?;
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 15))
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_label_formatter(&|&x| match &self.groups {
                Some(groups) => groups[x as usize].clone(),
                None => tick_label(x),
            })
            .y_label_formatter(&|&y| tick_label(y))
            .draw()?;
        for (index, series) in self.series.iter().enumerate() {
            let points = self.visible(series);
            let colour = self.colour(index);
            if self.groups.is_some() {
                let width = 0.8 / self.series.len() as f64;
                chart.draw_series(points.iter().map(|&(x, y)| {
                    let left = x - 0.4 + width * index as f64;
                    Rectangle::new([(left, base), (left + width * 0.9, y)], colour.filled())
                }))?;
                continue;
            }
            chart.draw_series(points.iter().map(|&p| Circle::new(p, 3, colour.filled())))?;
            if series.dashed {
                chart.draw_series(DashedLineSeries::new(points, 6, 5, colour.stroke_width(2)))?;
            } else {
                chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
            }
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area<'_>) -> Result<()> {
        for (index, series) in self.series.iter().enumerate() {
            let y = 20 + 22 * index as i32;
            let style = self.colour(index).filled();
            let strokes: &[(i32, i32)] = match series.dashed {
                true => &[(0, 7), (13, 20)],
                false => &[(0, 20)],
            };
            for &(from, to) in strokes {
                area.draw(&Rectangle::new([(from, y + 3), (to, y + 8)], style))?;
            }
            area.draw(&Text::new(series.name.as_str(), (26, y), (FONT, 15)))?;
        }
        Ok(())
    }
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// One coordinate type for linear, logarithmic and grouped axes.
#[derive(Clone)]
struct Axis {
    span: Range<f64>,
    log: bool,
    ticks: Vec<f64>,
}

impl Axis {
    fn groups(count: usize) -> Self {
        Self {
            span: -0.5..count.max(1) as f64 - 0.5,
            log: false,
            ticks: (0..count).map(|index| index as f64).collect(),
        }
    }

    /// Spans whole decades if logarithmic, and includes zero if not.
    fn covering(values: &[f64], log: bool) -> Self {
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
    fn prefer_ticks_at(self, mut values: Vec<f64>) -> Self {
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

fn tick_label(value: f64) -> String {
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

    #[test]
    fn points_that_cannot_be_shown_are_left_out() {
        let points = [(1.0, 0.0), (2.0, f64::NAN), (4.0, 5.0)];
        let plot = Plot::lines("t", "x", "y").log_y().series("a<b", points);
        let svg = plot.to_svg().unwrap();
        assert_eq!(svg.matches("<circle").count(), 1);
        assert!(svg.contains("a&lt;b"));
    }

    #[test]
    fn bars_name_their_groups() {
        let plot = Plot::bars("t", "y", ["left", "right"]).values("a", [1.0, 2.0]);
        assert!(plot.to_svg().unwrap().contains("right"));
    }
}
