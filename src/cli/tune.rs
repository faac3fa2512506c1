//! `h2c ssd tune`, `record` and `replay`.

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::store::layout::LayoutKind;
use h2c_io::ssd::wear::Wear;
use h2c_io::units::{Period, Size};
use h2c_tools::report::number;
use h2c_tools::tune::report::{Report, WearChange, refusal_warning};
use h2c_tools::tune::steady::WINDOW_ROUNDS;
use h2c_tools::tune::sweep::{PACKET_OVERHEAD_BYTES, Sweep, recommend};
use h2c_tools::tune::{Scratch, recording};
use h2c_wire::MAX_PACKET_BYTES;

use super::progress::{Live, Share};
use super::ssd::DrivePath;
use super::{Connect, Interrupt, check_output, print, print_json};
use crate::mgmt::client::Client;

/// A drive to measure.
#[derive(clap::Args)]
struct Subject {
    #[command(flatten)]
    drive: DrivePath,
    /// How much of the drive to use. It must be missing, blank or an empty store. [default: up to 1GiB]
    #[arg(long, alias = "ssd-size")]
    size: Option<Size>,
}

impl Subject {
    /// Also returns the warning that it printed, if io_uring cannot be used.
    fn open(&self, interrupt: &Interrupt) -> Result<(Scratch, Option<String>)> {
        let (bar, size) = (Share::new(interrupt), self.size.map(|size| size.0));
        let scratch =
            self.drive.with(|path| Scratch::open(path, size, &|share, doing| bar.update(share, doing)))?;
        drop(bar);
        let warning = scratch.io_uring_refusal()?.map(|refusal| match scratch.device.is_direct {
            true => refusal_warning(&refusal),
            false => refusal_warning(&refusal) + ", and the page cache counts as much as the drive",
        });
        if let Some(warning) = &warning {
            eprintln!("h2c: {warning}");
        }
        Ok((scratch, warning))
    }
}

#[derive(clap::Args)]
pub struct TuneArgs {
    #[command(flatten)]
    subject: Subject,
    /// The layouts to try: log, slots or both.
    #[arg(long, alias = "ssd-layout", value_name = "LIST", value_delimiter = ',', default_value = "log")]
    layout: Vec<LayoutKind>,
    /// The sizes of a log's writes to try.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1MiB")]
    write_size: Vec<Size>,
    /// The percentages of the span to try leaving unwritten.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "0", value_parser = clap::value_parser!(u8).range(0..=90))]
    spare_percent: Vec<u8>,
    /// The values of N to try.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1,2,4,8,16,32", value_parser = clap::value_parser!(u32).range(1..=64))]
    segment_chunks: Vec<u32>,
    /// The values of Q to try.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1,2,4,8,16,32,64", value_parser = clap::value_parser!(u16).range(1..=1024))]
    queue_depth: Vec<u16>,
    /// The percentages of reads to try.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "0,70,100", value_parser = clap::value_parser!(u8).range(0..=100))]
    read_percent: Vec<u8>,
    /// The content in each Data packet.
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    chunk_size: Size,
    /// The router's workers, each of which has one write to a log in flight.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    workers: u16,
    /// How many times to write the span before timing anything.
    #[arg(long, value_name = "PASSES", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=100))]
    precondition: u32,
    /// The most rounds to wait for a steady state, or 0 not to wait.
    #[arg(long, value_name = "N", default_value_t = 25)]
    max_rounds: u16,
    /// How long each of those rounds lasts. [default: as --time]
    #[arg(long, value_name = "TIME")]
    round_time: Option<Period>,
    /// How many times to measure each point.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    repeats: u16,
    /// How long to measure each point, each time.
    #[arg(long, value_name = "TIME", default_value = "300ms")]
    time: Period,
    /// Recommend only settings whose p99 latency is within this.
    #[arg(long, value_name = "TIME")]
    max_p99: Option<Period>,
    /// Where to write every point: as JSON if the name ends in .json, and otherwise as CSV.
    #[arg(long, value_name = "FILE", default_value = "h2c-tune.csv")]
    output: PathBuf,
    /// Where to write the report.
    #[arg(long, value_name = "FILE", default_value = "h2c-tune.html")]
    html: PathBuf,
}

fn ascending<T: Ord>(values: impl Iterator<Item = T>) -> Vec<T> {
    values.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

impl TuneArgs {
    fn sweep(&self) -> Result<Sweep> {
        let most = (MAX_PACKET_BYTES - PACKET_OVERHEAD_BYTES) as u64;
        ensure!((1..=most).contains(&self.chunk_size.0), "--chunk-size must be from 1 to {most} bytes");
        let round_time = self.round_time.unwrap_or(self.time);
        ensure!(self.time.ms() >= 10, "--time must be at least 10ms");
        ensure!(round_time.ms() >= 10, "--round-time must be at least 10ms");
        ensure!(
            self.max_rounds == 0 || usize::from(self.max_rounds) >= WINDOW_ROUNDS,
            "--max-rounds must be 0, or at least the {WINDOW_ROUNDS} that a steady state takes"
        );
        for size in &self.write_size {
            ensure!(
                (64 << 10..=4 << 20).contains(&size.0) && size.0.is_multiple_of(4096),
                "--write-size must be a multiple of 4KiB from 64KiB to 4MiB, not {size}"
            );
        }
        let layouts = [LayoutKind::Log, LayoutKind::Slots].into_iter();
        Ok(Sweep {
            layouts: layouts.filter(|layout| self.layout.contains(layout)).collect(),
            write_sizes: ascending(self.write_size.iter().map(|size| size.0 as u32)),
            spare_percents: ascending(self.spare_percent.iter().copied()),
            segment_chunks: ascending(self.segment_chunks.iter().copied()),
            queue_depths: ascending(self.queue_depth.iter().map(|&depth| depth.into())),
            read_percents: ascending(self.read_percent.iter().copied()),
            chunk_bytes: self.chunk_size.0 as usize,
            workers: self.workers.into(),
            precondition_passes: self.precondition,
            max_rounds: self.max_rounds.into(),
            round_time: round_time.0,
            repeats: self.repeats.into(),
            time_each: self.time.0,
        })
    }
}

pub fn tune(args: &TuneArgs) -> Result<()> {
    let sweep = args.sweep()?;
    ensure!(args.output != args.html, "--output and --html must be different files");
    let interrupt = Interrupt::catch()?;
    let check_outputs = || check_output(&args.output).and(check_output(&args.html));
    // Opening may take minutes, and only afterwards does the drive show as a store if it is named here too.
    check_outputs()?;
    let (scratch, refusal) = args.subject.open(&interrupt)?;
    check_outputs()?;
    let (bar, wear_before) = (Share::new(&interrupt), Wear::read(&scratch.device));
    let (trials, points) = sweep.run(&scratch, &|share, doing| bar.update(share, doing))?;
    drop(bar);
    let within_limit = recommend(&points, args.max_p99.map_or(f64::MAX, |limit| limit.0.as_secs_f64() * 1e6));
    let mut report = Report {
        drive: args.subject.drive.get().display().to_string(),
        span_bytes: scratch.span_bytes,
        chunk_bytes: sweep.chunk_bytes,
        workers: sweep.workers,
        precondition_passes: sweep.precondition_passes,
        direct_io: scratch.device.is_direct,
        io_uring: refusal.is_none(),
        warnings: refusal.into_iter().collect(),
        wear: WearChange::new(wear_before, Wear::read(&scratch.device)),
        recommended: within_limit.or(recommend(&points, f64::MAX)).context("nothing was measured")?,
        trials,
        points,
    };
    let told = report.warnings.len();
    report.add_warnings(&scratch, &sweep);
    for warning in &report.warnings[told..] {
        eprintln!("h2c: {warning}");
    }
    eprintln!("{}", report.wear.summary);
    let is_json = args.output.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
    let text = if is_json { serde_json::to_string_pretty(&report)? } else { report.csv() };
    std::fs::write(&args.output, text).with_context(|| format!("cannot write {:?}", args.output))?;
    report.page(&sweep)?.save(&args.html)?;
    eprintln!("wrote {:?} and {:?}", args.output, args.html);
    ensure!(within_limit.is_some(), "no setting meets --max-p99; the report has the best without it");
    if !scratch.device.is_new {
        let setup = report.recommended.setup;
        eprintln!(
            "to use these settings, format the drive with `h2c ssd format --segment-chunks {} --layout {} --spare-percent {}`",
            setup.segment_chunks,
            setup.layout.name(),
            setup.spare_percent
        );
    }
    print(report.toml())
}

#[derive(clap::Args)]
pub struct RecordArgs {
    /// The CSV file to write.
    output: PathBuf,
    #[command(flatten)]
    connect: Connect,
    /// How long to record for.
    #[arg(long, value_name = "TIME", default_value = "10s")]
    duration: Period,
}

pub fn record(args: &RecordArgs) -> Result<()> {
    let (interrupt, mut client) =
        (Interrupt::catch()?, Client::new(args.connect.endpoint()?.connect_stream()?)?);
    ensure!(!client.status()?.drives.is_empty(), "that router has no SSD");
    check_output(&args.output)?;
    // The other subcommands take a drive in this place.
    let mut start = Vec::new();
    File::open(&args.output).and_then(|file| file.take(7).read_to_end(&mut start)).ok();
    ensure!(
        recording::TITLES[0].as_bytes().starts_with(&start),
        "{:?} exists and is not a recording; name a new file",
        args.output
    );
    let mut file = BufWriter::new(File::create(&args.output)?);
    file.write_all(recording::title_row().as_bytes())?;
    client.ssd_operations()?;
    eprintln!("recording");
    let (bar, began, mut count, mut lost, mut is_last) =
        (Live::new(Some(args.duration.0)), Instant::now(), 0, 0, false);
    while !is_last {
        std::thread::sleep(Duration::from_millis(50));
        is_last = began.elapsed() >= args.duration.0 || interrupt.has_come();
        let drained = client.ssd_operations()?;
        (lost, count) = (lost + drained.lost, count + drained.rows.lines().count());
        file.write_all(drained.rows.as_bytes())?;
        bar.update(began.elapsed().as_secs_f64(), || format!("{count} operations"));
    }
    drop(bar);
    file.flush()?;
    print(format_args!("recorded {count} operations, and lost {lost} that came too fast"))
}

#[derive(clap::Args)]
pub struct ReplayArgs {
    #[command(flatten)]
    subject: Subject,
    /// A file from `h2c ssd record`.
    #[arg(long, value_name = "FILE")]
    recording: PathBuf,
    /// Which of the router's drives to take the operations of, counted from zero.
    #[arg(long, value_name = "N", default_value_t = 0)]
    of_drive: u16,
    #[arg(long, value_name = "Q", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=1024))]
    queue_depth: u16,
    /// A multiple of the recorded pace, or 0 for as fast as the drive goes.
    #[arg(long, default_value_t = 1.0)]
    speed: f64,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

pub fn replay(args: &ReplayArgs) -> Result<()> {
    ensure!(args.speed >= 0.0, "--speed must be 0 or more");
    let path: &Path = &args.recording;
    let operations =
        recording::load(path, args.of_drive).with_context(|| format!("in the recording {path:?}"))?;
    let interrupt = Interrupt::catch()?;
    let (scratch, refusal) = args.subject.open(&interrupt)?;
    let (bar, speed) = (Share::new(&interrupt), Some(args.speed).filter(|&speed| speed > 0.0));
    let result =
        recording::replay(&scratch, &operations, args.queue_depth.into(), speed, &|share, doing| {
            bar.update(share, doing)
        })?;
    drop(bar);
    let writes = operations.iter().filter(|recorded| recorded.operation.is_write).count();
    let reads = operations.len() - writes;
    if args.json {
        let mut value = serde_json::to_value(result)?;
        (value["reads"], value["writes"]) = (reads.into(), writes.into());
        value["io_uring"] = refusal.is_none().into();
        return print_json(&value);
    }
    let [read, write, p50, p99] =
        [result.read_gbps, result.write_gbps, result.p50_us, result.p99_us].map(number);
    print(format_args!(
        "{reads} reads at {read} Gbps and {writes} writes at {write} Gbps, with p50 {p50} us and p99 {p99} us"
    ))
}
