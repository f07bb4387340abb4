//! Line, bar and dot plots as SVG text.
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

mod axis;

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;

use axis::{Axis, tick_label};

const SIZE: (u32, u32) = (860, 420);
const LEGEND_WIDTH: u32 = 220;
const FONT: &str = "sans-serif";
/// Paul Tol's palettes, which stay distinct under colour blindness.
const COLOURS: [RGBColor; 16] = [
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
    RGBColor(0xee, 0x33, 0x77),
    RGBColor(0x66, 0x33, 0x33),
    RGBColor(0xdd, 0xaa, 0x33),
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
    /// Whether the groups are rows of dots, along a logarithmic axis.
    is_dotted: bool,
    series: Vec<Series>,
    /// Series names in the order of their colours.
    palette: Vec<String>,
}

#[derive(Clone, Debug)]
struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    /// For some points, x and the two ends of a whisker.
    whiskers: Vec<(f64, [f64; 2])>,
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

    /// Starts a plot of ratios, with a row for each group. Add to it with [`Plot::spread`].
    pub fn dots(title: &str, label: &str, rows: impl IntoIterator<Item = impl ToString>) -> Self {
        Self {
            is_dotted: true,
            ..Self::bars(title, label, rows).log_y()
        }
    }

    /// Adds medians with whiskers, each given as its x or the index of its group, and its quartiles.
    /// The series of a `reference` is dashed or hollow. The first series is drawn bold, over the others.
    pub fn spread(
        self,
        name: &str,
        reference: bool,
        points: impl IntoIterator<Item = (f64, [f64; 3])>,
    ) -> Self {
        let (points, whiskers) = (points.into_iter())
            .map(|(x, [low, median, high])| ((x, median), (x, [low, high])))
            .unzip();
        let mut plot = self.add(name, points, reference);
        plot.series.last_mut().expect("it was just added").whiskers = whiskers;
        plot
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
            whiskers: Vec::new(),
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
            let rows = self.groups.as_ref().filter(|_| self.is_dotted);
            let height = rows.map_or(SIZE.1, |rows| SIZE.1.max(110 + 30 * rows.len() as u32));
            let root = SVGBackend::with_string(&mut svg, (SIZE.0, height)).into_drawing_area();
            root.fill(&WHITE)?;
            let body = root.titled(&self.title, (FONT, 20))?;
            let (chart, legend) = body.split_horizontally(SIZE.0 - LEGEND_WIDTH);
            match rows {
                Some(rows) => self.draw_dots(&chart, rows)?,
                None => self.draw_chart(&chart)?,
            }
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
        let ends = self.series.iter().flat_map(|it| self.whiskers(it));
        let ys: Vec<_> = ends.flat_map(|it| it.1).chain(ys).collect();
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
        for (index, series) in self.series.iter().enumerate().rev() {
            let points = self.visible(series);
            let colour = self.colour(index);
            if self.groups.is_some() {
                let width = 0.8 / self.series.len() as f64;
                let left = |x: f64| x - 0.4 + width * index as f64;
                chart.draw_series(points.iter().map(|&(x, y)| {
                    Rectangle::new(
                        [(left(x), base), (left(x) + width * 0.9, y)],
                        fill(series, colour),
                    )
                }))?;
                chart.draw_series(self.whiskers(series).map(|(x, ends)| {
                    PathElement::new(ends.map(|y| (left(x) + width * 0.45, y)), BLACK)
                }))?;
                continue;
            }
            chart.draw_series(
                self.whiskers(series).map(|(x, ends)| {
                    PathElement::new(ends.map(|y| (x, y)), colour.stroke_width(2))
                }),
            )?;
            let width = if index == 0 && !series.whiskers.is_empty() {
                4
            } else {
                2
            };
            chart.draw_series(points.iter().map(|&p| Circle::new(p, 3, colour.filled())))?;
            if series.dashed {
                chart.draw_series(DashedLineSeries::new(points, 6, 5, colour.stroke_width(2)))?;
            } else {
                chart.draw_series(LineSeries::new(points, colour.stroke_width(width)))?;
            }
        }
        Ok(())
    }

    fn whiskers(&self, series: &Series) -> impl Iterator<Item = (f64, [f64; 2])> {
        let fits = |end: f64| end.is_finite() && (!self.log_y || end > 0.0);
        (series.whiskers.clone().into_iter())
            .filter(move |(_, ends)| ends.iter().all(|&it| fits(it)))
    }

    fn draw_dots(&self, area: &Area<'_>, rows: &[String]) -> Result<()> {
        let ends = self.series.iter().flat_map(|it| self.whiskers(it));
        let values: Vec<_> = ends.flat_map(|it| it.1).chain([1.0]).collect();
        let last = rows.len().saturating_sub(1);
        let mut chart = ChartBuilder::on(area)
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(130)
            .build_cartesian_2d(Axis::doubling(&values), Axis::groups(rows.len()))?;
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 15))
            .x_desc(&self.y_label)
            .x_label_formatter(&|&x| tick_label(x) + "x")
            .y_label_formatter(&|&y| rows[last - y as usize].clone())
            .draw()?;
        chart.draw_series([PathElement::new(
            [(1.0, -0.5), (1.0, last as f64 + 0.5)],
            BLACK,
        )])?;
        for (index, series) in self.series.iter().enumerate() {
            let colour = self.colour(index);
            let step = 0.6 / self.series.len() as f64;
            let height = |row: f64| last as f64 - row + 0.3 - step * (index as f64 + 0.5);
            chart.draw_series(self.whiskers(series).map(|(row, ends)| {
                PathElement::new(ends.map(|x| (x, height(row))), colour.stroke_width(2))
            }))?;
            let dot = |(row, x)| Circle::new((x, height(row)), 4, fill(series, colour));
            chart.draw_series(self.visible(series).into_iter().map(dot))?;
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area<'_>) -> Result<()> {
        for (index, series) in self.series.iter().enumerate() {
            let y = 20 + 22 * index as i32;
            let style = self.colour(index).filled();
            area.draw(&Text::new(series.name.as_str(), (26, y), (FONT, 15)))?;
            if self.groups.is_some() {
                area.draw(&Circle::new(
                    (10, y + 6),
                    5,
                    fill(series, self.colour(index)),
                ))?;
                continue;
            }
            let strokes: &[(i32, i32)] = match series.dashed {
                true => &[(0, 7), (13, 20)],
                false => &[(0, 20)],
            };
            for &(from, to) in strokes {
                area.draw(&Rectangle::new([(from, y + 3), (to, y + 8)], style))?;
            }
        }
        Ok(())
    }
}

/// A reference is hollow.
fn fill(series: &Series, colour: RGBColor) -> ShapeStyle {
    match series.dashed {
        true => colour.stroke_width(2),
        false => colour.filled(),
    }
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

#[cfg(test)]
mod tests {
    use super::*;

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
