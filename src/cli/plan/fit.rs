//! `h2c plan fit`.

use std::collections::HashMap;

use anyhow::Result;
use h2c_tools::plan::fit::Fit;
use h2c_tools::plan::popularity::Law;
use h2c_tools::report::html::Page;
use h2c_tools::report::plot::{Axis, Series, lines};
use h2c_tools::report::table::Table;

use super::model::curves;
use super::{Output, Source, percent};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

pub fn run(mut args: Args) -> Result<()> {
    args.source.settle();
    args.source.check(&args.output, None)?;
    let mut seen = HashMap::<u64, f64>::new();
    args.source.read(false, |object, _| *seen.entry(object).or_default() += 1.0)?;
    let mut counts: Vec<f64> = seen.into_values().collect();
    counts.sort_unstable_by(|a, b| b.total_cmp(a));
    let fit = Fit::new(&counts);

    let mut table = Table::new(&[]);
    table.row(&[&"requests", &fit.requests]);
    table.row(&[&"catalogue", &format_args!("{} objects seen", fit.objects)]);
    table.row(&[&"Zipf exponent", &format_args!("{:.3}", fit.alpha)]);
    let verdict = if fit.largest_error < 0.05 {
        "a close fit; but the law has no bursts, so take hits and writes from replay"
    } else {
        "a poor fit, so trust replay over the models"
    };
    table.row(&[&"largest error", &format_args!("{} of requests: {verdict}", percent(fit.largest_error))]);
    table.row(&[
        &"chi-squared",
        &format_args!(
            "{:.0} with {} degrees of freedom, p = {:.3}",
            fit.chi_squared, fit.degrees_of_freedom, fit.p_value
        ),
    ]);
    table.row(&[
        &"one-timers",
        &format_args!(
            "{} of objects, {} of requests",
            percent(fit.one_timer_share),
            percent(fit.one_timer_request_share)
        ),
    ]);
    args.source.give(&args.output, &fit, &table, || {
        let mut page = Page::new("Popularity");
        page.paragraph(&format!(
            "Zipf's law, fitted to {}. The curves of hits and writes are the law's.",
            args.source.title()
        ));
        page.table(&table);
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
        curves(
            &mut page,
            Law { objects: fit.objects as u64, alpha: fit.alpha, one_timers: 0.0 },
            (fit.objects / 100).max(1) as f64,
        )?;
        Ok(page)
    })
}
