//! Line charts as SVG files.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::prelude::*;

/// Colours that stay apart for colour-blind readers.
const PALETTE: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
const FONT: &str = "sans-serif";
const WIDTH: u32 = 760;
const MAX_DOTTED_POINTS: usize = 20;

pub struct Chart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: String,
    /// A point that its axes cannot show, such as NaN, leaves a gap in the line.
    pub points: Vec<(f64, f64)>,
}

pub struct Axis {
    label: String,
    logarithmic: bool,
    ticks: Option<Vec<(f64, String)>>,
}

impl Axis {
    /// An axis that includes zero.
    pub fn linear(label: &str) -> Self {
        Self { label: label.to_owned(), logarithmic: false, ticks: None }
    }

    pub fn logarithmic(label: &str) -> Self {
        Self { logarithmic: true, ..Self::linear(label) }
    }

    /// Marks exactly these values, and spans just them.
    pub fn marked_at(self, values: impl IntoIterator<Item = f64>) -> Self {
        self.labelled(values.into_iter().map(|value| (value, short(value))))
    }

    pub fn labelled(self, ticks: impl IntoIterator<Item = (f64, String)>) -> Self {
        Self { ticks: Some(ticks.into_iter().collect()), ..self }
    }

    fn place(&self, value: f64) -> Option<f64> {
        Some(if self.logarithmic { value.log10() } else { value }).filter(|at| at.is_finite())
    }

    fn fit(&self, values: impl Iterator<Item = f64>) -> Scale {
        let ticks = self.ticks.clone().unwrap_or_else(|| {
            let (low, high) = extent(values.filter_map(|value| self.place(value)));
            let round = if self.logarithmic { decades(low, high) } else { steps(low, high) };
            round.into_iter().map(|value| (value, short(value))).collect()
        });
        let ticks: Vec<_> = ticks
            .into_iter()
            .filter_map(|(value, text)| Some((self.place(value)?, text)))
            .collect();
        let (low, high) = extent(ticks.iter().map(|&(at, _)| at));
        Scale { range: if low < high { low..high } else { low - 1.0..low + 1.0 }, ticks }
    }
}

impl Chart {
    pub fn save(&self, path: &Path) -> Result<()> {
        std::fs::write(path, self.svg()?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        let root = SVGBackend::with_string(&mut svg, (WIDTH, 440)).into_drawing_area();
        root.fill(&WHITE)?;
        let points = || self.series.iter().flat_map(|series| &series.points);
        let (x, y) = (self.x.fit(points().map(|p| p.0)), self.y.fit(points().map(|p| p.1)));
        root.draw(&Text::new(self.title.as_str(), (20, 14), (FONT, 20)))?;
        let mut chart = ChartBuilder::on(&root)
            .margin(12)
            .margin_top(76)
            .margin_right(28)
            .x_label_area_size(46)
            .y_label_area_size(68)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.12))
            .label_style((FONT, 16))
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .draw()?;

        // The legend is a row above the plot, where it hides no data.
        let mut left = 20;
        for (series, colour) in self.series.iter().zip(PALETTE.iter().cycle()) {
            let stroke = colour.stroke_width(2);
            root.draw(&PathElement::new([(left, 52), (left + 20, 52)], stroke))?;
            root.draw(&Text::new(series.name.as_str(), (left + 26, 46), (FONT, 16)))?;
            left += 44 + 7 * series.name.len() as i32;

            let place = |&(x, y): &(f64, f64)| self.x.place(x).zip(self.y.place(y));
            let placed: Vec<_> = series.points.iter().map(place).collect();
            for stretch in placed.split(Option::is_none) {
                chart.draw_series(LineSeries::new(stretch.iter().flatten().copied(), stroke))?;
            }
            if placed.len() <= MAX_DOTTED_POINTS {
                let dots = placed.iter().flatten().map(|&at| Circle::new(at, 3, colour.filled()));
                chart.draw_series(dots)?;
            }
        }
        root.present()?;
        drop((chart, root));
        Ok(svg)
    }
}

/// An axis in drawing units, which are logarithms if the axis is logarithmic.
struct Scale {
    range: Range<f64>,
    ticks: Vec<(f64, String)>,
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, at: &f64, (start, end): (i32, i32)) -> i32 {
        let share = (at - self.range.start) / (self.range.end - self.range.start);
        (f64::from(start) + share * f64::from(end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.iter().map(|&(at, _)| at).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, at: &f64) -> String {
        self.ticks.iter().find(|tick| tick.0 == *at).map(|tick| tick.1.clone()).unwrap_or_default()
    }
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let pairs = values.map(|value| (value, value));
    pairs.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((0.0, 1.0))
}

fn decades(low: f64, high: f64) -> Vec<f64> {
    let first = low.floor() as i32;
    (first..=(high.ceil() as i32).max(first + 1)).map(|power| 10f64.powi(power)).collect()
}

/// Multiples of 1, 2 or 5 times a power of ten that cover the range and zero.
fn steps(low: f64, high: f64) -> Vec<f64> {
    let (low, high) = (low.min(0.0), high.max(0.0));
    let rough = if low < high { (high - low) / 8.0 } else { 1.0 };
    let power = 10f64.powf(rough.log10().floor());
    let step = power * [1.0, 2.0, 5.0].into_iter().find(|m| m * power >= rough).unwrap_or(10.0);
    ((low / step).floor() as i64..=(high / step).ceil() as i64).map(|n| n as f64 * step).collect()
}

fn short(value: f64) -> String {
    let (scaled, suffix) = match value.abs() {
        1e6.. => (value / 1e6, "M"),
        1e3.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    format!("{}{suffix}", (scaled * 1e6).round() / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_cover_the_data() {
        let labels = |ticks: Vec<f64>| ticks.into_iter().map(short).collect::<Vec<_>>().join(" ");
        assert_eq!(labels(steps(30e3, 91e3)), "0 20k 40k 60k 80k 100k");
        assert_eq!(labels(steps(-0.15, 0.3)), "-0.2 -0.1 0 0.1 0.2 0.3");
        assert_eq!(labels(decades(-1.5, 1.2)), "0.01 0.1 1 10 100");
    }

    #[test]
    fn data_that_cannot_be_drawn_leaves_gaps() {
        let points = vec![(1.0, 1.0), (2.0, 0.0), (3.0, f64::NAN), (4.0, 5.0)];
        for (points, dots) in [(points, 2), (vec![(1.0, 1.0)], 1), (vec![], 0)] {
            let series = vec![Series { name: "a < b".to_owned(), points }];
            let (x, y) = (Axis::linear("x"), Axis::logarithmic("y"));
            let svg = Chart { title: "title".to_owned(), x, y, series }.svg().unwrap();
            assert_eq!(svg.matches("<circle").count(), dots);
            assert!(svg.contains("a &lt; b") && svg.trim_end().ends_with("</svg>"));
        }
    }
}
