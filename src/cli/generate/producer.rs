//! `h2c gen producer`.

use std::time::Instant;

use anyhow::{Result, ensure};
use h2c_core::counters::Cell;
use h2c_io::units::Period;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_tools::traffic::producer::Producer;
use h2c_wire::mgmt::Parameters;
use h2c_wire::uri;
use h2c_wire::uri::Uri;
use serde_json::json;

use super::Common;
use crate::cli::progress::Live;
use crate::cli::{Interrupt, print, print_json};
use crate::config::Address;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    /// Wait for Interests on this UDP address, which the forwarder has a route to. Each further thread takes the next port.
    #[arg(long, value_name = "ADDR", conflicts_with = "connect")]
    listen: Option<Address>,
    /// Stop after this long [default: when interrupted]
    #[arg(long, value_name = "TIME")]
    duration: Option<Period>,
}

/// The connections, ready for Interests, and where they are.
fn open(args: &Args) -> Result<(Vec<Connection>, String)> {
    let (common, threads, endpoint) = (&args.common, args.common.threads as usize, args.common.endpoint()?);
    if let Some(Address(address)) = args.listen {
        return Connection::listen(address, threads)
            .map(|(connections, first)| (connections, Endpoint::Udp(first).to_string()));
    }
    ensure!(
        !matches!(endpoint, Endpoint::Udp(_)),
        "a forwarder takes no registration over UDP; use --listen, and give it a route there"
    );
    let mut connections = Connection::open_many(&endpoint, threads)?;
    if !matches!(endpoint, Endpoint::Dpdk(..)) {
        connections.iter_mut().try_for_each(|connection| connection.register(&common.prefix.0))?;
        if threads > 1 {
            let random = Parameters::named(&common.prefix.0)
                .with_strategy(&uri::parse("/localhost/nfd/strategy/random")?);
            connections[0].command("strategy-choice/set", &random)?;
        }
    }
    Ok((connections, endpoint.to_string()))
}

pub fn run(args: &Args) -> Result<()> {
    let (catalogue, interrupt) = (args.common.catalogue()?, Interrupt::catch()?);
    let (connections, place) = open(args)?;
    eprintln!("serving {} on {}", Uri(catalogue.prefix()), place.escape_debug());
    let mut producers: Vec<_> =
        connections.into_iter().map(|connection| Producer::new(connection, catalogue.clone())).collect();
    let (began, limit) = (Instant::now(), args.duration.map(|period| period.0));
    let (bar, so_far): (_, Vec<Cell>) =
        (Live::new(limit), producers.iter().map(|_| Cell::default()).collect());
    let work = |thread: usize, producer: &mut Producer| {
        h2c_tools::traffic::serve(producer, |answered| {
            so_far[thread].set(answered);
            !interrupt.has_come() && limit.is_none_or(|limit| began.elapsed() < limit)
        })
    };
    let message = || format!("{} answered", so_far.iter().map(Cell::get).sum::<u64>());
    args.common.spread(&mut producers, work, || bar.update(began.elapsed().as_secs_f64(), message))?;
    drop(bar);
    let answered: Vec<u64> = producers.iter().map(|producer| producer.answered).collect();
    let total: u64 = answered.iter().sum();
    if args.common.json {
        print_json(&json!({ "answered": total, "by_thread": answered }))
    } else {
        print(format_args!("answered {total} Interests"))
    }
}
