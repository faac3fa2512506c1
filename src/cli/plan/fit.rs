//! `h2c plan fit`.

use anyhow::{Result, ensure};
use h2c_tools::plan::distance::{CLOSE, Comparison, Distance};
use h2c_tools::plan::fit::Fit;
use h2c_tools::plan::held::Held;
use h2c_tools::plan::memory::{self, KeyMap};
use h2c_tools::report::html::Page;
use h2c_tools::report::plot::{Axis, Series, lines};
use h2c_tools::report::table::Table;

use super::{Output, Progress, Source, percent};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

/// This is also JSON, so fields are never renamed.
#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    fit: Fit,
    #[serde(flatten)]
    distance: Distance,
    advice: Vec<String>,
}

/// Each object's requests, most first.
fn count(source: &Source, held: &mut Held) -> Result<Vec<f64>> {
    let (mut seen, progress) = (KeyMap::<f64>::default(), Progress::new());
    for (at, (object, bytes)) in source.open(false)?.enumerate() {
        memory::reserve_keys(&mut seen, 1)?;
        *seen.entry(object).or_default() += 1.0;
        held.push(object, bytes);
        if at % (1 << 16) == 0 {
            memory::poll()?;
            progress.show(|| format!("{at} requests read"));
        }
    }
    source.fault.check()?;
    ensure!(!seen.is_empty(), "{} has no requests", source.title());
    let mut counts = memory::filled(seen.len(), 0.0)?;
    for (place, count) in counts.iter_mut().zip(seen.into_values()) {
        *place = count;
    }
    counts.sort_unstable_by(|a, b| b.total_cmp(a));
    Ok(counts)
}

fn points(gap: f64) -> String {
    format!("{:.1} points", 100.0 * gap)
}

fn advice(distance: &Distance) -> Vec<String> {
    let (error, long_run) = (points(distance.model_error), points(distance.long_run_error));
    let mut advice = vec![match distance.is_close_to_model {
        true => {
            format!("These requests are close to the model: its hit ratios are within {error} of replay's.")
        }
        false => format!(
            "These requests are FAR FROM THE MODEL: its hit ratios are up to {error} from replay's. Do not size a \
             cache from this catalogue and exponent."
        ),
    }];
    if distance.long_run_error > distance.model_error.max(CLOSE) {
        advice.push(format!(
            "`h2c plan model`, and `h2c plan size` with no trace, give the long run, which is up to {long_run} from \
             what these requests reach."
        ));
    }
    if distance.ranks_r_min_backwards {
        advice.push("They rank R_min backwards here: a higher one gains hits in the long run, and loses them in replay.".into());
    }
    advice.push(
        "To size a cache, give the trace itself: h2c plan size TRACE --line-rate RATE --hit-ratio SHARE \
         --dram-price PRICE --ssd-price PRICE"
            .into(),
    );
    advice
}

fn summary(Report { fit, distance, .. }: &Report) -> Table {
    let mut table = Table::new(&[]);
    table.row(&[&"requests", &fit.requests]);
    table.row(&[&"catalogue", &format_args!("{} objects seen", fit.objects)]);
    table.row(&[&"Zipf exponent", &format_args!("{:.3}", fit.alpha)]);
    let error = percent(fit.largest_error);
    table.row(&[
        &"largest error",
        &format_args!("{error} of requests, in their counts alone, whatever their order"),
    ]);
    let Fit { chi_squared, degrees_of_freedom, p_value, .. } = fit;
    let test = format!("{chi_squared:.0} with {degrees_of_freedom} degrees of freedom, p = {p_value:.3}");
    table.row(&[&"chi-squared", &test]);
    let [of_objects, of_requests] = [fit.one_timer_share, fit.one_timer_request_share].map(percent);
    table.row(&[&"one-timers", &format_args!("{of_objects} of objects, {of_requests} of requests")]);
    table.row(&[&"distance from the model", &format_args!("{} of hit ratio", points(distance.model_error))]);
    table
}

fn comparison(distance: &Distance) -> Table {
    let mut table =
        Table::new(&["DRAM", "SSD", "R_MIN", "HITS IN REPLAY", "IN THE MODEL", "IN ITS LONG RUN"]);
    for each in &distance.comparisons {
        let r_min = each.r_min.map_or("-".into(), |r_min| r_min.to_string());
        let [replay, model, long_run] =
            [each.replay_hit_ratio, each.model_hit_ratio, each.long_run_hit_ratio].map(percent);
        table.row(&[&each.dram_items, &each.ssd_items, &r_min, &replay, &model, &long_run]);
    }
    table
}

fn plot(page: &mut Page, Report { fit, distance, .. }: &Report, counts: &[f64]) -> Result<()> {
    let ranks = || {
        std::iter::successors(Some(1), |rank| Some(rank + 1 + rank / 2))
            .take_while(|&rank| rank <= counts.len())
    };
    let series = |label: &str, count: &dyn Fn(usize) -> f64| Series {
        label: label.into(),
        points: ranks().map(|rank| (rank as f64, count(rank))).filter(|point| point.1 >= 1.0).collect(),
    };
    let series =
        [series("trace", &|rank| counts[rank - 1]), series("Zipf", &|rank| fit.expected(rank as f64))];
    page.plot(&lines("Requests by rank", Axis::doubling("rank"), Axis::doubling("requests"), &series)?);
    let same_sizes = distance.comparisons.chunk_by(|a, b| a.r_min.is_some() && a.r_min < b.r_min);
    for same in same_sizes.filter(|same| same.len() > 1) {
        let curve = |label: &str, ratio: fn(&Comparison) -> f64| Series {
            label: label.into(),
            points: same.iter().filter_map(|each| Some((each.r_min?.into(), 100.0 * ratio(each)))).collect(),
        };
        let series = [
            curve("replay", |each| each.replay_hit_ratio),
            curve("the model", |each| each.model_hit_ratio),
            curve("its long run", |each| each.long_run_hit_ratio),
        ];
        let title = format!("{} objects in DRAM, {} on SSD", same[0].dram_items, same[0].ssd_items);
        page.plot(&lines(&title, Axis::linear("R_min"), Axis::linear("hit ratio, %"), &series)?);
    }
    Ok(())
}

pub fn run(mut args: Args) -> Result<()> {
    args.source.settle();
    args.source.check(&args.output, None)?;
    args.source.keep_pipes()?;
    let (source, mut held) = (&args.source, Held::default());
    let counts = count(source, &mut held)?;
    let (fit, open, progress) = (Fit::new(&counts), held.or_else(|| source.open(false)), Progress::new());
    let distance = Distance::measure(&fit, &open, &|seen| {
        progress.show(|| format!("{seen} of {} requests replayed", fit.requests))
    })?;
    drop(progress);
    source.fault.check()?;

    let report = Report { advice: advice(&distance), fit, distance };
    let (summary, comparison) = (summary(&report), comparison(&report.distance));
    let caption = "Caches under probation, with sizes in objects, after a warm-up of a quarter:";
    let text = format!("{summary}\n\n{caption}\n{comparison}\n\n{}", report.advice.join("\n"));
    source.give(&args.output, &report, text, || {
        let mut page = Page::new("Popularity");
        page.paragraph(&format!("Zipf's law, fitted to {}.", source.title()));
        page.table(&summary);
        for line in &report.advice {
            page.paragraph(line);
        }
        page.paragraph(caption);
        page.table(&comparison);
        plot(&mut page, &report, &counts).map(|()| page)
    })
}
