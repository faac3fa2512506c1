//! `h2c plan model`.

use anyhow::{Result, ensure};
use h2c_tools::plan::che::within;
use h2c_tools::plan::imbalance::best_front_share;
use h2c_tools::plan::popularity::{Law, Popularity};
use h2c_tools::report::html::Page;
use h2c_tools::report::number;
use h2c_tools::report::plot::{Axis, Series, lines};
use h2c_tools::report::table::Table;
use serde_json::json;

use super::{Output, count, percent, share};

const MOST: u64 = 1 << 50;

pub(super) const UNLIKE_REAL_TRAFFIC: &str = "Real requests come in bursts and their popularity moves on, so with the \
    same catalogue and exponent a real trace can get less than half of these hits. `h2c plan fit TRACE` measures how \
    far a trace is from the model. To size a cache for it, use `h2c plan size TRACE`.";
pub(super) const R_MIN_BACKWARDS: &str = "The model ranks R_min backwards on real traffic: here a higher R_min gains \
    hits, but on real traces it mostly loses them. Choose R_min with `h2c plan replay TRACE`.";
pub(super) const NOT_THE_DEFAULT: &str =
    "The model of DRAM and SSD is of probation, not of the default policy, frequency.";

/// Each on a line of its own, and then an empty line.
pub(super) fn warning_lines(warnings: &[String]) -> String {
    let lines: String = warnings.iter().map(|warning| format!("Warning: {warning}\n")).collect();
    if lines.is_empty() { lines } else { lines + "\n" }
}

#[derive(clap::Args)]
pub struct Args {
    /// The number of objects in the catalogue, such as 1e9.
    #[arg(long, value_name = "N", value_parser = count::<1, MOST>)]
    objects: u64,
    /// The exponent of Zipf's law.
    #[arg(long, default_value_t = 0.99)]
    alpha: f64,
    /// The share of requests that are for new objects, never asked for again.
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    one_timers: f64,
    /// The size of the cache in objects; with --shards, of all of them together [default: 1% of the catalogue]
    #[arg(long, visible_alias = "cache-items", value_name = "N", value_parser = count::<1, MOST>)]
    dram_items: Option<u64>,
    /// Add the router's SSD tier, of this many objects, under probation on slots.
    #[arg(long, value_name = "N", value_parser = count::<0, MOST>)]
    ssd_items: Option<u64>,
    /// The requests that an object needs to be written to SSD.
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..))]
    r_min: u8,
    /// For q-LRU: the chance that a miss is stored.
    #[arg(long, default_value = "0.1", value_parser = share)]
    q: f64,
    /// For k-LRU: the names in each stage [default: one stage as long as the cache]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MOST>)]
    admission_names: Vec<u64>,
    /// The workers or cluster members that the cache is hashed over.
    #[arg(long, visible_aliases = ["workers", "members"], value_name = "K", default_value = "1", value_parser = count::<1, MOST>)]
    shards: u64,
    /// The parts of each object that are hashed apart, which in the router are its segments.
    #[arg(long, visible_alias = "chunks", value_name = "M", default_value = "1", value_parser = count::<1, MOST>)]
    segments: u64,
    /// The objects in each front cache.
    #[arg(long, value_name = "N", value_parser = count::<1, MOST>)]
    front_items: Option<u64>,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!((0.0..=10.0).contains(&args.alpha), "--alpha must be from 0 to 10");
    ensure!(args.q > 0.0, "--q must be more than 0");
    ensure!(args.admission_names.len() <= 16, "--admission-names can have at most 16 stages");
    args.output.check(&[])?;
    let law = Law { objects: args.objects, alpha: args.alpha, one_timers: args.one_timers };
    let (model, size) = (Popularity::new(law), args.dram_items.unwrap_or(args.objects / 100).max(1) as f64);
    ensure!(
        args.front_items.is_none_or(|front| (front as f64) < size),
        "--front-items must be fewer than --dram-items, which is {size}"
    );
    let names: Vec<f64> = args.admission_names.iter().map(|&names| names as f64).collect();
    let mut value = json!({ "objects": args.objects, "alpha": args.alpha, "one_timers": args.one_timers, "dram_items": size as u64 });
    let mut table = Table::new(&["FIGURE", "VALUE"]);
    let mut add = |[group, key]: [&str; 2], label: &str, figure: f64, text: fn(f64) -> String| {
        value[group][key] = figure.into();
        table.row(&[&label, &text(figure)]);
    };
    for (key, label, ratio) in [
        ("lru", "LRU", model.lru(size)),
        ("lru_per_item", "LRU, with a time for each item", model.lru_per_item(size)),
        ("fifo", "FIFO or random", model.fifo(size)),
        ("q_lru", "q-LRU", model.q_lru(size, args.q)),
        (
            "k_lru",
            "k-LRU",
            model.k_lru(size, if names.is_empty() { std::slice::from_ref(&size) } else { &names }),
        ),
        ("lfu", "the most popular objects", model.lfu(size).max(0.0)),
    ] {
        add(["hit_ratio", key], &format!("hits in {size} objects: {label}"), ratio, percent);
    }
    if let Some(ssd) = args.ssd_items {
        let [dram_hits, ssd_hits, writes] = model.probation(size, ssd as f64, args.r_min);
        add(["router", "hit_ratio"], "DRAM and SSD, probation: hits", dram_hits + ssd_hits, percent);
        add(["router", "ssd_hit_ratio"], "DRAM and SSD, probation: SSD hits", ssd_hits, percent);
        add(
            ["router", "ssd_write_ratio"],
            "DRAM and SSD, probation: requests that cause a write",
            writes,
            percent,
        );
    }
    let (shards, front) = (args.shards as f64, args.front_items.map(|front| front as f64));
    if let Some(front) = front {
        let layouts = [
            Some(("one_front", "one front cache", model.two_layers(front, size, 1.0))),
            (shards > 1.0).then(|| {
                (
                    "many_fronts",
                    "a separate front cache for each shard",
                    model.two_layers(front, size, shards),
                )
            }),
            (shards > 1.0)
                .then(|| ("cluster", "a cluster with front caches", model.cluster(front, size, shards))),
        ];
        for (key, label, [in_front, behind]) in layouts.into_iter().flatten() {
            add([key, "front_hit_ratio"], &format!("{label}: hits in front"), in_front, percent);
            add([key, "back_hit_ratio"], &format!("{label}: hits behind"), behind, percent);
        }
    }
    let best_share = best_front_share(args.alpha);
    let best = (best_share * (args.objects + 1) as f64 - 1.0).round().max(0.0);
    if shards > 1.0 {
        let mut imbalance = |key: &str, label: &str, load: &Popularity| {
            add(
                ["imbalance", key],
                &format!("load imbalance, {label}"),
                load.imbalance(shards, args.segments as f64),
                number,
            );
        };
        imbalance("no_front", "no front cache", &model);
        if let Some((front, time)) = front.map(|front| (front, model.lru_time(front))) {
            imbalance("lru_front", "behind an LRU front cache", &model.missed(|rate| within(rate, time)));
            imbalance("ideal_front", "behind an ideal one", &model.after(front));
        }
        if args.one_timers == 0.0 {
            imbalance("best_front", "behind an ideal one of the best size", &model.after(best));
        }
    }
    // One-timers are perfectly even, so with them a larger front cache always evens the load more.
    if args.one_timers == 0.0 {
        add(
            ["best_front", "share"],
            "front cache with the least imbalance: share of the catalogue",
            best_share,
            percent,
        );
        add(["best_front", "items"], "front cache with the least imbalance: objects", best, |items| {
            items.to_string()
        });
    }
    let warnings = [
        format!("This is a model of independent requests. {UNLIKE_REAL_TRAFFIC}"),
        R_MIN_BACKWARDS.into(),
        NOT_THE_DEFAULT.into(),
    ];
    value["warnings"] = json!(warnings);
    args.output.give(&value, format_args!("{}{table}", warning_lines(&warnings)), || {
        let mut page = Page::new("Cache model");
        page.paragraph(&format!(
            "Independent requests for {} objects, by Zipf's law with exponent {}.",
            args.objects, args.alpha
        ));
        for warning in &warnings {
            page.paragraph(&format!("Warning: {warning}"));
        }
        page.table(&table);
        curves(&mut page, law, size).map(|()| page)
    })
}

/// Hits and writes over a range of sizes.
fn curves(page: &mut Page, law: Law, dram: f64) -> Result<()> {
    let model = Popularity::new(law);
    let sizes: Vec<f64> =
        (0..12).rev().map(|halvings| (law.objects >> halvings) as f64).filter(|&size| size >= 1.0).collect();
    let series = |label: &str, shares: Vec<f64>| Series {
        label: label.into(),
        points: sizes.iter().zip(shares).map(|(&size, share)| (size, 100.0 * share)).collect(),
    };
    let over_sizes =
        |label, ratio: &dyn Fn(f64) -> f64| series(label, sizes.iter().map(|&size| ratio(size)).collect());
    let policies = [
        over_sizes("LRU", &|size| model.lru(size)),
        over_sizes("FIFO", &|size| model.fifo(size)),
        over_sizes("2-LRU", &|size| model.k_lru(size, &[size])),
        over_sizes("ideal", &|size| model.lfu(size)),
    ];
    page.plot(&lines("One cache", Axis::doubling("objects"), Axis::linear("hit ratio, %"), &policies)?);
    let tiers = [1, 2, 3].map(|r_min| {
        (
            format!("R_min {r_min}"),
            sizes.iter().map(|&ssd| model.probation(dram, ssd, r_min)).collect::<Vec<_>>(),
        )
    });
    for (unit, parts) in [("hit ratio, %", 0..2), ("SSD writes for 100 requests", 2..3)] {
        let curve = |(label, shares): &(String, Vec<[f64; 3]>)| {
            series(label, shares.iter().map(|shares| shares[parts.clone()].iter().sum()).collect())
        };
        let title = format!("Probation, with {dram} objects in DRAM");
        page.plot(&lines(
            &title,
            Axis::doubling("objects on SSD"),
            Axis::linear(unit),
            &tiers.each_ref().map(curve),
        )?);
    }
    Ok(())
}
