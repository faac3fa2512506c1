//! `h2c plan`.

mod curve;
mod fit;
mod model;
mod replay;
mod size;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use h2c_io::units::Size;
use h2c_tools::plan::segments::{Shape, Sized};
use h2c_tools::report::html::Page;
use h2c_tools::trace::{Sizes, Summary};
use h2c_tools::tune::sweep::PACKET_OVERHEAD_BYTES;
use h2c_wire::MAX_PACKET_BYTES;
use h2c_wire::segment::MAX_SEGMENT_CHUNKS;

use super::progress::Live;
use super::workload::{self, Fault, count};
use super::{check_output, percent, print, print_json};

const SYNTHETIC_REQUESTS: u64 = 1_000_000;

/// A plot's title, and its figure for each result.
type Plotted<T> = (&'static str, fn(&T) -> f64);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a trace or a workload through the router's store, for one size or many.
    Replay(Box<replay::Args>),
    /// Give the miss ratio of LRU at every size, from one pass.
    Curve(Box<curve::Args>),
    /// Describe a trace: its catalogue, Zipf exponent and one-timers.
    Fit(Box<fit::Args>),
    /// Work out hit ratios and load imbalance for Zipf traffic, without simulating.
    Model(Box<model::Args>),
    /// Find the cheapest DRAM and SSD that reach a hit ratio.
    Size(Box<size::Args>),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Replay(args) => replay::run(*args),
        Command::Curve(args) => curve::run(*args),
        Command::Fit(args) => fit::run(*args),
        Command::Model(args) => model::run(&args),
        Command::Size(args) => size::run(*args),
    }
}

/// Where the requests come from.
#[derive(clap::Args)]
struct Source {
    /// Logs, tables, captures or lists of keys, or - for standard input. Without any, the workload flags make the
    /// requests.
    #[arg(id = "file", value_name = "TRACE", conflicts_with_all = ["trace", "workload", "objects", "alpha"])]
    files: Vec<PathBuf>,
    /// Stop after this many objects [default: 1000000, unless the workload has an end]
    #[arg(long, visible_alias = "requests", value_name = "N", value_parser = count::<1, { 1 << 50 }>)]
    count: Option<u64>,
    #[command(flatten)]
    workload: workload::Args,
    #[arg(skip)]
    fault: Fault,
}

impl Source {
    fn settle(&mut self) {
        let traces = &mut self.workload.traces;
        traces.files.append(&mut self.files);
        traces.reading.options.limit = self.count.unwrap_or(u64::MAX);
        self.count = self.count.or((!self.workload.has_end()).then_some(SYNTHETIC_REQUESTS));
    }

    /// How to cut up the requests. A cache whose size `is_in_bytes` takes the trace's sizes unless the user gave one.
    /// Call once, after `settle` and `keep_pipes`.
    fn shape(&mut self, content: &Content, is_in_bytes: bool) -> Result<Shape> {
        let mut shape = content.shape()?;
        if !self.has_trace() {
            return Ok(shape);
        }
        let sizes = match content.object_size {
            _ if shape.object_bytes.is_none() => Sizes::Required,
            None if is_in_bytes && !self.workload.has_one_timers() => Sizes::IfGiven,
            _ => Sizes::Ignored,
        };
        let options = &mut self.workload.traces.reading.options;
        (options.chunk_bytes, options.segment_chunks) = (shape.chunk_bytes, shape.segment_chunks);
        let summary = self.workload.traces.start(sizes)?;
        if summary.uses_sizes {
            shape.object_bytes = None;
        } else if summary.chunks > 0 && content.object_size.is_some() {
            eprintln!("h2c: the trace names chunks, so --object-size is the size of each of their segments");
        }
        Ok(shape)
    }

    /// Call before `shape` if the requests will be read more than once.
    fn keep_pipes(&mut self) -> Result<()> {
        self.workload.traces.keep_pipes()
    }

    /// [`Output::check`], with the trace among the inputs.
    fn check(&self, output: &Output, other_input: Option<&Path>) -> Result<()> {
        let files = self.workload.traces.files.iter().map(|path| Some(path.as_path()));
        output.check(&files.chain([other_input]).collect::<Vec<_>>())
    }

    /// [`Output::give`], with what was read.
    fn give(
        &self,
        output: &Output,
        value: &impl serde::Serialize,
        text: impl Display,
        page: impl FnOnce() -> Result<Page>,
    ) -> Result<()> {
        let trace = self.workload.traces.report();
        output.give(&WithTrace { value, trace: trace.as_ref() }, text, || {
            let mut page = page()?;
            if let Some(trace) = &trace {
                page.paragraph(&format!("What was read of {}:", self.title()));
                page.code(&(trace.layout_text() + &trace.counts_text()));
            }
            Ok(page)
        })
    }

    fn has_trace(&self) -> bool {
        self.workload.traces.is_given()
    }

    fn open(&self, with_sizes: bool) -> Result<Sized> {
        if with_sizes {
            // The trace stops itself at `count`.
            return Ok(Box::new(self.workload.sized_objects(&self.fault)?));
        }
        let limit = self.count.map_or(usize::MAX, |count| count as usize);
        Ok(Box::new(self.workload.repeatable_objects(&self.fault)?.map(|object| (object, 0)).take(limit)))
    }

    fn can_reopen(&self) -> bool {
        self.workload.traces.can_reopen()
    }

    /// Goes through every request, showing progress.
    fn read(&self, with_sizes: bool, mut each: impl FnMut(u64, u64)) -> Result<u64> {
        let (progress, mut total) = (Progress::new(), 0);
        for (object, bytes) in self.open(with_sizes)? {
            each(object, bytes);
            total += 1;
            if total % (1 << 16) == 0 {
                progress.show(|| format!("{total} requests read"));
            }
        }
        drop(progress);
        self.fault.check()?;
        ensure!(total > 0, "{} has no requests", self.title());
        self.workload.traces.report();
        Ok(total)
    }

    fn title(&self) -> String {
        self.workload.traces.title()
    }
}

#[derive(serde::Serialize)]
struct WithTrace<'a, T> {
    #[serde(flatten)]
    value: &'a T,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace: Option<&'a Summary>,
}

struct Progress(Live, Instant);

impl Progress {
    fn new() -> Self {
        Self(Live::new(None), Instant::now())
    }

    fn show(&self, message: impl FnOnce() -> String) {
        self.0.update(self.1.elapsed().as_secs_f64(), message);
    }
}

/// How objects are cut up.
#[derive(clap::Args)]
struct Content {
    /// The size of every object, or `trace` for the sizes in the trace [default: the trace's if it has sizes
    /// and the cache's size is in bytes, or else one segment]
    #[arg(long, value_name = "SIZE")]
    object_size: Option<String>,
    /// The content in each Data packet.
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    chunk_size: Size,
    /// The router's cache.segment_chunks.
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=MAX_SEGMENT_CHUNKS.into()))]
    segment_chunks: u32,
}

impl Content {
    fn shape(&self) -> Result<Shape> {
        let (chunk_bytes, most) = (self.chunk_size.0, (MAX_PACKET_BYTES - PACKET_OVERHEAD_BYTES) as u64);
        ensure!((1..=most).contains(&chunk_bytes), "--chunk-size must be from 1 to {most} bytes");
        let object_bytes = match self.object_size.as_deref() {
            None => Some(chunk_bytes * u64::from(self.segment_chunks)),
            Some("trace") => None,
            Some(text) => {
                Some(text.parse::<Size>().map_err(|error| anyhow::anyhow!("in --object-size: {error}"))?.0)
            }
        };
        ensure!(
            object_bytes.is_none_or(|bytes| (1..=1 << 40).contains(&bytes)),
            "--object-size must be from 1 byte to 1 TiB"
        );
        Ok(Shape { chunk_bytes, segment_chunks: self.segment_chunks, object_bytes })
    }
}

#[derive(clap::Args)]
struct Output {
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// Also write a report with plots.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

impl Output {
    /// Call before the work.
    fn check(&self, inputs: &[Option<&Path>]) -> Result<()> {
        let Some(path) = &self.html else { return Ok(()) };
        let is_input = |input: &&Path| {
            path.canonicalize().is_ok_and(|path| input.canonicalize().is_ok_and(|input| input == path))
        };
        ensure!(!inputs.iter().flatten().any(is_input), "--html would overwrite {path:?}, which is an input");
        check_output(path)
    }

    fn give(
        &self,
        value: &impl serde::Serialize,
        text: impl Display,
        page: impl FnOnce() -> Result<Page>,
    ) -> Result<()> {
        if self.json { print_json(value) } else { print(text) }?;
        self.html.as_ref().map_or(Ok(()), |path| page()?.save(path))
    }
}

fn share(text: &str) -> Result<f64, String> {
    let value = text
        .strip_suffix('%')
        .map_or(text.parse(), |percent| percent.trim().parse().map(|percent: f64| percent / 100.0));
    value
        .ok()
        .filter(|value| (0.0..=1.0).contains(value))
        .ok_or("it must be from 0 to 1, or a percentage such as 70%".into())
}
