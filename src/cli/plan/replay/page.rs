//! The report of `h2c plan replay`.

use anyhow::Result;
use h2c_tools::report::html::Page;
use h2c_tools::report::plot::{Axis, MAX_CURVES, Series, bars, lines};
use h2c_tools::report::table::Table;

use super::super::{Plotted, percent};
use super::{Args, Row};

const FIGURES: [(&str, Plotted<Row>); 2] = [
    ("Hit ratio", ("hit ratio, %", |row| 100.0 * row.hit_ratio)),
    (
        "Writes to SSD",
        ("SSD writes for 100 requests", |row| {
            100.0 * row.counts.ssd_writes as f64 / row.counts.requests as f64
        }),
    ),
];

/// Curves over the SSD's size if that varies, or else over DRAM's. With one size, bars.
pub fn page(args: &Args, rows: &[Row], table: &Table) -> Result<Page> {
    let mut page = Page::new("Cache replay");
    page.paragraph(&format!(
        "Requests for segments, from {}, after a warm-up of {}.",
        args.source.title(),
        percent(args.warm_up)
    ));
    let counts = [args.dram.len() + args.dram_items.len(), args.ssd_size.len() + args.ssd_items.len()];
    let along = usize::from(counts[1] > 1);
    let x = |row: &Row| {
        let (items, bytes) = [(row.dram_items, row.dram_bytes), (row.ssd_items, row.ssd_bytes)][along];
        bytes.or(items).unwrap_or(0) as f64
    };
    let (tier, is_in_bytes) = [("DRAM", !args.dram.is_empty()), ("SSD", !args.ssd_size.is_empty())][along];
    let x_title = format!("{tier}, {}", if is_in_bytes { "bytes" } else { "segments" });
    let axis = match rows.iter().all(|row| x(row) >= 1.0) {
        true if is_in_bytes => Axis::bytes(tier),
        true => Axis::doubling(&x_title),
        false => Axis::linear(&x_title),
    };
    // A cache with no SSD has no layout to show, but belongs to the curve of the one that it was run for.
    let mut curves: Vec<(String, Vec<&Row>)> = Vec::new();
    for row in rows {
        let mut label = row.policy_with(row.layout_if_any_ssd.filter(|_| along == 1).or(row.ssd_layout));
        if along == 1 && counts[0] > 1 {
            label += &format!(", DRAM {}", row.sizes()[0]);
        }
        match curves.iter_mut().find(|curve| curve.0 == label) {
            Some(curve) => curve.1.push(row),
            None => curves.push((label, vec![row])),
        }
    }
    for (title, (unit, figure)) in FIGURES {
        if counts[along] == 1 {
            page.plot(&bars(
                unit,
                &rows.iter().map(|row| (row.policy(), [figure(row); 3])).collect::<Vec<_>>(),
            )?);
            continue;
        }
        let series = |(label, rows): &(String, Vec<&Row>)| {
            let mut points: Vec<_> = rows.iter().map(|row| (x(row), figure(row))).collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            Series { label: label.clone(), points }
        };
        for curves in curves.chunks(MAX_CURVES) {
            page.plot(&lines(
                title,
                axis,
                Axis::linear(unit),
                &curves.iter().map(series).collect::<Vec<_>>(),
            )?);
        }
    }
    page.table(table);
    Ok(page)
}
