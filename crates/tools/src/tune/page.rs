//! A sweep's results as an HTML page.

use anyhow::Result;
use h2c_io::ssd::wear::Wear;
use h2c_io::units::Size;
use humantime::format_duration;

use super::report::Report;
use super::steady::WINDOW_ROUNDS;
use super::sweep::{GOOD_ENOUGH, Point, Setup, Sweep};
use crate::report::html::Page;
use crate::report::plot::{Axis, Series, bars, lines, marked_lines};
use crate::report::table::Table;
use crate::report::{machine, number};

type Place<'a> = &'a dyn Fn(&Point) -> Option<(f64, f64)>;

fn mix_name(read_percent: u8) -> String {
    match read_percent {
        0 => "Writes only".into(),
        100 => "Reads only".into(),
        percent => format!("{percent}% reads"),
    }
}

fn or_dash(value: Option<f64>) -> String {
    value.map_or("-".into(), number)
}

impl Report {
    pub fn page(&self, sweep: &Sweep) -> Result<Page> {
        let mut page = Page::new("SSD tuning report");
        page.paragraph(&format!(
            "Reads and writes of segments over {:#} of {}, {} O_DIRECT and {} io_uring, with {} of content in each \
             chunk. N is the chunks in a segment, and Q the operations in flight. Each point ran {} time(s) for {}, \
             on {}.",
            Size(self.span_bytes),
            self.drive,
            if self.direct_io { "with" } else { "without" },
            if self.io_uring { "with" } else { "without" },
            Size(self.chunk_bytes as u64),
            sweep.repeats,
            format_duration(sweep.time_each),
            machine(),
        ));
        page.heading("Recommended settings");
        for warning in &self.warnings {
            page.paragraph(&format!("Warning: {warning}."));
        }
        page.code(&self.toml());
        page.table(&self.table(&[self.recommended]));
        page.paragraph(&format!(
            "Of the points that move {}% as much content as the best of that mix, this prefers a log, then the least \
             spare space, and then the smallest N, Q and write size. The plots have a ring around it.",
            GOOD_ENOUGH * 100.0
        ));
        self.add_comparison(&mut page)?;
        self.add_trials(&mut page, sweep)?;
        self.add_wear(&mut page);
        let mut mixes = sweep.read_percents.clone();
        mixes.sort_by_key(|&percent| (percent != self.recommended.read_percent, 100 - percent));
        for read_percent in mixes {
            page.heading(&format!("{}: {}", mix_name(read_percent), self.recommended.setup.store_name()));
            self.add_plots(&mut page, sweep, read_percent)?;
        }
        page.heading("Every point");
        page.folded_table(&format!("{} points", self.points.len()), &self.table(&self.points));
        Ok(page)
    }

    /// Whether it differs from the recommended setup in N alone.
    fn has_recommended_store(&self, setup: Setup) -> bool {
        Setup { segment_chunks: self.recommended.setup.segment_chunks, ..setup } == self.recommended.setup
    }

    fn table(&self, points: &[Point]) -> Table {
        let mut table = Table::new(&[
            "STORE",
            "MIX",
            "N",
            "Q",
            "SEGMENTS/S",
            "READ GBPS",
            "WRITE GBPS",
            "LOWEST, HIGHEST GBPS",
            "READ P50, P99, P99.9 US",
            "WRITE P50, P99, P99.9 US",
        ]);
        for point in points {
            let Point { performance: p, spread, .. } = point;
            table.row(&[
                &self.name_of(point),
                &mix_name(point.read_percent),
                &point.setup.segment_chunks,
                &point.queue_depth,
                &number(p.operations_per_second),
                &number(p.read_gbps),
                &number(p.write_gbps),
                &[spread.min_gbps, spread.max_gbps].map(number).join(", "),
                &[p.read_p50_us, p.read_p99_us, p.read_p999_us].map(or_dash).join(", "),
                &[p.write_p50_us, p.write_p99_us, p.write_p999_us].map(or_dash).join(", "),
            ]);
        }
        table
    }

    fn name_of(&self, point: &Point) -> String {
        point.setup.store_name() + if self.is_recommended(point) { " (recommended)" } else { "" }
    }

    fn add_comparison(&self, page: &mut Page) -> Result<()> {
        let key = |point: &Point| (point.setup.segment_chunks, point.queue_depth, point.read_percent);
        let points: Vec<Point> =
            self.points.iter().filter(|point| key(point) == key(&self.recommended)).copied().collect();
        if points.len() > 1 {
            page.heading("Layouts, write sizes and spare space");
            page.paragraph(
                "Each at the recommended N, Q and mix, with a line from its slowest repeat to its fastest.",
            );
            let bar = |point: &Point| {
                let (gbps, spread) = (point.performance.gbps(), point.spread);
                let content =
                    [spread.min_gbps, gbps, spread.max_gbps].map(|all| all / gbps * point.content_gbps);
                (self.name_of(point), content)
            };
            page.plot(&bars("Gbps of content", &points.iter().map(bar).collect::<Vec<_>>())?);
            page.table(&self.table(&points));
        }
        Ok(())
    }

    fn add_trials(&self, page: &mut Page, sweep: &Sweep) -> Result<()> {
        page.heading("Steady state");
        page.paragraph(&format!(
            "Each trial began by writing its span {} time(s).",
            sweep.precondition_passes
        ));
        if sweep.max_rounds > 0 {
            page.paragraph(&format!(
                "It then ran rounds of {} at {}% reads and Q = {}, until the last {WINDOW_ROUNDS} had a range within \
                 20% of their mean and a trend within 10%.",
                format_duration(sweep.round_time),
                sweep.read_percents[0],
                sweep.deepest()
            ));
            let trials = self.trials.iter().filter(|trial| self.has_recommended_store(trial.setup));
            let series: Vec<_> = trials
                .map(|trial| Series {
                    label: format!("N = {}", trial.setup.segment_chunks),
                    points: (1..).map(f64::from).zip(trial.rounds_gbps.iter().copied()).collect(),
                })
                .collect();
            let title = self.recommended.setup.store_name();
            page.plot(&lines(&title, Axis::linear("round"), Axis::linear("Gbps"), &series)?);
        }
        let mut table = Table::new(&["TRIAL", "DISCARDED FIRST", "ROUNDS", "STEADY", "WRITE AMPLIFICATION"]);
        let word = |is: bool| if is { "yes" } else { "no" };
        for trial in &self.trials {
            table.row(&[
                &trial.setup,
                &word(trial.discarded),
                &trial.rounds_gbps.len(),
                &trial.steady.map_or("not tested", word),
                &or_dash(trial.write_amplification),
            ]);
        }
        page.table(&table);
        Ok(())
    }

    fn add_wear(&self, page: &mut Page) {
        page.heading("Wear");
        page.paragraph(&self.wear.summary);
        let (Some(before), Some(after)) = (&self.wear.before, &self.wear.after) else { return };
        let mut table = Table::new(&["COUNTER", "BEFORE", "AFTER"]);
        let mut row = |name: &str, value: fn(&Wear) -> Option<i128>| {
            let [before, after] =
                [before, after].map(|wear| value(wear).map_or("-".into(), |n| n.to_string()));
            table.row(&[&name, &before, &after]);
        };
        row("Bytes written by the host", |wear| Some(wear.host_written_bytes.into()));
        row("Bytes written to flash", |wear| wear.flash_written_bytes.map(i128::from));
        row("Life used, %", |wear| Some(wear.percent_used.into()));
        row("Spare blocks left, %", |wear| Some(wear.available_spare_percent.into()));
        row("Media errors", |wear| Some(wear.media_errors.into()));
        row("Temperature, °C", |wear| wear.temperature_celsius.map(i128::from));
        page.table(&table);
    }

    fn add_plots(&self, page: &mut Page, sweep: &Sweep, read_percent: u8) -> Result<()> {
        let series = |label: String, wanted: &dyn Fn(&Point) -> bool, place: Place<'_>| {
            let points = self.points.iter().filter(|point| {
                point.read_percent == read_percent && self.has_recommended_store(point.setup) && wanted(point)
            });
            Series { label, points: points.filter_map(place).collect() }
        };
        let by_n = |place: Place<'_>| -> Vec<Series> {
            let line = |&n: &u32| series(format!("N = {n}"), &|point| point.setup.segment_chunks == n, place);
            sweep.segment_chunks.iter().map(line).collect()
        };
        let mark = |place: Place<'_>| {
            place(&self.recommended).filter(|_| read_percent == self.recommended.read_percent)
        };
        let (gbps, microseconds) = (Axis::linear("Gbps"), Axis::doubling("microseconds"));

        let place: Place<'_> = &|point| Some((point.setup.segment_chunks.into(), point.performance.gbps()));
        let line = |&q: &usize| series(format!("Q = {q}"), &|point| point.queue_depth == q, place);
        let by_q: Vec<_> = sweep.queue_depths.iter().map(line).collect();
        let chunks = Axis::doubling("chunks in a segment, N");
        page.plot(&marked_lines("Throughput against N", chunks, gbps, &by_q, mark(place))?);

        let place: Place<'_> = &|point| Some((point.queue_depth as f64, point.performance.gbps()));
        let depth = Axis::doubling("queue depth, Q");
        page.plot(&marked_lines("Throughput against Q", depth, gbps, &by_n(place), mark(place))?);

        page.paragraph("Each line below follows one N as Q grows. Where it turns upward, a deeper queue only adds latency.");
        let mut frontier = |name: &str, latency: fn(&Point) -> Option<f64>| -> Result<()> {
            let place: Place<'_> = &|point| Some((point.performance.gbps(), latency(point)?));
            let title = format!("Frontier: {name} latency");
            page.plot(&marked_lines(&title, gbps, microseconds, &by_n(place), mark(place))?);
            Ok(())
        };
        if read_percent > 0 {
            frontier("read p50", |point| point.performance.read_p50_us)?;
            frontier("read p99", |point| point.performance.read_p99_us)?;
        }
        if read_percent < 100 {
            frontier("write p50", |point| point.performance.write_p50_us)?;
            frontier("write p99", |point| point.performance.write_p99_us)?;
        }
        Ok(())
    }
}
