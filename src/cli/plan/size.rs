//! `h2c plan size`.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use h2c_core::admission::Policy;
use h2c_core::store::BYTES_PER_SEGMENT;
use h2c_io::units::{Period, Size};
use h2c_tools::plan::drive::Bandwidth;
use h2c_tools::plan::popularity::Popularity;
use h2c_tools::plan::replay::{Cache, Capacity, Replay, Rule};
use h2c_tools::plan::segments::Shape;
use h2c_tools::plan::sizing::{Choice, Goal, MIB, Sizes};
use h2c_tools::report::html::Page;
use h2c_tools::report::number;
use h2c_tools::report::plot::{Axis, Series, lines};
use h2c_tools::report::table::Table;

use super::{Content, Output, Plotted, Progress, Source, percent, share};

/// Endurance is rated over this many years.
const WARRANTY_YEARS: f64 = 5.0;
/// A slot is a little larger than its record, and a store has some sectors of its own.
const SLOT_SLACK: f64 = 1.02;

#[derive(clap::Args)]
pub struct Args {
    /// The Data that consumers ask for, such as 20Gbps.
    #[arg(long, value_name = "RATE", value_parser = gbps)]
    line_rate: f64,
    /// The share of those bytes that the cache should serve, such as 0.7.
    #[arg(long, visible_alias = "target", value_name = "SHARE", value_parser = share)]
    hit_ratio: f64,
    /// The price of a gigabyte of DRAM, in any currency.
    #[arg(long, value_name = "PRICE", value_parser = positive)]
    dram_price: f64,
    /// The price of a gigabyte of SSD.
    #[arg(long, value_name = "PRICE", value_parser = positive)]
    ssd_price: f64,
    /// The CSV or JSON that `h2c ssd tune` wrote for one drive. Without it, bandwidth is no limit.
    #[arg(long, value_name = "FILE")]
    tune: Option<PathBuf>,
    /// How many such drives share the SSD cache.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=64))]
    drives: u32,
    /// The drive writes per day that the drives are rated for, over five years.
    #[arg(long, value_name = "N", default_value = "1", value_parser = positive)]
    rated_dwpd: f64,
    /// The most drive writes per day to allow [default: any]
    #[arg(long, value_name = "N", value_parser = positive)]
    max_dwpd: Option<f64>,
    /// The admission policy to size for. Any but probation is replayed rather than modelled.
    #[arg(long, value_name = "POLICY", default_value = "probation", value_parser = crate::cli::settings::policies())]
    admission: Policy,
    /// The most DRAM to consider.
    #[arg(long, value_name = "SIZE", default_value = "1TiB")]
    max_dram: Size,
    /// The most SSD to consider, over all drives.
    #[arg(long, value_name = "SIZE", default_value = "64TiB")]
    max_ssd: Size,
    /// For a workload that is modelled: how long after an empty start the hit ratio must be reached.
    #[arg(long, value_name = "TIME", default_value = "1day")]
    fill_time: Period,
    /// For a workload that is replayed: the share of it that fills the cache and is not counted.
    #[arg(long, visible_alias = "warmup", value_name = "SHARE", default_value = "0.25", value_parser = share)]
    warm_up: f64,
    #[command(flatten)]
    content: Content,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.trim().parse().ok().filter(|value| (1e-9..1e12).contains(value)).ok_or("it must be a number above 0")
}

fn gbps(text: &str) -> Result<f64, &'static str> {
    let (digits, unit) = text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
    let scale = match unit {
        "" | "G" | "Gbps" | "gbps" | "Gb/s" | "Gbit/s" => 1.0,
        "M" | "Mbps" | "mbps" | "Mb/s" | "Mbit/s" => 1e-3,
        _ => return Err("it must be in Gbps or Mbps, such as 20Gbps"),
    };
    Ok(positive(digits)? * scale)
}

/// This is also JSON, so fields are never renamed.
#[derive(serde::Serialize)]
struct Report {
    is_reached: bool,
    /// `model` or `replay`.
    method: &'static str,
    #[serde(flatten)]
    choice: Choice,
    drive_life_years: Option<f64>,
    config: String,
}

/// No tier needs much more than the whole catalogue.
fn cap(goal: &mut Goal, catalogue_bytes: f64) {
    let enough = ((catalogue_bytes * 1.25) as u64).max(16 * MIB);
    (goal.max_dram_bytes, goal.max_ssd_bytes) =
        (goal.max_dram_bytes.min(enough), goal.max_ssd_bytes.min(enough));
}

fn search(args: &Args, shape: Shape, goal: &mut Goal) -> Result<(&'static str, Vec<Choice>)> {
    let (source, mut done) = (&args.source, 0);
    if let Some((law, object_bytes)) =
        source.workload.law().filter(|_| args.admission == Policy::Probation).zip(shape.object_bytes)
    {
        source.open(false).map(drop)?;
        let (model, segments, progress) =
            (Popularity::new(law), shape.parts(object_bytes).0 as f64, Progress::new());
        let in_dram =
            segments * shape.mean(|segment| segment.weight.dram_bytes).max(BYTES_PER_SEGMENT as f64);
        let on_ssd =
            segments * shape.mean(|segment| segment.weight.record_bytes.next_multiple_of(512)) * SLOT_SLACK;
        cap(goal, in_dram.max(on_ssd) * law.objects as f64 * if law.one_timers > 0.0 { 8.0 } else { 1.0 });
        let requests = args.fill_time.0.as_secs_f64() * args.line_rate * 1e9
            / 8.0
            / segments
            / shape.mean(|segment| segment.bytes);
        let mut shares = |sizes: &Sizes| {
            done += 1;
            progress.show(|| format!("{done} sizes tried"));
            let [dram_hits, ssd_hits, writes] = model.probation_after(
                requests,
                sizes.dram_bytes as f64 / in_dram,
                sizes.ssd_bytes as f64 / on_ssd,
                sizes.r_min,
            );
            [dram_hits, ssd_hits, writes * on_ssd / segments / shape.mean(|segment| segment.bytes)]
        };
        return Ok(("model", goal.search(&mut |all| Ok(all.iter().map(&mut shares).collect()))?));
    }
    let (mut objects, with_sizes) = (HashMap::<u64, u64>::new(), shape.object_bytes.is_none());
    let total = source.read(with_sizes, |object, bytes| {
        let largest = objects.entry(object).or_default();
        *largest = shape.object_bytes.unwrap_or(bytes).max(*largest);
    })?;
    let room = |bytes: u64| {
        let (count, full, last) = shape.parts(bytes);
        ((count - 1) * u64::from(full.weight.dram_bytes)
            + u64::from(last.weight.dram_bytes.next_multiple_of(512))) as f64
    };
    cap(goal, objects.into_values().map(room).sum());
    let (open, progress) = (|| source.open(with_sizes), Progress::new());
    let replay =
        Replay { open: &open, can_reopen: true, shape, warm_up: (total as f64 * args.warm_up) as u64 };
    let cache = |sizes: &Sizes| Cache {
        layout: h2c_core::store::layout::LayoutKind::Slots,
        dram: Capacity::Bytes(sizes.dram_bytes),
        ssd: Capacity::Bytes(sizes.ssd_bytes),
        rule: Rule::Router(args.admission),
        r_min: sizes.r_min,
        names: Vec::new(),
        workers: 1,
        experiments: Default::default(),
    };
    let tried = goal.search(&mut |all| {
        let show = |seen: u64| {
            progress.show(|| format!("{done} sizes tried, and {}% of {} more", 100 * seen / total, all.len()))
        };
        let counts = replay.run(&all.iter().map(cache).collect::<Vec<_>>(), &show)?;
        done += all.len();
        let bytes = counts.iter().map(|counts| {
            [counts.dram_hit_bytes, counts.ssd_hit_bytes, counts.ssd_write_bytes]
                .map(|bytes| bytes as f64 / counts.request_bytes as f64)
        });
        Ok(bytes.collect())
    })?;
    source.fault.check().map(|()| ("replay", tried))
}

fn config(args: &Args, goal: &Goal, choice: &Choice) -> String {
    let Sizes { dram_bytes, ssd_bytes, r_min } = choice.sizes;
    let mut text = format!(
        "[cache]\ndram = \"{}\"\nsegment_chunks = {}\nr_min = {r_min}\nadmission = \"{}\"\n",
        Size(dram_bytes),
        args.content.segment_chunks,
        args.admission.name()
    );
    if ssd_bytes > 0 {
        if let Some(drive) = &goal.bandwidth {
            text += &format!(
                "\n[ssd]\nqueue_depth = {}\n",
                drive.load_of(choice.ssd_read_gbps, choice.ssd_write_gbps).1
            );
        }
        let each = Size(ssd_bytes.div_ceil(args.drives.into()).next_multiple_of(MIB).max(4 * MIB));
        (0..args.drives).for_each(|drive| {
            text +=
                &format!("\n[[ssd.drive]]\npath = \"cache{drive}.ssd\"  # or a device\nsize = \"{each}\"\n")
        });
    }
    text
}

pub fn run(mut args: Args) -> Result<()> {
    args.source.settle();
    args.source.check(&args.output, args.tune.as_deref())?;
    args.source.keep_pipes()?;
    let shape = args.source.shape(&args.content, true)?;
    ensure!(args.max_dram.0 >= MIB, "--max-dram must be at least 1MiB");
    ensure!(args.warm_up < 1.0, "--warm-up must leave some requests to count");
    let load = |path: &PathBuf| {
        Bandwidth::load(path, args.content.segment_chunks).with_context(|| format!("in --tune {path:?}"))
    };
    let mut goal = Goal {
        hit_ratio: args.hit_ratio,
        line_gbps: args.line_rate,
        dram_price: args.dram_price,
        ssd_price: args.ssd_price,
        max_dram_bytes: args.max_dram.0,
        max_ssd_bytes: args.max_ssd.0,
        drives: args.drives,
        max_writes_per_day: args.max_dwpd.unwrap_or(f64::MAX),
        bandwidth: args.tune.as_ref().map(load).transpose()?,
    };
    let (method, tried) = search(&args, shape, &mut goal)?;
    let choice = goal.best(&tried);
    let drive_life_years =
        Some(WARRANTY_YEARS * args.rated_dwpd / choice.drive_writes_per_day).filter(|&years| years < 1e6);
    let report = Report {
        is_reached: goal.is_met_by(&choice),
        method,
        choice,
        drive_life_years,
        config: config(&args, &goal, &choice),
    };
    let verdict = match report.is_reached {
        true => {
            format!("The cheapest cache that serves {} of the bytes, by {method}:", percent(goal.hit_ratio))
        }
        false => format!(
            "A hit ratio of {} cannot be reached with this workload, these limits and drives. The best, by {method}:",
            percent(goal.hit_ratio)
        ),
    };
    let table = summary(&args, &report);
    args.source.give(
        &args.output,
        &report,
        format_args!("{verdict}\n\n{table}\n\n{}", report.config.trim_end()),
        || {
            let mut page = Page::new("Cache sizing");
            page.paragraph(&verdict);
            page.table(&table);
            page.code(&report.config);
            curves(&mut page, &tried, choice.sizes).map(|()| page)
        },
    )
}

fn summary(args: &Args, Report { choice, drive_life_years, .. }: &Report) -> Table {
    let mut table = Table::new(&[]);
    table.row(&[&"DRAM", &format_args!("{:#}", Size(choice.sizes.dram_bytes))]);
    table.row(&[&"SSD", &format_args!("{:#}", Size(choice.sizes.ssd_bytes))]);
    table.row(&[&"cost", &number(choice.cost)]);
    table.row(&[
        &"hit ratio",
        &format_args!("{}, with {} from DRAM", percent(choice.hit_ratio), percent(choice.dram_hit_ratio)),
    ]);
    if choice.sizes.ssd_bytes > 0 {
        table.row(&[&"R_min", &choice.sizes.r_min]);
        table.row(&[
            &"SSD traffic",
            &format_args!(
                "{} Gbps read, {} Gbps written",
                number(choice.ssd_read_gbps),
                number(choice.ssd_write_gbps)
            ),
        ]);
        let load = choice.drive_load.map_or("not checked; give --tune".into(), |load| {
            format!("{} of {} drive(s)", percent(load), args.drives)
        });
        table.row(&[&"bandwidth", &load]);
        table.row(&[&"drive writes per day", &number(choice.drive_writes_per_day)]);
        let life = drive_life_years.map_or("not limited by writes".into(), |years| {
            format!(
                "{} years, for drives of just this size rated at {} a day",
                number(years),
                args.rated_dwpd
            )
        });
        table.row(&[&"drive life", &life]);
        if choice.drive_writes_per_day > args.rated_dwpd {
            let needed =
                Size((choice.sizes.ssd_bytes as f64 * choice.drive_writes_per_day / args.rated_dwpd) as u64);
            let advice = format!(
                "to last five years the drives need {needed:#}; or search again with --max-dwpd {}",
                args.rated_dwpd
            );
            table.row(&[&"WEARS OUT", &advice]);
        }
    }
    table
}

/// What the search tried with the chosen DRAM, or else without SSD.
fn curves(page: &mut Page, tried: &[Choice], chosen: Sizes) -> Result<()> {
    let has_ssd = chosen.ssd_bytes > 0;
    let is_alike = |sizes: Sizes| {
        (sizes.ssd_bytes > 0) == has_ssd && (!has_ssd || sizes.dram_bytes == chosen.dram_bytes)
    };
    let mut alike: Vec<_> = tried.iter().filter(|choice| is_alike(choice.sizes)).collect();
    let mib =
        |choice: &Choice| (if has_ssd { choice.sizes.ssd_bytes } else { choice.sizes.dram_bytes }) / MIB;
    alike.sort_by_key(|choice| (choice.sizes.r_min, mib(choice)));
    let figures: [Plotted<Choice>; 2] = [
        ("Hit ratio, %", |choice| 100.0 * choice.hit_ratio),
        ("SSD writes, Gbps", |choice| choice.ssd_write_gbps),
    ];
    for (title, figure) in figures {
        let curve = |same: &[&Choice]| Series {
            label: format!("R_min {}", same[0].sizes.r_min),
            points: same.iter().map(|choice| (mib(choice) as f64, figure(choice))).collect(),
        };
        let series: Vec<_> = alike.chunk_by(|a, b| a.sizes.r_min == b.sizes.r_min).map(curve).collect();
        page.plot(&lines(
            title,
            Axis::doubling(if has_ssd { "SSD, MiB" } else { "DRAM, MiB" }),
            Axis::linear(title),
            &series,
        )?);
    }
    Ok(())
}
