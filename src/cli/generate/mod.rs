//! `h2c gen`.

mod consumer;
mod producer;

use std::io::{BufWriter, Write};

use anyhow::{Result, anyhow, ensure};
use h2c_io::units::Size;
use h2c_tools::traffic::catalogue::{Catalogue, Packets};
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_wire::ccnx::DEFAULT_CHUNK_TYPE;

use super::{Connect, workload};
use crate::config::Prefix;
use crate::runtime::plan::{allowed_cores, pin};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Request generated content, and report throughput and latency.
    Consumer(Box<consumer::Args>),
    /// Answer requests for generated content.
    Producer(producer::Args),
    /// Print the objects that a workload asks for, one on each line.
    Requests(Box<RequestsArgs>),
}

#[derive(clap::Args)]
pub struct RequestsArgs {
    #[command(flatten)]
    workload: workload::Args,
    /// Stop after this many [default: 100, unless the workload has an end]
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    connect: Connect,
    /// The name prefix of the content. One such as ccnx:/h2c/gen makes the traffic CCNx.
    #[arg(long, default_value = "/h2c/gen")]
    prefix: Prefix,
    /// For CCNx, the type of the name segment that holds the chunk number.
    #[arg(long, value_name = "TYPE", default_value_t = DEFAULT_CHUNK_TYPE, value_parser = clap::value_parser!(u16).range(2..))]
    chunk_type: u16,
    /// The content in each Data packet.
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    chunk_size: Size,
    /// short, or real for what applications send: long names, PIT tokens and signatures. Give both ends the same.
    #[arg(long, value_name = "KIND", default_value = "short")]
    packets: Packets,
    /// Each thread has a connection of its own.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=256))]
    threads: u32,
    /// The cores to pin the threads to, in turn.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Print the result as JSON.
    #[arg(long)]
    json: bool,
}

impl Common {
    fn catalogue(&self) -> Result<Catalogue> {
        let mut catalogue = Catalogue::new(&self.prefix.0, self.chunk_size.0, self.packets)?;
        catalogue.ccnx_chunk_type = catalogue.ccnx_chunk_type.and(Some(self.chunk_type));
        Ok(catalogue)
    }

    fn endpoint(&self) -> Result<Endpoint> {
        let allowed = allowed_cores();
        ensure!(self.cores.iter().all(|core| allowed.contains(core)), "--cores may name only {allowed:?}");
        self.connect.endpoint()
    }

    /// Runs `work` on a thread for each of `workers`, and calls `watch` on this one ten times a second meanwhile.
    fn spread<W: Send, R: Send>(
        &self,
        workers: &mut [W],
        work: impl Fn(usize, &mut W) -> Result<R> + Sync,
        mut watch: impl FnMut(),
    ) -> Result<Vec<R>> {
        let (work, (running, ended)) = (&work, std::sync::mpsc::channel::<()>());
        std::thread::scope(|scope| {
            let spawn = |(index, worker)| {
                let (core, running) = (self.cores.iter().cycle().nth(index), running.clone());
                scope.spawn(move || {
                    let _running = running;
                    core.map(|&core| pin(&[core])).transpose()?;
                    work(index, worker)
                })
            };
            let threads: Vec<_> = workers.iter_mut().enumerate().map(spawn).collect();
            drop(running);
            while ended.recv_timeout(std::time::Duration::from_millis(100))
                == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
            {
                watch();
            }
            threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a thread died"))?).collect()
        })
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Consumer(args) => consumer::run(&args),
        Command::Producer(args) => producer::run(&args),
        Command::Requests(args) => {
            let RequestsArgs { mut workload, count } = *args;
            let (fault, mut out) = (workload::Fault::default(), BufWriter::new(std::io::stdout().lock()));
            let count = count.unwrap_or(if workload.has_end() { usize::MAX } else { 100 });
            workload.traces.reading.options.limit = count.max(1) as u64;
            workload.objects(0, 1, &fault)?.take(count).try_for_each(|object| writeln!(out, "{object}"))?;
            out.flush()?;
            workload.traces.report();
            fault.check()
        }
    }
}
