//! A sweep's results as TOML, CSV and an HTML page.

use anyhow::Result;
use h2c_io::units::Size;

use super::sweep::{GOOD_ENOUGH, Point, Sweep};
use crate::cells::write_rows;
use crate::report::html::Page;
use crate::report::plot::{Axis, Series, lines};
use crate::report::table::Table;
use crate::report::{machine, number};

/// This is also the JSON, so fields are never renamed.
#[derive(serde::Serialize)]
pub struct Report {
    pub drive: String,
    pub span_bytes: u64,
    pub chunk_bytes: usize,
    pub direct_io: bool,
    pub recommended: Point,
    pub points: Vec<Point>,
}

fn mix_name(read_percent: u8) -> String {
    match read_percent {
        0 => "Writes only".into(),
        100 => "Reads only".into(),
        percent => format!("{percent}% reads"),
    }
}

impl Report {
    pub fn toml(&self) -> String {
        let Point { segment_chunks, queue_depth, read_percent, performance, .. } = self.recommended;
        let [gbps, p50, p99] = [performance.gbps(), performance.p50_us, performance.p99_us].map(number);
        format!(
            "# {gbps} Gbps with {read_percent}% reads, at p50 {p50} us and p99 {p99} us\n\
             [cache]\nsegment_chunks = {segment_chunks}\n\n[ssd]\nqueue_depth = {queue_depth}"
        )
    }

    pub fn csv(&self) -> String {
        let titles = [
            "segment_chunks",
            "queue_depth",
            "read_percent",
            "segment_bytes",
            "operations_per_second",
            "read_gbps",
            "write_gbps",
            "p50_us",
            "p99_us",
        ];
        let row = |point: &Point| {
            let performance = point.performance;
            [
                point.segment_chunks.to_string(),
                point.queue_depth.to_string(),
                point.read_percent.to_string(),
                point.segment_bytes.to_string(),
                format!("{:.0}", performance.operations_per_second),
                format!("{:.4}", performance.read_gbps),
                format!("{:.4}", performance.write_gbps),
                format!("{:.1}", performance.p50_us),
                format!("{:.1}", performance.p99_us),
            ]
        };
        write_rows([titles.map(String::from)].into_iter().chain(self.points.iter().map(row)))
    }

    pub fn page(&self, sweep: &Sweep) -> Result<Page> {
        let mut page = Page::new("SSD tuning report");
        page.paragraph(&format!(
            "Random reads and writes of whole segments over {:#} of {}, {} O_DIRECT, with {} of content in each chunk. \
             N is the chunks in a segment, and Q the segments in flight. Each point ran for {}, on {}.",
            Size(self.span_bytes),
            self.drive,
            if self.direct_io { "with" } else { "without" },
            Size(self.chunk_bytes as u64),
            humantime::format_duration(sweep.time_each),
            machine(),
        ));
        page.heading("Recommended settings");
        page.code(&self.toml());
        page.paragraph(&format!(
            "This is the smallest N, and then the smallest Q, that reaches {}% of the best throughput of that mix. \
             A store's N is set when it is formatted.",
            GOOD_ENOUGH * 100.0
        ));
        let mut mixes = sweep.read_percents.clone();
        mixes.sort_by_key(|&percent| (percent != self.recommended.read_percent, 100 - percent));
        for read_percent in mixes {
            page.heading(&mix_name(read_percent));
            self.add_plots(&mut page, sweep, read_percent)?;
        }
        page.heading("Every point");
        let mut table = Table::new(&[
            "MIX",
            "N",
            "Q",
            "SEGMENT",
            "SEGMENTS/S",
            "READ GBPS",
            "WRITE GBPS",
            "P50 US",
            "P99 US",
        ]);
        for Point { segment_chunks, queue_depth, read_percent, segment_bytes, performance: p } in &self.points
        {
            let [rate, read, write, p50, p99] =
                [p.operations_per_second, p.read_gbps, p.write_gbps, p.p50_us, p.p99_us].map(number);
            let size = format!("{:#}", Size((*segment_bytes).into()));
            table.row(&[
                &mix_name(*read_percent),
                segment_chunks,
                queue_depth,
                &size,
                &rate,
                &read,
                &write,
                &p50,
                &p99,
            ]);
        }
        page.folded_table(&format!("{} points", self.points.len()), &table);
        Ok(page)
    }

    fn add_plots(&self, page: &mut Page, sweep: &Sweep, read_percent: u8) -> Result<()> {
        type Place = fn(&Point) -> (f64, f64);
        let series = |label: String, wanted: &dyn Fn(&Point) -> bool, place: Place| {
            let points =
                self.points.iter().filter(|point| point.read_percent == read_percent && wanted(point));
            Series { label, points: points.map(place).collect() }
        };
        let by_n = |place: Place| -> Vec<Series> {
            sweep
                .segment_chunks
                .iter()
                .map(|&n| series(format!("N = {n}"), &|point| point.segment_chunks == n, place))
                .collect()
        };
        let against_n: Place = |point| (point.segment_chunks.into(), point.performance.gbps());
        let by_q: Vec<_> = sweep
            .queue_depths
            .iter()
            .map(|&q| series(format!("Q = {q}"), &|point| point.queue_depth == q, against_n))
            .collect();
        let gbps = Axis::linear("Gbps");
        page.plot(&lines("Throughput against N", Axis::doubling("chunks in a segment, N"), gbps, &by_q)?);
        page.plot(&lines(
            "Throughput against Q",
            Axis::doubling("queue depth, Q"),
            gbps,
            &by_n(|point| (point.queue_depth as f64, point.performance.gbps())),
        )?);
        page.paragraph("Each line below follows one N as Q grows. Where it turns upward, a deeper queue only adds latency.");
        let latency = Axis::doubling("microseconds");
        page.plot(&lines(
            "Frontier: p50 latency",
            gbps,
            latency,
            &by_n(|point| (point.performance.gbps(), point.performance.p50_us)),
        )?);
        page.plot(&lines(
            "Frontier: p99 latency",
            gbps,
            latency,
            &by_n(|point| (point.performance.gbps(), point.performance.p99_us)),
        )?);
        Ok(())
    }
}
