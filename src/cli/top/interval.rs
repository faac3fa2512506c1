//! The rates between two readings of a router, as tables.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use h2c_core::counters::{Counter, Group};
use h2c_core::faces::FaceId;
use h2c_io::units::Size;
use h2c_tools::report::number;
use h2c_tools::report::table::Table;

use crate::cli::face;
use crate::mgmt::client::Client;
use crate::mgmt::records::Face;
use crate::mgmt::status::{Status, Totals};

/// How many faces are printed into a pipe.
const PRINTED_FACES: usize = 10;
pub const FACE_TITLES: [&str; 7] =
    ["FACE", "ADDRESS", "INT IN/S", "DATA OUT/S", "NACKS/S", "IN MBPS", "OUT MBPS"];

pub struct Reading {
    pub status: Status,
    faces: Vec<Face>,
}

impl Reading {
    pub fn take(client: &mut Client) -> Result<Self> {
        Ok(Self { status: client.status()?, faces: face::list(client)? })
    }
}

/// A column of [`FACE_TITLES`]. Rates go from high to low and the rest upwards, unless it is reversed.
#[derive(Clone, Copy)]
pub struct Order {
    pub column: usize,
    pub is_reversed: bool,
}

impl Order {
    pub const BUSIEST_FIRST: Self = Self { column: FACE_TITLES.len() - 1, is_reversed: false };
}

pub struct Interval<'a> {
    before: &'a Status,
    after: &'a Status,
    faces: [&'a [Face]; 2],
}

pub fn percent(share: f64) -> String {
    if share.is_finite() { format!("{:.1}%", 100.0 * share) } else { "-".into() }
}

impl<'a> Interval<'a> {
    pub fn new(before: &'a Reading, after: &'a Reading) -> Self {
        Self { before: &before.status, after: &after.status, faces: [&before.faces, &after.faces] }
    }

    pub fn rate_of(&self, counter: Counter) -> f64 {
        self.rate(self.before.get(counter), self.after.get(counter))
    }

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

    pub fn title(&self) -> String {
        let Status { version, faces, routes, .. } = self.after;
        let uptime = humantime::format_duration(Duration::from_secs(self.after.uptime_ms / 1000));
        let (used, capacity) =
            (Size(self.after.get(Counter::DramBytes)), Size(self.after.dram_capacity_bytes));
        format!(
            "h2c {}, up {uptime}: {faces} faces, {routes} routes, {used:#} of {capacity:#} in DRAM",
            version.escape_debug()
        )
    }

    /// Everything, as plain text.
    pub fn text(&self) -> String {
        let faces = self.faces(Order::BUSIEST_FIRST, PRINTED_FACES);
        let tables = [self.workers(), faces, self.threads(), self.drives(), self.ports(), self.drops()];
        let tables = tables.iter().filter(|table| table.has_rows());
        tables.fold(self.title(), |text, table| format!("{text}\n\n{}", table.within(80)))
    }

    pub fn faces(&self, order: Order, most: usize) -> Table {
        let counts = |Face { received, sent, .. }: &Face| {
            [received.interests, sent.data, sent.nacks, received.bytes, sent.bytes]
        };
        let earlier: HashMap<_, _> = self.faces[0].iter().map(|face| (face.id, counts(face))).collect();
        let rates = |face: &Face| -> [f64; 5] {
            let before = earlier.get(&face.id).copied().unwrap_or_default();
            std::array::from_fn(|at| self.rate(before[at], counts(face)[at]))
        };
        let faces = self.faces[1].iter().filter(|face| face.id >= FaceId::FIRST.0.into());
        let mut rows: Vec<_> = faces.map(|face| (face, rates(face))).collect();
        rows.sort_by(|(a, a_rates), (b, b_rates)| match order.column {
            0 => a.id.cmp(&b.id),
            1 => a.remote.cmp(&b.remote),
            column => b_rates[column - 2].total_cmp(&a_rates[column - 2]),
        });
        if order.is_reversed {
            rows.reverse();
        }
        let mut table = Table::new(&FACE_TITLES);
        for (face, [interests, data, nacks, bytes_in, bytes_out]) in rows.into_iter().take(most) {
            let [mbps_in, mbps_out] = [bytes_in, bytes_out].map(|rate| format!("{:.1}", rate * 8e-6));
            table.row(&[
                &face.id,
                &face.remote,
                &interests.round(),
                &data.round(),
                &nacks.round(),
                &mbps_in,
                &mbps_out,
            ]);
        }
        table
    }

    pub fn workers(&self) -> Table {
        let mut table =
            Table::new(&["WORKER", "REQUESTS/S", "DRAM", "SSD", "MISS", "DRAM GBPS", "SSD GBPS", "PENDING"]);
        let mut row = |name: String, before: &Totals, after: &Totals| {
            let rate = |counter| self.rate(before.get(counter), after.get(counter));
            let served = [Counter::DramHits, Counter::SsdHits, Counter::Misses].map(rate);
            let [dram, ssd, miss] = served.map(|part| percent(part / served.iter().sum::<f64>()));
            let [dram_gbps, ssd_gbps] =
                [Counter::DramHitBytes, Counter::SsdHitBytes].map(|counter| number(rate(counter) * 8e-9));
            table.row(&[
                &name,
                &served.iter().sum::<f64>().round(),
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

    pub fn threads(&self) -> Table {
        let mut table = Table::new(&["THREAD", "CORE", "LOAD", ""]);
        for (before, after) in self.before.threads.iter().zip(&self.after.threads) {
            let load = (self.rate(before.busy_us, after.busy_us) / 1e6).min(1.0);
            let core = after.core.map_or("-".into(), |core| core.to_string());
            table.row(&[
                &after.roles.join(", "),
                &core,
                &percent(load),
                &"#".repeat((load * 20.0).round() as usize),
            ]);
        }
        table
    }

    pub fn drives(&self) -> Table {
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

    pub fn ports(&self) -> Table {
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

    pub fn drops(&self) -> Table {
        let mut table = Table::new(&["DROPPED", "A SECOND", "IN ALL", "MEANING"]);
        for &counter in Counter::ALL
            .iter()
            .filter(|&&counter| counter.group() == Group::Drops && self.after.get(counter) > 0)
        {
            table.row(&[
                &counter.name(),
                &self.whole_rate(self.before.get(counter), self.after.get(counter)),
                &self.after.get(counter),
                &counter.help(),
            ]);
        }
        table
    }
}
