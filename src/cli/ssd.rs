//! `h2c ssd`: formatting, inspecting and verifying a store.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use h2c_io::ssd::device::{Access, Device, Wanted};
use h2c_io::ssd::survey::{Survey, survey};
use h2c_io::units::Size;
use h2c_tools::report::table::Table;

use super::progress::Share;
use super::{Interrupt, print, print_json, tune};

/// `inspect` reads no more than this many zones, and estimates the rest.
const INSPECTED_ZONES: u64 = 2048;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an empty store.
    Format(FormatArgs),
    /// Describe a store. This only reads.
    Inspect(ReadArgs),
    /// Check every record of a store. This only reads.
    Verify(ReadArgs),
    /// Find the best segment size and queue depth for a drive.
    Tune(tune::TuneArgs),
    /// Record a running router's SSD operations.
    Record(tune::RecordArgs),
    /// Play a recording against a drive.
    Replay(tune::ReplayArgs),
}

/// The drive, given plainly or as `h2c run` takes it.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct DrivePath {
    /// A file or block device.
    path: Option<PathBuf>,
    #[arg(long, hide = true)]
    ssd: Option<PathBuf>,
}

impl DrivePath {
    pub fn get(&self) -> &Path {
        self.path.as_ref().or(self.ssd.as_ref()).expect("one of them is required")
    }

    /// Names the drive in any error.
    pub fn with<T>(&self, act: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        act(self.get()).with_context(|| format!("{:?}", self.get()))
    }
}

#[derive(clap::Args)]
pub struct FormatArgs {
    #[command(flatten)]
    drive: DrivePath,
    /// [default: all of it, or 1GiB for a new file]
    #[arg(long, alias = "ssd-size")]
    size: Option<Size>,
    /// The most workers that must be able to share it. Large stores allow up to 256 anyway.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=256))]
    workers: u32,
    /// The router's cache.segment_chunks.
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=64))]
    segment_chunks: u32,
    /// Align records to this, if it is more than the drive requires.
    #[arg(long, value_name = "BYTES", value_parser = PossibleValuesParser::new(["512", "4096"]).try_map(|text| text.parse::<u32>()))]
    sector_size: Option<u32>,
    /// Overwrite whatever it holds. A mounted or busy device is still refused.
    #[arg(long)]
    force: bool,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct ReadArgs {
    #[command(flatten)]
    drive: DrivePath,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Format(args) => show(&args.drive.with(|path| format(path, &args))?, args.json),
        Command::Inspect(args) => show(&args.drive.with(|path| read(path, INSPECTED_ZONES))?, args.json),
        Command::Verify(args) => {
            let survey = args.drive.with(|path| read(path, u64::MAX))?;
            show(&survey, args.json)?;
            ensure!(
                survey.state_is_intact,
                "the erase log is damaged, so a router will not use this store; `h2c ssd format --force` empties it"
            );
            ensure!(
                survey.corrupt_segments == 0,
                "{} segments are corrupt; a router treats them as misses",
                survey.corrupt_segments
            );
            Ok(())
        }
        Command::Tune(args) => tune::tune(&args),
        Command::Record(args) => tune::record(&args),
        Command::Replay(args) => tune::replay(&args),
    }
}

fn format(path: &Path, args: &FormatArgs) -> Result<Survey> {
    let mut device = Device::open(path, Access::Write)?;
    device.sector_bytes = device.sector_bytes.max(args.sector_size.unwrap_or(0));
    let wanted = Wanted {
        size: args.size.map(|size| size.0),
        segment_chunks: args.segment_chunks,
        workers: args.workers,
    };
    device.format(wanted, args.force).inspect_err(|_| device.abandon())?;
    survey(&device, INSPECTED_ZONES, |_| Ok(()))
}

fn read(path: &Path, max_zones: u64) -> Result<Survey> {
    let (device, interrupt) = (Device::open(path, Access::Read)?, Interrupt::catch()?);
    if device.is_locked() {
        eprintln!("h2c: a router is using this store, so records that it is writing may look corrupt");
    }
    let bar = Share::new(&interrupt);
    survey(&device, max_zones, |share| bar.update(share, "reading"))
}

fn show(survey: &Survey, as_json: bool) -> Result<()> {
    if as_json {
        return print_json(survey);
    }
    let (layout, about) =
        (&survey.layout, if survey.is_estimate && survey.zones_in_use > 0 { "about " } else { "" });
    let mut table = Table::new(&[]);
    table.row(&[
        &"store",
        &format_args!("{:#}, format version {}", Size(survey.size_bytes), survey.format_version),
    ]);
    table.row(&[
        &"segments of",
        &format_args!("{} chunks, on sectors of {} bytes", layout.segment_chunks, layout.sector_bytes),
    ]);
    table.row(&[&"workers", &format_args!("up to {}, one for each stripe", layout.stripes)]);
    table.row(&[
        &"zones",
        &format_args!(
            "{about}{} of {} in use, each of {}",
            survey.zones_in_use,
            layout.zones(),
            Size(layout.zone_bytes.into())
        ),
    ]);
    let share = survey.packet_bytes as f64 * 100.0 / survey.size_bytes as f64;
    let (packets, bytes) = (survey.packets, Size(survey.packet_bytes));
    table.row(&[
        &"content",
        &format_args!(
            "{about}{} segments, {packets} packets, {bytes:#} ({share:.1}% of the store)",
            survey.segments
        ),
    ]);
    table.row(&[&"corrupt", &format_args!("{about}{} segments", survey.corrupt_segments)]);
    survey
        .corrupt_offsets
        .iter()
        .take(10)
        .for_each(|offset| table.row(&[&"", &format_args!("at byte {offset}")]));
    for prefix in &survey.pending_erases {
        table.row(&[&"erased", &format_args!("{prefix} (hidden, but not yet wiped)")]);
    }
    if !survey.state_is_intact {
        table.row(&[&"erase log", &"damaged"]);
    }
    print(table)
}
