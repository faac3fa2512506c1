//! `h2c plan curve`.

use anyhow::{Result, ensure};
use h2c_io::units::Size;
use h2c_tools::plan::curve::{Curves, Distances, Point};
use h2c_tools::plan::segments::{Segments, Shape};
use h2c_tools::report::html::Page;
use h2c_tools::report::plot::{Axis, Marks, Series, lines_with_marks};
use h2c_tools::report::table::Table;

use super::{Content, Output, Progress, Source, count, percent, share};

const BATCH: usize = 4096;
/// A size that holds fewer sampled segments than this is too rough to show, unless it was asked for.
const FEWEST_SAMPLED: f64 = 128.0;

#[derive(clap::Args)]
pub struct Args {
    /// Give these sizes in segments, such as 1000,5000 [default: all sizes]
    #[arg(long, visible_alias = "dram-items", value_name = "LIST", value_delimiter = ',', value_parser = count::<1, { 1 << 50 }>)]
    items: Vec<u64>,
    /// Give these sizes in bytes, such as 1GiB,4GiB [default: all sizes]
    #[arg(long, visible_alias = "dram", value_name = "LIST", value_delimiter = ',')]
    sizes: Vec<Size>,
    /// Find the smallest cache in which this share of requests hits, such as 70%.
    #[arg(long, visible_alias = "target", value_name = "SHARE", value_parser = share)]
    hit_ratio: Option<f64>,
    /// Follow a sample if there are more segments than this [default: 33554432, or what memory allows]
    #[arg(long, value_name = "N", value_parser = count::<1000, { 1 << 30 }>)]
    max_segments: Option<u64>,
    /// The share of the requests, from the start, that fills the cache and is not counted.
    #[arg(long, visible_alias = "warmup", value_name = "SHARE", default_value = "0", value_parser = share)]
    warm_up: f64,
    #[command(flatten)]
    content: Content,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

/// This is also JSON, so fields are never renamed.
#[derive(serde::Serialize)]
struct Report {
    requests: u64,
    segments: u64,
    bytes: u64,
    is_exact: bool,
    sample_rate: f64,
    /// The least that reach --hit-ratio.
    target_items: Option<u64>,
    target_bytes: Option<u64>,
    in_items: Vec<Point>,
    in_bytes: Vec<Point>,
}

/// One curve, in segments or in bytes.
struct View<'a> {
    is_in_bytes: bool,
    points: &'a [Point],
    /// The least size that can be trusted, and the size that holds everything.
    range: [u64; 2],
    /// None if no size of either kind was asked for.
    wanted: Option<&'a [u64]>,
}

impl View<'_> {
    fn size(&self, size: u64) -> String {
        if self.is_in_bytes { format!("{:#}", Size(size)) } else { size.to_string() }
    }

    /// So many in each doubling, and the last. `steps` is a power of two.
    fn spaced(&self, steps: u32) -> Vec<Point> {
        let last = self.points.partition_point(|point| point.size < self.range[1]);
        let is_round = |size: u64| size >> size.trailing_zeros() < 2 * u64::from(steps);
        let points = self.points.iter().take(last + 1).enumerate();
        let kept =
            points.filter(|&(at, point)| at == last || (point.size >= self.range[0] && is_round(point.size)));
        kept.map(|(_, &point)| Point { size: point.size.min(self.range[1]), ..point }).collect()
    }

    fn listed(&self, steps: u32) -> Vec<Point> {
        match self.wanted {
            Some(wanted) => {
                self.points.iter().copied().filter(|point| wanted.contains(&point.size)).collect()
            }
            None => self.spaced(steps),
        }
    }

    fn reaching(&self, target: Option<f64>) -> Option<Point> {
        self.points.iter().copied().find(|point| target.is_some_and(|target| point.hit_ratio >= target))
    }

    fn table(&self) -> Table {
        let unit = if self.is_in_bytes { "BYTES" } else { "SEGMENTS" };
        let mut table = Table::new(&[unit, "MISS RATIO", "HIT RATIO", "BY BYTES"]);
        for point in self.listed(1) {
            let [misses, hits, byte_hits] =
                [point.miss_ratio, point.hit_ratio, point.byte_hit_ratio].map(percent);
            table.row(&[&self.size(point.size), &misses, &hits, &byte_hits]);
        }
        table
    }

    fn plot(&self, page: &mut Page, target: Option<f64>) -> Result<()> {
        let points = self.spaced(8);
        let curve = |label: &str, ratio: fn(&Point) -> f64| Series {
            label: label.into(),
            points: points.iter().map(|point| (point.size as f64, 100.0 * ratio(point))).collect(),
        };
        let mut series = vec![curve("LRU, of requests", |point| point.miss_ratio)];
        if points.iter().any(|point| (point.miss_ratio - point.byte_miss_ratio).abs() > 1e-9) {
            series.push(curve("LRU, of bytes", |point| point.byte_miss_ratio));
        }
        let marks = Marks {
            target: target
                .map(|target| (format!("target: {} hits", percent(target)), 100.0 * (1.0 - target))),
            choice: self.reaching(target).map(|point| {
                (
                    format!("reached at {}", self.size(point.size)),
                    (point.size as f64, 100.0 * point.miss_ratio),
                )
            }),
        };
        let x =
            if self.is_in_bytes { Axis::bytes("cache size") } else { Axis::doubling("cache size, segments") };
        page.plot(&lines_with_marks("Miss ratio", x, Axis::linear("misses, %"), &series, &marks)?);
        Ok(())
    }
}

fn measure(args: &Args, shape: Shape, sizes: &[u64]) -> Result<Curves> {
    let (source, with_sizes) = (&args.source, shape.object_bytes.is_none());
    let total = if args.warm_up > 0.0 { source.read(with_sizes, |_, _| {})? } else { 0 };
    let (mut segments, mut batch) =
        (Segments::new(source.open(with_sizes)?, shape), Vec::with_capacity(BATCH));
    let (mut distances, progress) = (Distances::new(&args.items, sizes, args.max_segments), Progress::new());
    for (limit, is_counted) in [((total as f64 * args.warm_up) as u64, false), (u64::MAX, true)] {
        loop {
            segments.fill(&mut batch, limit);
            for request in &batch {
                distances.request(request, is_counted)?;
            }
            progress.show(|| format!("{} requests read", segments.objects_read));
            if batch.len() < BATCH {
                break;
            }
        }
    }
    source.fault.check()?;
    Ok(distances.finish())
}

pub fn run(mut args: Args) -> Result<()> {
    args.source.settle();
    args.source.check(&args.output, None)?;
    ensure!(args.warm_up < 1.0, "--warm-up must leave some requests to count");
    let sizes: Vec<_> = args.sizes.iter().map(|size| size.0).collect();
    ensure!(
        sizes.iter().all(|size| (64 << 10..=1 << 50).contains(size)),
        "--sizes are in bytes, from 64KiB to 1024TiB; or use --items"
    );
    if args.warm_up > 0.0 {
        args.source.keep_pipes()?;
    }
    let shape = args.source.shape(&args.content, args.items.is_empty() || !sizes.is_empty())?;
    let curves = measure(&args, shape, &sizes)?;
    ensure!(curves.requests > 0, "{} has no requests", args.source.title());

    let (is_exact, is_listed) = (curves.sample_rate == 1.0, !args.items.is_empty() || !sizes.is_empty());
    let least_items = if is_exact { 1 } else { (FEWEST_SAMPLED / curves.sample_rate) as u64 };
    let least_bytes = least_items * (curves.bytes / curves.segments.max(1));
    let views = [
        (false, &curves.in_items, [least_items, curves.segments], &args.items),
        (true, &curves.in_bytes, [least_bytes, curves.bytes], &sizes),
    ]
    .map(|(is_in_bytes, points, range, wanted)| View {
        is_in_bytes,
        points,
        range,
        wanted: is_listed.then_some(&wanted[..]),
    });
    let [target_items, target_bytes] =
        views.each_ref().map(|view| view.reaching(args.hit_ratio).map(|point| point.size));
    let mut notes = vec![format!(
        "One LRU cache, over {} requests for {}{} segments, which take {:#}.",
        curves.requests,
        if is_exact { "" } else { "about " },
        curves.segments,
        Size(curves.bytes)
    )];
    notes.push(match is_exact {
        true => "The figures are exact.".into(),
        false => format!(
            "The figures are estimates from a sample of 1 segment in {}, since there are too many to follow \
             (--max-segments). They are rough below {least_items} segments.",
            1.0 / curves.sample_rate
        ),
    });
    if let Some(target) = args.hit_ratio.map(percent) {
        notes.push(match target_items.zip(target_bytes) {
            Some((items, bytes)) => {
                format!("A hit ratio of {target} needs {items} segments, or {:#}.", Size(bytes))
            }
            None => format!(
                "No size reaches a hit ratio of {target}: {} of requests are the first for their segment.",
                percent(curves.in_items.last().map_or(1.0, |point| point.miss_ratio))
            ),
        });
    }
    let report = Report {
        requests: curves.requests,
        segments: curves.segments,
        bytes: curves.bytes,
        is_exact,
        sample_rate: curves.sample_rate,
        target_items,
        target_bytes,
        in_items: views[0].listed(8),
        in_bytes: views[1].listed(8),
    };
    let tables: Vec<_> = views.iter().map(View::table).filter(Table::has_rows).collect();
    let text = tables.iter().fold(notes.join("\n"), |text, table| format!("{text}\n\n{table}"));
    args.source.give(&args.output, &report, text, || {
        let mut page = Page::new("Miss-ratio curve");
        page.paragraph(&format!("From {}. {}", args.source.title(), notes.join(" ")));
        for view in &views {
            view.plot(&mut page, args.hit_ratio)?;
        }
        for table in &tables {
            page.table(table);
        }
        Ok(page)
    })
}
