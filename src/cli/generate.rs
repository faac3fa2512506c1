//! `h2c gen`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::{Connect, Interrupt, print, progress};
use crate::config::Prefix;
use crate::config::size::{Period, Size};
use crate::traffic::catalogue::Catalogue;
use crate::traffic::connection::Connection;
use crate::traffic::consumer::{Consumer, MAX_WINDOW, Options, Pace};
use crate::traffic::endpoint::Endpoint;
use crate::traffic::producer::Producer;
use crate::traffic::workload::{self, Downloads};
use crate::traffic::{self, Run};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Request generated content, and report throughput and latency.
    Consumer(ConsumerArgs),
    /// Answer requests for generated content.
    Producer(ProducerArgs),
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    connect: Connect,
    /// The name prefix of the content.
    #[arg(long, default_value = "/h2c/gen")]
    prefix: Prefix,
    /// The content in each Data packet.
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    chunk_size: Size,
    /// Print the result as JSON.
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Workload {
    /// Object k is asked for in proportion to 1/k^alpha.
    Zipf,
    /// Every object is as likely as any other.
    Uniform,
    /// Every object once, in order.
    Scan,
}

#[derive(clap::Args)]
pub struct ConsumerArgs {
    #[command(flatten)]
    common: Common,
    #[arg(long, default_value = "zipf")]
    workload: Workload,
    /// The number of objects in the catalogue.
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..=1 << 50))]
    objects: u64,
    /// The exponent of Zipf's law.
    #[arg(long, default_value_t = 0.99)]
    alpha: f64,
    /// The size of each object, rounded up to whole chunks.
    #[arg(long, value_name = "SIZE", default_value = "256KiB")]
    object_size: Size,
    /// How many objects are downloaded at once.
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=1 << 24))]
    interleave: u32,
    /// How many Interests are outstanding.
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = clap::value_parser!(u32).range(1..=MAX_WINDOW as i64))]
    window: u32,
    /// Send this many Interests a second, instead of keeping a window.
    #[arg(long, value_name = "N", conflicts_with = "window", value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,
    /// Stop after this long [default: 10s, unless the workload has an end or --count is given]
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
    /// The same seed gives the same requests.
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(clap::Args)]
pub struct ProducerArgs {
    #[command(flatten)]
    common: Common,
    /// Stop after this long [default: when interrupted]
    #[arg(long, value_name = "TIME")]
    duration: Option<Period>,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Consumer(args) => consume(&args),
        Command::Producer(args) => produce(&args),
    }
}

fn consume(args: &ConsumerArgs) -> Result<()> {
    let catalogue = Catalogue::new(&args.common.prefix.0, args.common.chunk_size.0)?;
    let chunks = u32::try_from(args.object_size.0.div_ceil(args.common.chunk_size.0))
        .ok()
        .filter(|&chunks| chunks > 0);
    let chunks =
        chunks.ok_or_else(|| anyhow::anyhow!("--object-size must come to between 1 and 2^32 chunks"))?;
    ensure!((0.0..=10.0).contains(&args.alpha), "--alpha must be from 0 to 10");
    ensure!((1..=60_000).contains(&args.lifetime.ms()), "--lifetime must be from 1ms to 60s");
    let objects = match args.workload {
        Workload::Zipf => workload::zipf(args.objects, args.alpha, args.seed),
        Workload::Uniform => workload::uniform(args.objects, args.seed),
        Workload::Scan => Box::new(0..args.objects),
    };
    let pace = args.rate.map_or(Pace::Window(args.window as usize), |rate| Pace::Rate(rate as f64));
    let options = Options { pace, lifetime_ms: args.lifetime.ms() as u16, verify: args.verify };
    let interrupt = Interrupt::catch()?;
    let connection = Connection::open(&args.common.connect.endpoint()?)?;
    let mut consumer = Consumer::new(
        connection,
        catalogue,
        Downloads::new(objects, chunks, args.interleave as usize),
        options,
    );
    consumer.remaining = args.count.unwrap_or(u64::MAX);
    let has_end = args.count.is_some() || matches!(args.workload, Workload::Scan);
    let limit = args.duration.map(|period| period.0).or((!has_end).then_some(Duration::from_secs(10)));
    let bar = progress::Live::new(limit);
    let run = traffic::drive(&mut consumer, None, limit, |tally, seconds| {
        bar.update(seconds, || {
            format!(
                "{:.2} Gbps, {} Data, {} failed",
                tally.data_bytes as f64 * 8e-9 / seconds,
                tally.data,
                tally.failures()
            )
        });
        !interrupt.has_come()
    })?;
    drop(bar);
    report(&run, args.common.json)?;
    ensure!(run.tally.wrong == 0, "{} Data packets were wrong", run.tally.wrong);
    ensure!(
        run.tally.data > 0 || run.tally.interests == 0,
        "no Data came back; is a producer running, and is there a route to it?"
    );
    Ok(())
}

fn report(run: &Run, as_json: bool) -> Result<()> {
    let tally = &run.tally;
    let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|quantile| tally.latency_us(quantile));
    if as_json {
        return super::print_json(&json!({
            "seconds": run.seconds, "gbps": run.gbps(), "packets_per_second": run.packets_per_second(),
            "interests": tally.interests, "data": tally.data, "data_bytes": tally.data_bytes,
            "timeouts": tally.timeouts, "nacks": tally.nacks, "wrong": tally.wrong, "late": tally.late,
            "latency_us": { "p50": p50, "p99": p99, "p999": p999 }, "generator_load": run.load,
        }));
    }
    print(format_args!(
        "throughput  {:.2} Gbps, {:.0} Data/s over {:.1} s\n\
         latency     p50 {p50:.0} us, p99 {p99:.0} us, p99.9 {p999:.0} us\n\
         requests    {} Interests: {} Data, {} timeouts, {} Nacks, {} wrong",
        run.gbps(),
        run.packets_per_second(),
        run.seconds,
        tally.interests,
        tally.data,
        tally.timeouts,
        tally.nacks,
        tally.wrong,
    ))
}

fn produce(args: &ProducerArgs) -> Result<()> {
    let catalogue = Catalogue::new(&args.common.prefix.0, args.common.chunk_size.0)?;
    let (endpoint, interrupt) = (args.common.connect.endpoint()?, Interrupt::catch()?);
    let mut connection = Connection::open(&endpoint)?;
    if !matches!(endpoint, Endpoint::Udp(_) | Endpoint::Dpdk(..)) {
        connection.register(catalogue.prefix())?;
    }
    eprintln!("serving {} on {endpoint}", crate::wire::uri::Uri(catalogue.prefix()));
    let (mut producer, began, limit) =
        (Producer::new(connection, catalogue), Instant::now(), args.duration.map(|period| period.0));
    let bar = progress::Live::new(limit);
    traffic::serve(&mut producer, |answered| {
        bar.update(began.elapsed().as_secs_f64(), || format!("{answered} answered"));
        !interrupt.has_come() && limit.is_none_or(|limit| began.elapsed() < limit)
    })?;
    drop(bar);
    match args.common.json {
        true => super::print_json(&json!({ "answered": producer.answered })),
        false => print(format_args!("answered {} Interests", producer.answered)),
    }
}
