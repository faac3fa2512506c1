//! The router's state in Prometheus's text format. Names and labels are never changed.
//!
//! Every label's values come from the settings, so peers cannot add series. None is a face or a name.

use std::fmt::{Display, Write};

use h2c_core::counters::{Counter, Group};
use h2c_io::face::PortStatus;

use super::status::{DriveStatus, MemberStatus, Status, Totals};

/// Pairs of counters that make one metric with a `tier` label.
const TIERS: [(&str, &str, [Counter; 2]); 4] = [
    ("hits_total", "Interests answered from the cache", [Counter::DramHits, Counter::SsdHits]),
    (
        "hit_bytes_total",
        "Bytes of Data answered from the cache",
        [Counter::DramHitBytes, Counter::SsdHitBytes],
    ),
    ("evictions_total", "Segments evicted", [Counter::Evictions, Counter::SsdEvictions]),
    ("segments", "Segments in the cache", [Counter::DramSegments, Counter::SsdSegments]),
];

/// A metric with one series for each `T`: its name, its help and its value.
type Column<T> = (&'static str, &'static str, fn(&T) -> u64);

const DRIVES: [Column<DriveStatus>; 9] = [
    ("drive_up", "Whether the drive is in use", |drive| (drive.state != "out").into()),
    ("drive_recovering", "Whether the drive is being read after a start", |drive| {
        (drive.state == "recovering").into()
    }),
    ("drive_store_lost", "Whether the drive's store was gone at this start, and was made anew", |drive| {
        drive.store_was_lost.into()
    }),
    ("drive_size_bytes", "The size of the drive's store", |drive| drive.size_bytes),
    ("drive_reads_total", "Reads from the drive", |drive| drive.reads),
    ("drive_read_bytes_total", "Bytes read from the drive", |drive| drive.read_bytes),
    ("drive_writes_total", "Writes to the drive", |drive| drive.writes),
    ("drive_write_bytes_total", "Bytes written to the drive", |drive| drive.write_bytes),
    ("drive_errors_total", "Operations that the drive failed", |drive| drive.errors),
];

const PORTS: [Column<PortStatus>; 10] = [
    ("port_restarts_total", "Times that the port was reset or removed", |port| port.restarts),
    ("port_up", "Whether the DPDK port has a link", |port| port.is_up.into()),
    ("port_speed_bytes", "The link's bytes per second, or zero if unknown", |port| {
        u64::from(port.speed_mbps.unwrap_or(0)) * 125_000
    }),
    ("port_receive_packets_total", "Frames that the port received", |port| port.rx_packets),
    ("port_receive_bytes_total", "Bytes that the port received", |port| port.rx_bytes),
    ("port_receive_missed_total", "Frames lost because the router did not read them in time", |port| {
        port.rx_missed
    }),
    ("port_receive_errors_total", "Frames that arrived damaged", |port| port.rx_errors),
    ("port_transmit_packets_total", "Frames that the port sent", |port| port.tx_packets),
    ("port_transmit_bytes_total", "Bytes that the port sent", |port| port.tx_bytes),
    ("port_transmit_errors_total", "Frames that the port failed to send", |port| port.tx_errors),
];

const MEMBERS: [Column<MemberStatus>; 2] = [
    ("member_up", "Whether the cluster member answers", |member| member.is_up.into()),
    (
        "member_disagrees",
        "Whether the member has another list of members, or another segment size",
        |member| member.disagrees.into(),
    ),
];

#[derive(Default)]
struct Page {
    text: String,
    name: String,
}

impl Page {
    fn metric(&mut self, name: &str, help: &str) -> &mut Self {
        self.name = format!("h2c_{name}");
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP {0} {help}.\n# TYPE {0} {kind}", self.name);
        self
    }

    fn add(&mut self, labels: &[(&str, &str)], value: impl Display) -> &mut Self {
        let quote = |(label, text): &(&str, &str)| {
            format!("{label}=\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
        };
        let labels = labels.iter().map(quote).collect::<Vec<_>>().join(",");
        let _ = writeln!(
            self.text,
            "{}{} {value}",
            self.name,
            if labels.is_empty() { labels } else { format!("{{{labels}}}") }
        );
        self
    }

    fn columns<T>(&mut self, columns: &[Column<T>], rows: &[T], label: &str, name_of: fn(&T) -> &str) {
        for (name, help, value_of) in columns.iter().filter(|_| !rows.is_empty()) {
            self.metric(name, help);
            for row in rows {
                let _ = self.add(&[(label, name_of(row))], value_of(row));
            }
        }
    }

    /// A series for each worker.
    fn each(&mut self, workers: &[(String, &Totals)], label: Option<(&str, &str)>, counter: Counter) {
        for (worker, totals) in workers {
            self.add(
                &label.into_iter().chain([("worker", &worker[..])]).collect::<Vec<_>>(),
                totals.get(counter),
            );
        }
    }
}

pub fn render(status: &Status) -> String {
    let mut page = Page::default();
    page.metric("build_info", "The router's version").add(&[("version", &status.version)], 1);
    page.metric("uptime_seconds", "Time since the start").add(&[], status.uptime_ms as f64 / 1e3);
    page.metric("config_ok", "Zero if the latest reload was refused")
        .add(&[], u8::from(!status.is_config_refused));
    page.metric("config_needs_restart", "One if the latest reload had changes that wait for a restart")
        .add(&[], u8::from(!status.needs_restart.is_empty()));
    page.metric("faces", "Open faces").add(&[], status.faces);
    page.metric("routes", "Routes").add(&[], status.routes);
    let ssd_bytes: u64 =
        status.drives.iter().filter(|drive| drive.state != "out").map(|drive| drive.size_bytes).sum();
    page.metric("capacity_bytes", "The size of the cache")
        .add(&[("tier", "dram")], status.dram_capacity_bytes)
        .add(&[("tier", "ssd")], ssd_bytes);
    page.metric(
        "thread_busy_seconds_total",
        "Time spent working. Its rate is the thread's load, even when it polls",
    );
    for thread in &status.threads {
        let _ = page.add(&[("roles", &thread.roles.join("+"))], thread.busy_us as f64 / 1e6);
    }

    let numbered = status.workers.iter().enumerate().map(|(index, totals)| (index.to_string(), totals));
    let all: Vec<_> = numbered.chain([("none".into(), &status.others)]).collect();
    for (name, help, counters) in TIERS {
        page.metric(name, help);
        ["dram", "ssd"].into_iter().zip(counters).for_each(|(tier, counter)| {
            page.each(&all[..status.workers.len()], Some(("tier", tier)), counter)
        });
    }
    page.metric("drops_total", "What was not forwarded, sent or stored");
    let (drops, rest): (Vec<Counter>, _) =
        Counter::ALL.iter().partition(|counter| counter.group() == Group::Drops);
    for counter in drops {
        page.each(&all, Some(("reason", counter.name())), counter);
    }
    for counter in rest.into_iter().filter(|counter| TIERS.iter().all(|tier| !tier.2.contains(counter))) {
        let suffix = if counter.group() == Group::Events { "_total" } else { "" };
        page.metric(&format!("{}{suffix}", counter.name()), counter.help()).each(&all, None, counter);
    }
    page.columns(&DRIVES, &status.drives, "drive", |drive| &drive.path);
    page.columns(&PORTS, &status.ports, "port", |port| &port.name);
    page.columns(&MEMBERS, &status.members, "member", |member| &member.address);
    if !status.members.is_empty() {
        page.metric("member_share_ratio", "The share of all segments that the member owns now");
        for member in &status.members {
            let _ = page.add(&[("member", &member.address)], member.share);
        }
    }
    page.text
}
