//! `h2c ping`.

use std::time::Instant;

use anyhow::{Result, ensure};
use h2c_io::units::Period;
use h2c_tools::report::number;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::transfer::client::{Client, Outcome, describe};
use h2c_tools::transfer::names::{PING, Part, join};
use h2c_tools::transfer::packets::Request;
use h2c_wire::uri::Uri;

use super::{Connect, Interrupt, print};
use crate::config::Prefix;

#[derive(clap::Args)]
pub struct Args {
    /// The name that an `h2c put` or an `ndnpingserver` serves.
    name: Prefix,
    /// Stop after this many [default: at Ctrl-C]
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The time from one to the next, unless an answer takes longer.
    #[arg(long, short, value_name = "TIME", default_value = "1s")]
    interval: Period,
    /// How long to wait for each answer.
    #[arg(long, value_name = "TIME", default_value = "4s")]
    timeout: Period,
    #[command(flatten)]
    connect: Connect,
}

pub fn run(args: &Args) -> Result<()> {
    let (connection, interrupt) = (Connection::open(&args.connect.endpoint()?)?, Interrupt::catch()?);
    let is_interrupted = || interrupt.has_come();
    // Names that nobody has asked for, so that no cache answers.
    let (mut client, first) = (Client::new(connection, &is_interrupted), fastrand::u64(..u64::MAX / 2));
    let (mut sent, mut times_ms) = (0, Vec::new());
    loop {
        let (name, began) = (
            &join(&args.name.0, &[PING, Part::Generic((first + sent).to_string().as_bytes())]),
            Instant::now(),
        );
        let outcome =
            client.ask(&Request { name, must_be_fresh: true, ..Request::default() }, args.timeout.0, false);
        let ms = began.elapsed().as_secs_f64() * 1e3;
        let result = match outcome {
            Err(_) if interrupt.has_come() => break,
            Err(error) => return Err(error),
            Ok(Outcome::Answer(_)) => {
                times_ms.push(ms);
                format!("{} ms", number(ms))
            }
            Ok(Outcome::Refusal(reason)) => format!("refused ({})", describe(reason)),
            Ok(Outcome::Silence) => format!("no answer in {:?}", args.timeout.0),
        };
        sent += 1;
        print(format_args!("{} #{sent}: {result}", Uri(&args.name.0)))?;
        if Some(sent) == args.count || !interrupt.sleep(args.interval.0.saturating_sub(began.elapsed())) {
            break;
        }
    }
    print(format_args!("{sent} sent, {} answered", times_ms.len()))?;
    ensure!(
        !times_ms.is_empty(),
        "nothing answered; is an `h2c put` or an `ndnpingserver` serving exactly that name?"
    );
    times_ms.sort_by(f64::total_cmp);
    let mean = times_ms.iter().sum::<f64>() / times_ms.len() as f64;
    let [least, mean, most] = [times_ms[0], mean, times_ms[times_ms.len() - 1]].map(number);
    print(format_args!("round trip: least {least} ms, mean {mean} ms, most {most} ms"))
}
