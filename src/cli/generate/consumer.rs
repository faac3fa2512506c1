//! `h2c gen consumer`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::counters::Cell;
use h2c_io::units::{Period, Size};
use h2c_tools::trace::Summary;
use h2c_tools::traffic;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::consumer::{Consumer, MAX_WINDOW, Options, Pace};
use h2c_tools::traffic::drain::Drained;
use h2c_tools::traffic::trend::Trend;
use h2c_tools::traffic::workload::Downloads;
use h2c_tools::traffic::{Run, drain, search};
use h2c_wire::segment::Sharding;
use serde_json::json;

use super::{Common, workload};
use crate::cli::progress::Live;
use crate::cli::{Interrupt, print, print_json};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    /// The size of each object, rounded up to whole chunks.
    #[arg(long, value_name = "SIZE", default_value = "256KiB")]
    object_size: Size,
    /// How many objects each thread downloads at once.
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=1 << 24))]
    interleave: u32,
    /// How many Interests each thread has outstanding.
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = clap::value_parser!(u32).range(1..=MAX_WINDOW as i64))]
    window: u32,
    /// Send this many Interests a second in all, instead of keeping a window.
    #[arg(long, value_name = "N", conflicts_with = "window", value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,
    /// Find the highest rate at which no more than this share of Interests is lost, such as 0.001.
    #[arg(long, value_name = "LOSS", conflicts_with_all = ["window", "rate", "count"])]
    search: Option<f64>,
    /// Stop after this long [default: 10s, unless the workload has an end or --count is given; 2s for each trial]
    #[arg(long, value_name = "TIME")]
    duration: Option<Period>,
    /// Stop after this many Interests.
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// The lifetime of each Interest, after which it counts as a timeout.
    #[arg(long, value_name = "TIME", default_value = "2s")]
    lifetime: Period,
    /// Compare every byte of content. The producer must have the same --chunk-size.
    #[arg(long)]
    verify: bool,
    /// Over UDP, send each Interest to one of this many consecutive ports: that of the worker that owns its segment.
    #[arg(long, value_name = "WORKERS", value_parser = clap::value_parser!(u32).range(1..=256))]
    direct: Option<u32>,
    /// For --direct: the router's cache.segment_chunks.
    #[arg(long, value_name = "N", default_value_t = 8, requires = "direct", value_parser = clap::value_parser!(u32).range(1..=64))]
    segment_chunks: u32,
    /// For --direct, if WORKERS is not a power of two: the fewest stripes of any of the router's SSDs.
    #[arg(long, value_name = "N", requires = "direct")]
    stripes: Option<u32>,
    #[command(flatten)]
    workload: workload::Args,
}

struct Team<'a> {
    args: &'a Args,
    consumers: Vec<Consumer>,
    interrupt: Interrupt,
    /// The last wait for a backlog ended with no sign of life, so the next need not be long.
    is_silent: bool,
}

impl Args {
    fn options(&self, rate: Option<f64>) -> Options {
        let pace = rate.map_or(Pace::Window(self.window as usize), |rate| {
            Pace::Rate(rate / f64::from(self.common.threads))
        });
        Options { pace, lifetime_ms: self.lifetime.ms() as u16, verify: self.verify, spins: true }
    }

    fn consumers(&self, fault: &workload::Fault) -> Result<Vec<Consumer>> {
        let (catalogue, threads) = (self.common.catalogue()?, self.common.threads as usize);
        let chunks = u32::try_from(self.object_size.0.div_ceil(self.common.chunk_size.0))
            .ok()
            .filter(|&chunks| chunks > 0);
        let chunks = chunks.context("--object-size must come to between 1 and 2^32 chunks")?;
        ensure!((1..=60_000).contains(&self.lifetime.ms()), "--lifetime must be from 1ms to 60s");
        let workloads = (0..threads)
            .map(|thread| self.workload.objects(thread, threads, fault))
            .collect::<Result<Vec<_>>>()?;
        let connections = Connection::open_many(&self.common.endpoint()?, threads)?;
        let consumer = |(mut connection, objects): (Connection, _)| {
            if let Some(workers) = self.direct {
                let stripes = self.stripes.unwrap_or(Sharding::FINEST);
                ensure!(
                    stripes.is_power_of_two() && (workers..=Sharding::FINEST).contains(&stripes),
                    "--stripes must be a power of two, no less than --direct"
                );
                connection.steer(
                    Sharding { workers, stripes, segment_chunks: self.segment_chunks },
                    self.common.chunk_type,
                )?;
            }
            Ok(Consumer::new(
                connection,
                catalogue.clone(),
                Downloads::new(objects, chunks, self.interleave as usize),
                self.options(None),
            ))
        };
        connections.into_iter().zip(workloads).map(consumer).collect()
    }
}

impl Team<'_> {
    fn run(&mut self, rate: Option<f64>, limit: Option<Duration>) -> Result<Run> {
        let Self { args, consumers, interrupt, .. } = self;
        let (bar, began, threads) = (Live::new(limit), Instant::now(), consumers.len() as u64);
        let so_far: Vec<[Cell; 3]> = consumers.iter().map(|_| Default::default()).collect();
        let work = |thread: usize, consumer: &mut Consumer| {
            consumer.restart(None, args.options(rate));
            if let (Some(_), Some(limit)) = (args.search, limit) {
                consumer.tally.trend = Trend::over(limit);
            }
            consumer.remaining = args
                .count
                .map_or(u64::MAX, |count| count / threads + u64::from((thread as u64) < count % threads));
            traffic::drive(consumer, None, limit, |tally, _| {
                so_far[thread]
                    .iter()
                    .zip([tally.data_bytes, tally.data, tally.failures()])
                    .for_each(|(cell, value)| cell.set(value));
                !interrupt.has_come()
            })
        };
        let runs = args.common.spread(consumers, work, || {
            let (seconds, [bytes, data, failed]) = (
                began.elapsed().as_secs_f64(),
                [0, 1, 2].map(|at| so_far.iter().map(|cells| cells[at].get()).sum::<u64>()),
            );
            bar.update(seconds, || {
                format!("{:.2} Gbps, {data} Data, {failed} failed", bytes as f64 * 8e-9 / seconds)
            });
        })?;
        Ok(Run::together(&runs))
    }

    /// Waits until the Interests that `trial` gave up on are out of every queue.
    fn drain(&mut self, trial: &Run) -> Result<()> {
        let Self { args, consumers, interrupt, is_silent } = self;
        let (bar, began, patience) =
            (Live::new(None), Instant::now(), drain::Patience::after(trial, *is_silent));
        let outcomes = args.common.spread(
            consumers,
            |_, consumer| drain::drain(consumer, patience, || !interrupt.has_come()),
            || bar.update(began.elapsed().as_secs_f64(), || "waiting for the backlog to drain".into()),
        )?;
        drop(bar);
        *is_silent = outcomes.contains(&Drained::Unknown) && trial.tally.data > 0;
        if *is_silent && !interrupt.has_come() {
            eprintln!("h2c: new names get no answer, so a backlog may remain and spoil the next trial");
        }
        Ok(())
    }

    /// The highest rate that keeps within `max_loss`, and its trial.
    fn search(&mut self, max_loss: f64, duration: Duration) -> Result<(f64, Run)> {
        let mut previous = Run::default();
        let found = search::highest_rate(max_loss, duration, |rate| {
            if previous.tally.timeouts > 0 {
                self.drain(&previous)?;
            }
            if self.interrupt.has_come() {
                return Ok(None);
            }
            let run = self.run(Some(rate), Some(duration))?;
            ensure!(run.tally.wrong == 0, "{} Data packets were wrong", run.tally.wrong);
            eprintln!(
                "at {rate:.0} a second: {:.0} answered a second, {} lost{}",
                run.packets_per_second(),
                run.tally.failures() + run.tally.unsent,
                if search::has_growing_queue(&run) { ", and latency kept rising" } else { "" }
            );
            previous = run.clone();
            Ok(Some(run).filter(|_| !self.interrupt.has_come()))
        })?;
        if self.interrupt.has_come() {
            ensure!(found.is_some(), "interrupted before any rate had passed");
            eprintln!("h2c: the search was interrupted, so the forwarder may sustain a higher rate");
        }
        found.context("no rate kept within that loss; is a producer running?")
    }
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(
        args.search.is_none_or(|loss| (0.0..1.0).contains(&loss)),
        "--search takes a share of Interests, from 0 up to 1"
    );
    ensure!(args.search.is_none() || !args.workload.has_end(), "--search needs a workload that does not end");
    let (interrupt, fault) = (Interrupt::catch()?, workload::Fault::default());
    let mut team = Team { args, consumers: args.consumers(&fault)?, interrupt, is_silent: false };
    let duration = args.duration.map(|period| period.0);
    let (rate, run) = match args.search {
        None => {
            let (rate, has_end) =
                (args.rate.map(|rate| rate as f64), args.count.is_some() || args.workload.has_end());
            (rate, team.run(rate, duration.or((!has_end).then_some(Duration::from_secs(10))))?)
        }
        Some(max_loss) => {
            let (rate, run) = team.search(max_loss, duration.unwrap_or(Duration::from_secs(2)))?;
            (Some(rate), run)
        }
    };
    report(&run, rate, args.workload.traces.report(), args.common.json)?;
    fault.check()?;
    ensure!(run.tally.wrong == 0, "{} Data packets were wrong", run.tally.wrong);
    ensure!(
        run.tally.data > 0 || run.tally.interests == 0,
        "no Data came back; is a producer running with the same --packets, and is there a route to it?"
    );
    Ok(())
}

fn report(run: &Run, rate: Option<f64>, trace: Option<Summary>, as_json: bool) -> Result<()> {
    if run.was_bottleneck {
        eprintln!(
            "h2c: the generator was itself the bottleneck, so the forwarder may be faster; try more --threads"
        );
    }
    let tally = &run.tally;
    if tally.waited > tally.interests / 10 {
        eprintln!(
            "h2c: {} requests waited for another of the same name, so the forwarder may be faster; try more --objects",
            tally.waited
        );
    }
    let sent_rate = run.interests_per_second();
    if let Some(rate) = rate.filter(|rate| tally.interests > 0 && sent_rate < 0.9 * rate) {
        eprintln!("h2c: only {sent_rate:.0} of the {rate:.0} Interests a second could be sent");
    }
    let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|quantile| tally.latency_us(quantile));
    if as_json {
        let mut result = json!({
            "seconds": run.seconds, "rate": rate, "gbps": run.gbps(), "packets_per_second": run.packets_per_second(),
            "interests": tally.interests, "data": tally.data, "data_bytes": tally.data_bytes,
            "timeouts": tally.timeouts, "nacks": tally.nacks, "wrong": tally.wrong, "late": tally.late, "waited": tally.waited,
            "unsent": tally.unsent, "interests_per_second": sent_rate,
            "latency_us": { "p50": p50, "p99": p99, "p999": p999 },
            "generator_load": run.load, "generator_was_bottleneck": run.was_bottleneck,
        });
        if let Some(trace) = trace {
            result["trace"] = json!(trace);
        }
        return print_json(&result);
    }
    if let Some(rate) = rate {
        print(format_args!("rate        {rate:.0} Interests/s asked for, {sent_rate:.0} sent"))?;
    }
    print(format_args!(
        "throughput  {:.2} Gbps, {:.0} Data/s over {:.1} s",
        run.gbps(),
        run.packets_per_second(),
        run.seconds
    ))?;
    print(format_args!("latency     p50 {p50:.0} us, p99 {p99:.0} us, p99.9 {p999:.0} us"))?;
    let failures = format!("{} timeouts, {} Nacks, {} wrong", tally.timeouts, tally.nacks, tally.wrong);
    print(format_args!("requests    {} Interests: {} Data, {failures}", tally.interests, tally.data))?;
    if tally.unsent > 0 {
        print(format_args!(
            "unsent      {} requests, which waited for another of the same name",
            tally.unsent
        ))?;
    }
    Ok(())
}
