//! `h2c ssd`: formatting, growing, copying, inspecting and verifying a store.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use h2c_core::store::layout::LayoutKind;
use h2c_io::ssd::convert::{Copied, source_label};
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
    /// Enlarge a log, keeping its content.
    Grow(GrowArgs),
    /// Copy a store into a new one with the other layout. The first is only read.
    Convert(ConvertArgs),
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
    /// log or slots.
    #[arg(long, alias = "ssd-layout", default_value = "log")]
    layout: LayoutKind,
    /// Leave this share of it unwritten, for the drive's own use.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(..=90))]
    spare_percent: Option<u8>,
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
pub struct GrowArgs {
    #[command(flatten)]
    drive: DrivePath,
    /// [default: all of the file or device]
    #[arg(long, alias = "ssd-size")]
    size: Option<Size>,
    /// Overwrite whatever lies after the store's end, without reading it first.
    #[arg(long)]
    force: bool,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct ConvertArgs {
    /// A store that no router is using.
    from: PathBuf,
    /// A file that is missing or blank, or a blank device.
    to: PathBuf,
    /// log or slots [default: the one that FROM does not have]
    #[arg(long, alias = "ssd-layout")]
    layout: Option<LayoutKind>,
    /// [default: all of TO, or the size of FROM for a new file]
    #[arg(long, alias = "ssd-size")]
    size: Option<Size>,
    /// Leave this share of it unwritten, for the drive's own use.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(..=90))]
    spare_percent: Option<u8>,
    /// Overwrite whatever TO holds. A mounted or busy device is still refused.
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
        Command::Grow(args) => show(&args.drive.with(|path| grow(path, &args))?, args.json),
        Command::Convert(args) => convert(&args),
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
            ensure!(
                survey.damaged_regions == 0,
                "{} regions have damaged notes; a router does without the segments that those describe",
                survey.damaged_regions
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
        layout: args.layout,
        needs_layout: true,
        spare_percent: args.spare_percent,
    };
    device.format(wanted, args.force).inspect_err(|_| device.abandon())?;
    survey(&device, INSPECTED_ZONES, |_| Ok(()))
}

fn grow(path: &Path, args: &GrowArgs) -> Result<Survey> {
    // Opening it for writing would create it.
    Device::open(path, Access::Read)?;
    let mut device = Device::open(path, Access::Write)?;
    let label = device.whole_label()?;
    let grown = device.plan_growth(label, args.size.map_or(device.len, |size| size.0), args.force)?;
    ensure!(grown != label || args.size.is_some(), "the store fills it already; give a larger --size");
    device.grow(&grown)?;
    survey(&device, INSPECTED_ZONES, |_| Ok(()))
}

fn convert(args: &ConvertArgs) -> Result<()> {
    let about = |path: &Path| format!("{path:?}");
    let from = Device::open(&args.from, Access::Read).with_context(|| about(&args.from))?;
    let label = source_label(&from).with_context(|| about(&args.from))?;
    let mut to = Device::open(&args.to, Access::Write).with_context(|| about(&args.to))?;
    let other = if label.layout.log.is_some() { LayoutKind::Slots } else { LayoutKind::Log };
    let wanted = Wanted {
        size: args.size.map(|size| size.0).or(Some(label.total_bytes).filter(|_| to.len == 0)),
        segment_chunks: label.layout.segment_chunks,
        workers: 1,
        layout: args.layout.unwrap_or(other),
        needs_layout: true,
        spare_percent: args.spare_percent,
    };
    let interrupt = Interrupt::catch()?;
    let copy = |to: &mut Device| {
        ensure!(args.force || to.is_blank()?, "it is not blank; --force overwrites what it holds");
        let mut outcome = None;
        for (wanted, workers) in plans(to, wanted, label.layout.stripes)? {
            if outcome.is_none_or(|(copied, _): (Copied, u32)| copied.segments_without_room > 0) {
                to.format(wanted, true)?;
                let bar = Share::new(&interrupt);
                let copied = h2c_io::ssd::convert::convert(&from, to, &|share| bar.update(share, "copying"))?;
                outcome = Some((copied, workers));
            }
        }
        Ok(outcome.expect("there is a plan"))
    };
    let (copied, workers) =
        copy(&mut to).inspect_err(|_| to.abandon()).with_context(|| format!("copying to {:?}", args.to))?;
    if workers < label.layout.stripes {
        eprintln!(
            "h2c: {:?} serves up to {workers} workers, and {:?} served {}; a larger --size allows more",
            args.to, args.from, label.layout.stripes
        );
    }
    if args.json {
        print_json(&copied)?;
    } else {
        let Copied { segments, corrupt_segments, .. } = copied;
        print(format_args!(
            "{:?} has the {} layout and {segments} segments; {corrupt_segments} corrupt ones were left out\n",
            args.to,
            wanted.layout.name()
        ))?;
    }
    ensure!(
        copied.segments_without_room == 0,
        "{} more segments did not fit; to keep them all, run it again with --force and a larger --size",
        copied.segments_without_room
    );
    Ok(())
}

/// The stores to try in turn, each with the most workers that it serves. The first serves `workers`, or as many as its
/// size allows. Its stripes may be too small for the content, so the second has the layout's usual number.
fn plans(to: &Device, wanted: Wanted, workers: u32) -> Result<Vec<(Wanted, u32)>> {
    let usual = (wanted, to.plan(wanted)?.layout.stripes);
    let mut widest = usual;
    for wanted in (1..=workers.ilog2()).map(|power| Wanted { workers: 1 << power, ..wanted }) {
        if let Ok(label) = to.plan(wanted)
            && widest.1 < workers.min(label.layout.stripes)
        {
            widest = (wanted, label.layout.stripes);
        }
    }
    Ok(if widest.1 > usual.1 { vec![widest, usual] } else { vec![usual] })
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
    match layout.log {
        Some(log) => table.row(&[
            &"layout",
            &format_args!(
                "log, written in blocks of {}, with {}% spare",
                Size(log.block_bytes.into()),
                log.spare_percent
            ),
        ]),
        None => table.row(&[&"layout", &"slots"]),
    }
    table.row(&[
        &"segments of",
        &format_args!("{} chunks, on sectors of {} bytes", layout.segment_chunks, layout.sector_bytes),
    ]);
    table.row(&[&"workers", &format_args!("up to {}, one for each stripe", layout.stripes)]);
    table.row(&[
        &if layout.log.is_some() { "regions" } else { "zones" },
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
    for offset in survey.corrupt_offsets.iter().take(10) {
        table.row(&[&"", &format_args!("at byte {offset}")]);
    }
    if survey.damaged_regions > 0 {
        table.row(&[&"damaged", &format_args!("{} regions", survey.damaged_regions)]);
    }
    for prefix in &survey.pending_erases {
        table.row(&[&"erased", &format_args!("{prefix} (hidden, but not yet wiped)")]);
    }
    if !survey.state_is_intact {
        table.row(&[&"erase log", &"damaged"]);
    }
    print(table)
}
