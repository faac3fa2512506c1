//! `h2c status`.

use std::time::Duration;

use anyhow::Result;
use h2c_core::counters::{Counter, Group};
use h2c_io::units::Size;
use h2c_tools::report::table::Table;

use super::{Manage, columns};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manage: Manage,
}

pub fn run(args: &Args) -> Result<()> {
    let status = args.manage.client()?.status()?;
    let mut summary = Table::new(&[]);
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_ms / 1000));
    summary.row(&[&"h2c", &format_args!("version {}, process {}, up {uptime}", status.version, status.pid)]);
    summary.row(&[
        &"tables",
        &format_args!(
            "{} faces, {} routes, {} pending Interests",
            status.faces,
            status.routes,
            status.get(Counter::PitEntries)
        ),
    ]);
    let (used, capacity) = (Size(status.get(Counter::DramBytes)), Size(status.dram_capacity_bytes));
    summary.row(&[
        &"DRAM",
        &format_args!(
            "{used:#} of {capacity:#} in {} packets, on {} pages",
            status.get(Counter::DramChunks),
            status.dram_pages
        ),
    ]);
    let served = status.totals.served();
    let all: u64 = served.iter().sum();
    let [hits, dram, ssd] =
        [status.hits(), served[0], served[1]].map(|part| 100.0 * part as f64 / all as f64);
    match all {
        0 => summary.row(&[&"hits", &"no requests yet"]),
        _ => summary.row(&[
            &"hits",
            &format_args!("{hits:.1}% of {all} requests: {dram:.1}% from DRAM, {ssd:.1}% from SSD"),
        ]),
    }
    for drive in &status.drives {
        let fault = drive.fault.as_ref().map(|fault| format!(": {fault}")).unwrap_or_default();
        let size =
            if drive.size_bytes > 0 { format!("{:#} on ", Size(drive.size_bytes)) } else { String::new() };
        let lost = if drive.store_was_lost { " (its store was gone, and was made anew)" } else { "" };
        summary.row(&[&"SSD", &format_args!("{size}{}, {}{fault}{lost}", drive.path, drive.state)]);
    }
    for port in &status.ports {
        let state = match &port.fault {
            Some(fault) => format!("RECOVERING ({fault})"),
            None => if port.is_up { "link up" } else { "link DOWN" }.into(),
        };
        summary.row(&[&"port", &format_args!("{}, {state}: {port}", port.name)]);
    }
    for member in &status.members {
        let health = match (member.is_self, member.is_up, member.disagrees) {
            (true, ..) => "this router",
            (_, false, _) => "SILENT",
            (_, _, true) => "up, but its member list or segment_chunks DIFFERS",
            _ => "up",
        };
        let group = member.group.as_ref().map(|group| format!(" in {group:?}")).unwrap_or_default();
        let (address, weight, percent) = (&member.address, member.weight, member.share * 100.0);
        summary.row(&[
            &"member",
            &format_args!("{address}{group}, weight {weight}, owns {percent:.1}%, {health}"),
        ]);
    }
    if status.is_config_refused {
        summary.row(&[&"config", &"the latest reload was refused; the log says why"]);
    }
    if !status.needs_restart.is_empty() {
        let tables = status.needs_restart.join(", ");
        summary.row(&[&"config", &format_args!("changes to these wait for a restart: {tables}")]);
    }
    for thread in &status.threads {
        let place = thread.core.map_or("unpinned".into(), |core| format!("core {core}"));
        let load = thread.busy_us as f64 / 10.0 / status.uptime_ms.max(1) as f64;
        summary.row(&[
            &"thread",
            &format_args!("{} ({place}), {load:.1}% busy since start", thread.roles.join(", ")),
        ]);
    }
    let mut text = summary.within(columns()).to_string();
    for (group, title) in [(Group::Events, "COUNTER"), (Group::Drops, "DROPPED")] {
        let mut table = Table::new(&[title, "COUNT", ""]);
        let mut counted = Counter::ALL
            .iter()
            .filter(|&&counter| counter.group() == group && status.get(counter) > 0)
            .peekable();
        if counted.peek().is_some() {
            counted.for_each(|&counter| table.row(&[&counter.name(), &status.get(counter), &counter.help()]));
            text += &format!("\n\n{}", table.within(columns()));
        }
    }
    args.manage.print(&status, text)
}
