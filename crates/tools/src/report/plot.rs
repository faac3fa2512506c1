//! Plots, as inline SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::number;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
];
const GRID: RGBColor = RGBColor(226, 231, 237);
const FONT: (&str, u32) = ("sans-serif", 16);

pub struct Svg(pub(super) String);

pub struct Series {
    pub label: String,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy)]
pub struct Axis<'a> {
    title: &'a str,
    /// Logarithmic, with a tick at each power of two. Otherwise linear, from zero.
    doubles: bool,
}

impl<'a> Axis<'a> {
    pub fn linear(title: &'a str) -> Self {
        Self { title, doubles: false }
    }

    pub fn doubling(title: &'a str) -> Self {
        Self { title, doubles: true }
    }

    fn place(self, value: f64) -> f64 {
        if self.doubles { value.max(1.0).log2() } else { value }
    }

    fn label(self, place: f64) -> String {
        match self.doubles {
            true if place.fract() == 0.0 => place.exp2().to_string(),
            true => String::new(),
            false if place.fract() == 0.0 => place.to_string(),
            false => number(place).trim_end_matches('0').into(),
        }
    }

    /// The range that holds `values`, and how many ticks it should have.
    fn range(self, values: impl Iterator<Item = f64>) -> (std::ops::Range<f64>, usize) {
        let (low, high) = values
            .map(|value| self.place(value))
            .fold((f64::MAX, 0.0), |(low, high), place| (place.min(low), place.max(high)));
        match self.doubles {
            true => (low.min(high).floor() - 0.2..high.ceil() + 0.2, (high - low.min(high)) as usize + 3),
            false => (0.0..if high > 0.0 { high * 1.08 } else { 1.0 }, 8),
        }
    }
}

pub fn lines(title: &str, x: Axis<'_>, y: Axis<'_>, series: &[Series]) -> Result<Svg> {
    marked_lines(title, x, y, series, None)
}

/// `mark` is a point to draw a ring around.
pub fn marked_lines(
    title: &str,
    x: Axis<'_>,
    y: Axis<'_>,
    series: &[Series],
    mark: Option<(f64, f64)>,
) -> Result<Svg> {
    let points = || series.iter().flat_map(|series| &series.points);
    let ((x_range, x_ticks), (y_range, y_ticks)) =
        (x.range(points().map(|point| point.0)), y.range(points().map(|point| point.1)));
    let mut svg = String::new();
    {
        let (area, legend) =
            SVGBackend::with_string(&mut svg, (500, 380)).into_drawing_area().split_horizontally(405);
        let mut chart = ChartBuilder::on(&area);
        let chart = chart.caption(title, (FONT.0, 19)).margin(8).x_label_area_size(42).y_label_area_size(66);
        let mut chart = chart.build_cartesian_2d(x_range, y_range)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(x.title)
            .y_desc(y.title)
            .x_labels(x_ticks)
            .y_labels(y_ticks)
            .label_style(FONT)
            .max_light_lines(0)
            .bold_line_style(GRID);
        mesh.x_label_formatter(&|&place| x.label(place))
            .y_label_formatter(&|&place| y.label(place))
            .draw()?;
        for ((series, &colour), row) in series.iter().zip(COLOURS.iter().cycle()).zip(0..) {
            let places = series.points.iter().map(|point| (x.place(point.0), y.place(point.1)));
            chart.draw_series(LineSeries::new(places, colour.stroke_width(2).filled()).point_size(3))?;
            legend.draw(&Rectangle::new([(2, 48 + 22 * row), (18, 52 + 22 * row)], colour.filled()))?;
            legend.draw(&Text::new(series.label.clone(), (23, 44 + 22 * row), FONT))?;
        }
        if let Some(point) = mark {
            chart.draw_series([Circle::new(
                (x.place(point.0), y.place(point.1)),
                9,
                BLACK.stroke_width(2),
            )])?;
        }
    }
    Ok(Svg(svg))
}

/// One bar for each label, as long as the middle of its three values, with a whisker from the first to the last.
pub fn bars(unit: &str, bars: &[(String, [f64; 3])]) -> Result<Svg> {
    let axis = Axis::linear(unit);
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (960, 56 + 28 * bars.len() as u32)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area);
        let chart = chart.margin(6).margin_left(400).margin_right(24).x_label_area_size(42);
        let mut chart = chart
            .build_cartesian_2d(axis.range(bars.iter().map(|bar| bar.1[2])).0, 0.0..bars.len() as f64)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh()
            .x_desc(unit)
            .x_labels(7)
            .label_style(FONT)
            .max_light_lines(0)
            .bold_line_style(GRID);
        mesh.x_label_formatter(&|&place| axis.label(place)).draw()?;
        for (row, (label, [low, middle, high])) in bars.iter().rev().enumerate() {
            let centre = row as f64 + 0.5;
            chart.draw_series([Rectangle::new(
                [(0.0, centre - 0.33), (*middle, centre + 0.33)],
                COLOURS[5].filled(),
            )])?;
            chart
                .draw_series([PathElement::new([(*low, centre), (*high, centre)], BLACK.stroke_width(2))])?;
            area.draw(&Text::new(label.clone(), (4, chart.backend_coord(&(0.0, centre)).1 - 6), FONT))?;
        }
    }
    Ok(Svg(svg))
}
