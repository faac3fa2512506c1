//! Tables and a page that compare runs on one map.

mod drawing;
mod layout;

use anyhow::Result;
use h2c_tools::report::html::Page;
use h2c_tools::report::plot::bars;
use h2c_tools::report::table::Table;

use self::drawing::Scale;
use crate::network::{Network, Role};
use crate::summary::{Estimate, Summary};

/// The most runs that get a drawing, and the most that get a bar.
const MAX_DRAWINGS: usize = 16;
const MAX_BARS: usize = 100;

pub struct Run<'a> {
    pub name: String,
    /// The runs' networks differ only in their caches.
    pub network: &'a Network,
    pub summary: &'a Summary,
}

pub fn comparison(runs: &[Run<'_>]) -> Table {
    let mut table =
        Table::new(&["STRATEGY", "HITS %", "LATENCY MS", "ORIGIN %", "STRETCH", "LINK MEAN", "MAX", "CV"]);
    for Run { name, summary, .. } in runs {
        // The two figures that decide show their intervals. JSON has the others'.
        let plain =
            |estimate: Estimate, scale, digits| Estimate { margin: None, ..estimate }.text(scale, digits);
        table.row(&[
            name,
            &summary.hit_ratio.text(100.0, 2),
            &summary.latency_ms.text(1.0, 2),
            &plain(summary.origin_load, 100.0, 2),
            &plain(summary.stretch, 1.0, 2),
            &plain(summary.mean_link_load, 1.0, 4),
            &plain(summary.max_link_load, 1.0, 3),
            &plain(summary.link_load_cv, 1.0, 2),
        ]);
    }
    table
}

/// The caches and origins. `ASKED` and `ANSWERED` are shares of all requests.
pub fn nodes(Run { network, summary, .. }: &Run<'_>) -> Table {
    let mut table = Table::new(&["NODE", "CACHE", "ASKED %", "ANSWERED %", "HITS %"]);
    let total = summary.total.requests;
    for (node, counts) in network.nodes.iter().zip(&summary.total.nodes) {
        if node.cache > 0 {
            let [asked, answered] = [counts.requests, counts.hits].map(|count| percent(count, total));
            table.row(&[
                &node.name,
                &node.capacity(),
                &asked,
                &answered,
                &percent(counts.hits, counts.requests),
            ]);
        }
        if node.role == Role::Origin {
            let share = percent(counts.origin_requests, total);
            table.row(&[&node.name, &"origin", &share, &share, &"-"]);
        }
    }
    table
}

fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.2}", 100.0 * part as f64 / whole as f64) }
}

/// There is at least one run.
pub fn add_runs(page: &mut Page, runs: &[Run<'_>]) -> Result<()> {
    page.heading("The strategies compared");
    page.table(&comparison(runs));
    page.paragraph(
        "Hits are the requests that any cache answered, and the origins answered the rest. Latency is the mean round \
         trip. Stretch is a fetch's hops over those of a round trip to its origin. A link's load is the objects that \
         cross it for each request: the table has the mean and the most among the links between routers, and CV, \
         their deviation over their mean.",
    );
    let mut chart = |unit: &str, scale: f64, figure: fn(&Summary) -> Estimate| {
        let bar = |run: &Run<'_>| {
            let Estimate { mean, margin } = figure(run.summary);
            let margin = margin.unwrap_or(0.0);
            (run.name.clone(), [(mean - margin).max(0.0), mean, mean + margin].map(|value| value * scale))
        };
        bars(unit, &runs.iter().map(bar).collect::<Vec<_>>()).map(|svg| page.plot(&svg))
    };
    if (2..=MAX_BARS).contains(&runs.len()) {
        chart("Hits, %", 100.0, |summary| summary.hit_ratio)?;
        chart("Latency, ms", 1.0, |summary| summary.latency_ms)?;
        chart("Load on the busiest link between routers", 1.0, |summary| summary.max_link_load)?;
    }
    add_drawings(page, runs);
    Ok(())
}

fn add_drawings(page: &mut Page, runs: &[Run<'_>]) {
    let shown = &runs[..runs.len().min(MAX_DRAWINGS)];
    let places = layout::places(runs[0].network);
    if shown.len() < runs.len() {
        page.paragraph(&format!("The first {MAX_DRAWINGS} cases follow."));
    }
    page.paragraph(&match places {
        Some(_) => "All drawings have the same scale. Point at a node or a link for its figures.".into(),
        None => format!("A network of more than {} nodes is not drawn.", layout::MAX_NODES),
    });
    let scale = Scale::of(shown);
    for run in shown {
        page.heading(&run.name);
        if let Some(places) = &places {
            page.plot(&drawing::draw(run, places, &scale));
        }
        page.folded_table("Each cache and origin", &nodes(run));
    }
}
