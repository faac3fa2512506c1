//! `h2c top`.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, ensure};
use h2c_core::counters::{Counter, Group};
use h2c_io::units::{Period, Size};
use h2c_tools::report::number;
use h2c_tools::report::table::Table;

use super::{Connect, Interrupt, print};
use crate::mgmt::client::Client;
use crate::mgmt::status::{Status, Totals};

#[derive(clap::Args)]
pub struct Args {
    /// The time between updates.
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: Period,
    /// Stop after this many updates [default: at Ctrl-C]
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    connect: Connect,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(args.interval.0 >= Duration::from_millis(100), "--interval must be at least 100ms");
    let (mut client, interrupt) =
        (Client::new(args.connect.endpoint()?.connect_stream()?)?, Interrupt::catch()?);
    let mut before = client.status()?;
    for _ in (0..args.count.unwrap_or(u64::MAX)).take_while(|_| interrupt.sleep(args.interval.0)) {
        let after = client.status()?;
        let screen = Interval { before: &before, after: &after }.screen();
        match std::io::stdout().is_terminal() {
            // Each line is drawn over the last, and only then is the rest erased, so that nothing flickers.
            true => print(format_args!("\x1b[H{}\x1b[J", screen.replace('\n', "\x1b[K\n")))?,
            false => print(format_args!("{screen}\n"))?,
        }
        before = after;
    }
    Ok(())
}

struct Interval<'a> {
    before: &'a Status,
    after: &'a Status,
}

fn percent(share: f64) -> String {
    if share.is_finite() { format!("{:.1}%", 100.0 * share) } else { "-".into() }
}

impl Interval<'_> {
    fn rate(&self, before: u64, after: u64) -> f64 {
        after.saturating_sub(before) as f64 * 1e3
            / self.after.uptime_ms.saturating_sub(self.before.uptime_ms).max(1) as f64
    }

    fn whole_rate(&self, before: u64, after: u64) -> f64 {
        self.rate(before, after).round()
    }

    fn gbps(&self, before: u64, after: u64) -> String {
        number(self.rate(before, after) * 8e-9)
    }

    fn screen(&self) -> String {
        let Status { version, faces, routes, .. } = self.after;
        let uptime = humantime::format_duration(Duration::from_secs(self.after.uptime_ms / 1000));
        let (used, capacity) =
            (Size(self.after.get(Counter::DramBytes)), Size(self.after.dram_capacity_bytes));
        let title = format!(
            "h2c {}, up {uptime}: {faces} faces, {routes} routes, {used:#} of {capacity:#} in DRAM",
            version.escape_debug()
        );
        let tables = [self.workers(), self.threads(), self.drives(), self.ports(), self.drops()];
        tables
            .iter()
            .filter(|table| table.has_rows())
            .fold(title, |screen, table| format!("{screen}\n\n{table}"))
    }

    fn workers(&self) -> Table {
        let mut table = Table::new(&[
            "WORKER",
            "INTERESTS/S",
            "DATA/S",
            "DRAM",
            "SSD",
            "MISS",
            "DRAM GBPS",
            "SSD GBPS",
            "PENDING",
        ]);
        let mut row = |name: String, before: &Totals, after: &Totals| {
            let rate = |counter| self.rate(before.get(counter), after.get(counter));
            let served = [Counter::DramHits, Counter::SsdHits, Counter::Misses].map(rate);
            let [dram, ssd, miss] = served.map(|part| percent(part / served.iter().sum::<f64>()));
            let [dram_gbps, ssd_gbps] =
                [Counter::DramHitBytes, Counter::SsdHitBytes].map(|counter| number(rate(counter) * 8e-9));
            let [interests, data] =
                [Counter::InterestsIn, Counter::DataOut].map(|counter| rate(counter).round());
            table.row(&[
                &name,
                &interests,
                &data,
                &dram,
                &ssd,
                &miss,
                &dram_gbps,
                &ssd_gbps,
                &after.get(Counter::PitEntries),
            ]);
        };
        row("all".into(), &self.before.totals, &self.after.totals);
        let workers = self.before.workers.iter().zip(&self.after.workers).enumerate();
        workers
            .filter(|_| self.after.workers.len() > 1)
            .for_each(|(index, (before, after))| row(index.to_string(), before, after));
        table
    }

    fn threads(&self) -> Table {
        let mut table = Table::new(&["THREAD", "CORE", "LOAD", ""]);
        for (before, after) in self.before.threads.iter().zip(&self.after.threads) {
            let load = (self.rate(before.busy_us, after.busy_us) / 1e6).min(1.0);
            let core = after.core.map_or("-".into(), |core| core.to_string());
            table.row(&[
                &after.roles.join(", "),
                &core,
                &percent(load),
                &"#".repeat((load * 30.0).round() as usize),
            ]);
        }
        table
    }

    fn drives(&self) -> Table {
        let mut table =
            Table::new(&["DRIVE", "STATE", "READS/S", "READ GBPS", "WRITES/S", "WRITE GBPS", "ERRORS"]);
        for (before, after) in self.before.drives.iter().zip(&self.after.drives) {
            let (reads, writes) =
                (self.whole_rate(before.reads, after.reads), self.whole_rate(before.writes, after.writes));
            let (read, written) = (
                self.gbps(before.read_bytes, after.read_bytes),
                self.gbps(before.write_bytes, after.write_bytes),
            );
            table.row(&[&after.path, &after.state, &reads, &read, &writes, &written, &after.errors]);
        }
        table
    }

    fn ports(&self) -> Table {
        let mut table = Table::new(&["PORT", "LINK", "IN/S", "IN GBPS", "OUT/S", "OUT GBPS", "MISSED/S"]);
        for (before, after) in self.before.ports.iter().zip(&self.after.ports) {
            table.row(&[
                &after.name,
                &if after.is_up { "up" } else { "DOWN" },
                &self.whole_rate(before.rx_packets, after.rx_packets),
                &self.gbps(before.rx_bytes, after.rx_bytes),
                &self.whole_rate(before.tx_packets, after.tx_packets),
                &self.gbps(before.tx_bytes, after.tx_bytes),
                &self.whole_rate(before.rx_missed, after.rx_missed),
            ]);
        }
        table
    }

    fn drops(&self) -> Table {
        let mut table = Table::new(&["DROPPED", "A SECOND", "IN ALL"]);
        for &counter in Counter::ALL
            .iter()
            .filter(|&&counter| counter.group() == Group::Drops && self.after.get(counter) > 0)
        {
            table.row(&[
                &counter.name(),
                &self.whole_rate(self.before.get(counter), self.after.get(counter)),
                &self.after.get(counter),
            ]);
        }
        table
    }
}
