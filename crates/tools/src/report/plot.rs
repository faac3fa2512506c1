//! Plots, as inline SVG.
//!
//! Everything drawn is named in a legend under the plot, where names cannot cover each other or a curve.

use std::ops::Range;

use anyhow::Result;
use h2c_io::units::Size;
use plotters::coord::Shift;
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
/// A plot with more curves has some that look alike.
pub const MAX_CURVES: usize = 2 * COLOURS.len();
const GRID: RGBColor = RGBColor(226, 231, 237);
const TARGET: RGBColor = RGBColor(70, 70, 70);
const FONT: (&str, u32) = ("sans-serif", 16);
/// In pixels, as are the next four. The reader's font is not known, so this is for a wide one.
const LETTER: usize = 8;
const ROW: usize = 20;
const WIDTH: usize = 500;
const CHART_HEIGHT: usize = 340;
/// The sample of a curve in the legend, with the space after it.
const SAMPLE: usize = 34;
/// A longer curve has no dots.
const MAX_DOTS: usize = 32;

pub struct Svg(pub(super) String);

impl Svg {
    /// For a drawing of the caller's own, in which it has escaped all text.
    pub fn from_escaped(svg: String) -> Self {
        Self(svg)
    }
}

pub struct Series {
    pub label: String,
    pub points: Vec<(f64, f64)>,
}

/// What a plot points out, each with its name.
#[derive(Clone, Default)]
pub struct Marks {
    /// A level to draw a line at.
    pub target: Option<(String, f64)>,
    /// A point to draw a ring around.
    pub choice: Option<(String, (f64, f64))>,
}

#[derive(Clone, Copy, PartialEq)]
enum Scale {
    /// From zero.
    Linear,
    /// Logarithmic, with ticks at powers of two.
    Doubling,
    Bytes,
}

#[derive(Clone, Copy)]
pub struct Axis<'a> {
    title: &'a str,
    scale: Scale,
}

/// At most six characters for a round number.
fn short(value: f64) -> String {
    let trimmed = |value: f64| match number(value) {
        text if text.contains('.') => text.trim_end_matches('0').trim_end_matches('.').into(),
        text => text,
    };
    match [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|unit| value >= f64::max(unit.0, 1e5))
    {
        _ if value >= 1e15 || (value > 0.0 && value < 1e-3) => format!("{value:.1e}").replace(".0", ""),
        Some((scale, unit)) => trimmed(value / scale) + unit,
        None => trimmed(value),
    }
}

impl<'a> Axis<'a> {
    pub fn linear(title: &'a str) -> Self {
        Self { title, scale: Scale::Linear }
    }

    pub fn doubling(title: &'a str) -> Self {
        Self { title, scale: Scale::Doubling }
    }

    /// Doubling, with labels such as 4GiB.
    pub fn bytes(title: &'a str) -> Self {
        Self { title, scale: Scale::Bytes }
    }

    fn place(self, value: f64) -> f64 {
        if self.scale == Scale::Linear { value } else { value.max(1.0).log2() }
    }

    /// The range that holds `values`, how many ticks it has, and their labels, of which at most `most_labels` have text.
    fn ticks(
        self,
        values: impl Iterator<Item = f64>,
        most_labels: usize,
    ) -> (Range<f64>, usize, impl Fn(&f64) -> String) {
        let (low, high) = values
            .map(|value| self.place(value))
            .fold((f64::MAX, 0.0), |(low, high), place| (place.min(low), place.max(high)));
        let (first, last) = (low.min(high).floor(), high.ceil());
        let stride = ((last - first + 1.0) / most_labels as f64).ceil();
        let label = move |&place: &f64| match self.scale {
            Scale::Linear => short(place),
            _ if place % stride != 0.0 => String::new(),
            Scale::Doubling => short(place.exp2()),
            Scale::Bytes => Size(place.exp2() as u64).to_string(),
        };
        match self.scale {
            Scale::Linear => (0.0..if high > 0.0 { high * 1.08 } else { 1.0 }, most_labels.min(8), label),
            _ => (first - 0.2..last + 0.2, (last - first) as usize + 3, label),
        }
    }
}

/// Lines of at most so many letters, broken at spaces where there are any.
fn wrapped(text: &str, letters: usize) -> Vec<String> {
    let mut rest: Vec<char> = text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
    let mut lines = Vec::new();
    while rest.len() > letters {
        let end = rest[..letters].iter().rposition(|&c| c == ' ').map_or(letters, |space| space + 1);
        lines.push(rest.drain(..end).collect());
    }
    lines.push(rest.into_iter().collect());
    lines
}

#[derive(Clone, Copy)]
enum Look {
    Solid(RGBColor),
    Dashed(RGBColor),
    /// With its radius.
    Ring(u32),
}

impl Look {
    fn of_curve(at: usize) -> Self {
        let colour = COLOURS[at % COLOURS.len()];
        if at % MAX_CURVES < COLOURS.len() { Self::Solid(colour) } else { Self::Dashed(colour) }
    }

    /// `points` are pixels.
    fn draw(
        self,
        area: &DrawingArea<SVGBackend<'_>, Shift>,
        points: &[(i32, i32)],
        dots: &[(i32, i32)],
    ) -> Result<()> {
        match self {
            Self::Solid(colour) => area.draw(&PathElement::new(points, colour.stroke_width(2)))?,
            Self::Dashed(colour) => area.draw(&plotters::element::DashedPathElement::new(
                points.to_vec(),
                6,
                4,
                colour.stroke_width(2),
            ))?,
            Self::Ring(_) => {}
        }
        for &dot in dots {
            area.draw(&match self {
                Self::Solid(colour) => Circle::new(dot, 3, colour.filled()),
                Self::Dashed(colour) => Circle::new(dot, 3, colour.stroke_width(1)),
                Self::Ring(radius) => Circle::new(dot, radius, BLACK.stroke_width(2)),
            })?;
        }
        Ok(())
    }
}

/// A name's corner, and its lines.
type Entry = ((i32, i32), Vec<String>);

/// Places names side by side while they fit. Gives the height of them all too.
fn legend<'a>(names: impl Iterator<Item = &'a String>) -> (Vec<Entry>, usize) {
    let (mut entries, mut left, mut top, mut bottom) = (Vec::new(), LETTER, 0, 0);
    for name in names {
        let lines = wrapped(name, (WIDTH - SAMPLE) / LETTER - 2);
        let width = if lines.len() > 1 { WIDTH } else { SAMPLE + LETTER * (lines[0].chars().count() + 2) };
        if left + width > WIDTH {
            (left, top) = (LETTER, bottom);
        }
        bottom = top + ROW * lines.len();
        entries.push(((left as i32, top as i32), lines));
        left += width;
    }
    (entries, bottom)
}

pub fn lines(title: &str, x: Axis<'_>, y: Axis<'_>, series: &[Series]) -> Result<Svg> {
    lines_with_marks(title, x, y, series, &Marks::default())
}

/// `mark` is the recommended point.
pub fn marked_lines(
    title: &str,
    x: Axis<'_>,
    y: Axis<'_>,
    series: &[Series],
    mark: Option<(f64, f64)>,
) -> Result<Svg> {
    let choice = mark.map(|point| ("recommended".into(), point));
    lines_with_marks(title, x, y, series, &Marks { target: None, choice })
}

pub fn lines_with_marks(
    title: &str,
    x: Axis<'_>,
    y: Axis<'_>,
    series: &[Series],
    marks: &Marks,
) -> Result<Svg> {
    let (target, choice) = (marks.target.as_ref(), marks.choice.as_ref());
    let points = || series.iter().flat_map(|series| &series.points).chain(choice.map(|choice| &choice.1));
    let (x_range, x_ticks, x_label) = x.ticks(points().map(|point| point.0), 7);
    let (y_range, y_ticks, y_label) =
        y.ticks(points().map(|point| point.1).chain(target.map(|target| target.1)), 12);
    let named: Vec<_> = (series.iter().enumerate().map(|(at, series)| (&series.label, Look::of_curve(at))))
        .chain(target.map(|target| (&target.0, Look::Dashed(TARGET))))
        .chain(choice.map(|choice| (&choice.0, Look::Ring(7))))
        .collect();
    let (entries, legend_height) = legend(named.iter().map(|entry| entry.0));
    let title = wrapped(title, WIDTH / (LETTER + 2));
    let (chart_top, mut svg) = (ROW * title.len() + 8, String::new());
    {
        let size = (WIDTH as u32, (chart_top + CHART_HEIGHT + legend_height + ROW) as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        for (row, line) in title.into_iter().enumerate() {
            area.draw(&Text::new(line, (LETTER as i32, (6 + ROW * row) as i32), (FONT.0, 19)))?;
        }
        let mut chart = ChartBuilder::on(&area);
        chart
            .margin_top(chart_top as u32 + 6)
            .margin_bottom((legend_height + ROW + 8) as u32)
            .margin_right(26);
        chart.margin_left(6).x_label_area_size(42).y_label_area_size(74);
        let mut chart = chart.build_cartesian_2d(x_range.clone(), y_range)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(x.title).y_desc(y.title).x_labels(x_ticks).y_labels(y_ticks).label_style(FONT);
        mesh.max_light_lines(0).bold_line_style(GRID);
        mesh.x_label_formatter(&x_label).y_label_formatter(&y_label).draw()?;
        let pixel = |point: &(f64, f64)| chart.backend_coord(&(x.place(point.0), y.place(point.1)));
        if let Some(target) = target {
            let ends = [x_range.start, x_range.end].map(|end| chart.backend_coord(&(end, y.place(target.1))));
            Look::Dashed(TARGET).draw(&area, &ends, &[])?;
        }
        for (at, series) in series.iter().enumerate() {
            let pixels: Vec<_> = series.points.iter().map(pixel).collect();
            Look::of_curve(at).draw(&area, &pixels, if pixels.len() > MAX_DOTS { &[] } else { &pixels })?;
        }
        if let Some(choice) = choice {
            Look::Ring(9).draw(&area, &[], &[pixel(&choice.1)])?;
        }
        for ((_, look), ((left, top), lines)) in named.iter().zip(entries) {
            let top = top + (chart_top + CHART_HEIGHT) as i32;
            let dots = if matches!(look, Look::Ring(_)) { &[(left + 13, top + 6)][..] } else { &[] };
            look.draw(&area, &[(left, top + 6), (left + 26, top + 6)], dots)?;
            for (row, line) in lines.into_iter().enumerate() {
                area.draw(&Text::new(line, (left + SAMPLE as i32, top + (ROW * row) as i32), FONT))?;
            }
        }
    }
    Ok(Svg(svg))
}

/// One bar for each label, as long as the middle of its three values, with a whisker from the first to the last.
pub fn bars(unit: &str, bars: &[(String, [f64; 3])]) -> Result<Svg> {
    const LABEL_WIDTH: usize = 400;
    const LINE: usize = 15;
    let labels: Vec<_> = bars.iter().map(|bar| wrapped(&bar.0, LABEL_WIDTH / LETTER - 1)).collect();
    let bar_height = 13 + LINE * labels.iter().map(Vec::len).max().unwrap_or(1);
    let (range, ticks, tick_label) = Axis::linear(unit).ticks(bars.iter().map(|bar| bar.1[2]), 7);
    let mut svg = String::new();
    {
        let size = (960, (56 + bar_height * bars.len()) as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        let mut chart = ChartBuilder::on(&area);
        let chart = chart.margin(6).margin_left(LABEL_WIDTH as u32).margin_right(24).x_label_area_size(42);
        let mut chart = chart.build_cartesian_2d(range, 0.0..bars.len() as f64)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh().x_desc(unit).x_labels(ticks).label_style(FONT);
        mesh.max_light_lines(0).bold_line_style(GRID).x_label_formatter(&tick_label).draw()?;
        for (row, ((_, [low, middle, high]), lines)) in bars.iter().zip(labels).rev().enumerate() {
            let centre = row as f64 + 0.5;
            chart.draw_series([Rectangle::new(
                [(0.0, centre - 0.33), (*middle, centre + 0.33)],
                COLOURS[5].filled(),
            )])?;
            chart
                .draw_series([PathElement::new([(*low, centre), (*high, centre)], BLACK.stroke_width(2))])?;
            let top = chart.backend_coord(&(0.0, centre)).1 + 1 - (LINE * lines.len() / 2) as i32;
            for (at, line) in lines.into_iter().enumerate() {
                area.draw(&Text::new(line, (4, top + (LINE * at) as i32), FONT))?;
            }
        }
    }
    Ok(Svg(svg))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_short_and_few() {
        let values = [0.0, 2e-5, 0.25, 100.0, 65_536.0, 131_072.0, 2.5e6, 2f64.powi(40)];
        assert_eq!(values.map(short), ["0", "2e-5", "0.25", "100", "65536", "131k", "2.5M", "1.1T"]);
        let (.., label) = Axis::bytes("").ticks([2f64.powi(16), 2f64.powi(36)].into_iter(), 7);
        let labels: Vec<_> =
            (16..=36).map(|place| label(&place.into())).filter(|text| !text.is_empty()).collect();
        assert_eq!(labels, ["256KiB", "2MiB", "16MiB", "128MiB", "1GiB", "8GiB", "64GiB"]);
    }

    #[test]
    fn names_in_a_legend_are_whole_and_apart() {
        let names: Vec<_> = (0..40).map(|at| "ab é".repeat(at * 7 % 40 + 1)).collect();
        let (entries, height) = legend(names.iter());
        let mut boxes: Vec<[Range<usize>; 2]> = Vec::new();
        for (((left, top), lines), name) in entries.into_iter().zip(&names) {
            assert_eq!(lines.concat(), *name);
            let (left, top) = (left as usize, top as usize);
            let letters = lines.iter().map(|line| line.chars().count()).max().unwrap();
            let own = [left..left + SAMPLE + LETTER * letters, top..top + ROW * lines.len()];
            let is_apart = |other: &[Range<usize>; 2]| {
                own.iter().zip(other).any(|(a, b)| a.end <= b.start || b.end <= a.start)
            };
            assert!(own[0].end <= WIDTH && own[1].end <= height && boxes.iter().all(is_apart), "{name}");
            boxes.push(own);
        }
    }
}
