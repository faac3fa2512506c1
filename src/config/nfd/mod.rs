//! Turns NFD's `nfd.conf` into our own settings, with NFD's meaning and NFD's defaults.

mod faces;
mod info;
mod security;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::{Context, Result, bail};
use h2c_core::strategy::Strategies;
use h2c_io::units::Size;
use h2c_mem::pool::Pool;
use h2c_wire::MAX_PACKET_BYTES;
use toml::{Table, Value};

use self::info::Node;
use super::Prefix;

const SECTIONS: [&str; 7] = ["general", "log", "forwarder", "tables", "face_system", "authorizations", "rib"];

pub struct Imported {
    pub toml: String,
    /// One for each setting that has no equivalent.
    pub warnings: Vec<String>,
}

/// No TOML file starts with a semicolon, or with one of NFD's sections as a bare word.
pub fn is_nfd_format(path: &Path, text: &str) -> bool {
    let Some(first) = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'))
    else {
        return false;
    };
    let word = first.split([' ', '\t', '{', ';']).next().unwrap_or_default();
    let is_bare = !first.split(';').next().unwrap_or_default().contains(['=', '[']);
    let is_named_so = path.extension().is_some_and(|extension| extension == "conf");
    path.extension().is_none_or(|extension| extension != "toml")
        && (first.starts_with(';') || (is_bare && (SECTIONS.contains(&word) || is_named_so)))
}

/// `directory` is the file's, and absolute.
pub fn import(text: &str, directory: &Path) -> Result<Imported> {
    let root = info::parse(text)?;
    let mut out = Output { table: Table::new(), warnings: Vec::new(), directory };
    out.warn_of_others(&root, &SECTIONS);
    let section = |key: &str| {
        let children = root
            .children
            .iter()
            .filter(|section| section.key == key)
            .flat_map(|section| section.children.clone());
        Node { key: key.into(), children: children.collect(), ..Node::default() }
    };
    // Many NFDs share one machine in an emulation, and each takes cores and memory only as it needs them.
    out.set("threads.pin", false);
    out.set("threads.poll", "sleep");
    out.set("cache.reserve", false);
    out.set("forwarding.accept_data_from", "any");
    for setting in &section("general").children {
        out.warn(setting, "H2C does not change its user or group; start it as the one that you want");
    }
    out.log(&section("log"))?;
    out.forwarder(&section("forwarder"))?;
    let mut tables = section("tables");
    for repeat in tables.remove_repeats() {
        out.warn(&repeat, "it is repeated, and NFD too reads only the first");
    }
    out.tables(&tables)?;
    out.face_system(&section("face_system"))?;
    out.authorizations(&section("authorizations"))?;
    out.rib(&section("rib"))?;
    Ok(Imported { toml: out.table.to_string(), warnings: out.warnings })
}

struct Output<'a> {
    table: Table,
    warnings: Vec<String>,
    directory: &'a Path,
}

fn table<const N: usize>(entries: [(&str, Value); N]) -> Table {
    entries.into_iter().map(|(key, value)| (key.into(), value)).collect()
}

impl Output<'_> {
    /// `path` has dots between its tables.
    fn set(&mut self, path: &str, value: impl Into<Value>) {
        let (mut keys, mut table) = (path.split('.').peekable(), &mut self.table);
        while let Some(key) = keys.next() {
            if keys.peek().is_none() {
                table.insert(key.into(), value.into());
                return;
            }
            table = table.entry(key).or_insert(Table::new().into()).as_table_mut().expect("it is a table");
        }
    }

    fn warn(&mut self, setting: &Node, why: &str) {
        self.warnings.push(format!("{}: {why}", setting.place()));
    }

    fn warn_of_others(&mut self, section: &Node, known: &[&str]) {
        for setting in section.children.iter().filter(|setting| !known.contains(&&*setting.key)) {
            self.warn(
                setting,
                &format!("H2C has no such setting, and ignores it. It knows {}", known.join(", ")),
            );
        }
    }

    fn log(&mut self, section: &Node) -> Result<()> {
        for setting in &section.children {
            let level = match &*setting.value {
                _ if setting.key != "default_level" => {
                    self.warn(setting, "H2C has one log level, and ignores those of modules");
                    continue;
                }
                "NONE" | "FATAL" | "ERROR" => "error",
                "WARN" => "warn",
                "INFO" => "info",
                "DEBUG" | "TRACE" | "ALL" => "debug",
                other => bail!("{}: {other:?} is not a level such as WARN or INFO", setting.place()),
            };
            self.set("log.level", level);
        }
        Ok(())
    }

    fn forwarder(&mut self, section: &Node) -> Result<()> {
        self.warn_of_others(section, &["default_hop_limit"]);
        if let Some(setting) = section.get("default_hop_limit")
            && setting.parsed::<u8>()? != 0
        {
            self.warn(setting, "H2C adds no hop limit to an Interest that has none");
        }
        Ok(())
    }

    fn tables(&mut self, section: &Node) -> Result<()> {
        let known =
            ["cs_max_packets", "cs_policy", "cs_unsolicited_policy", "strategy_choice", "network_region"];
        self.warn_of_others(section, &known);
        let packets: u32 = section.number("cs_max_packets", 65536)?;
        let bytes = u64::from(packets) * Pool::footprint_of(MAX_PACKET_BYTES) as u64;
        self.set("cache.max_packets", packets);
        self.set("cache.dram", Size(bytes.next_multiple_of(1 << 20).max(1 << 20)).to_string());
        if let Some(policy) = section.get("cs_policy").filter(|policy| policy.value != "lru") {
            self.warn(policy, "H2C's cache in DRAM is always LRU");
        }
        if let Some(policy) = section.get("cs_unsolicited_policy") {
            check::<h2c_core::forward::UnsolicitedData>(policy, policy.value.clone().into())?;
            self.set("forwarding.unsolicited_data", &*policy.value);
        }
        if let Some(regions) = section.get("network_region").filter(|regions| !regions.children.is_empty()) {
            let names = regions
                .children
                .iter()
                .map(|region| name_in(region, &region.key).map(|_| region.key.clone()));
            self.set("forwarding.regions", names.collect::<Result<Vec<_>>>()?);
        }
        self.strategies(section.get("strategy_choice").map_or(&[], |choices| &choices.children))
    }

    fn strategies(&mut self, entries: &[Node]) -> Result<()> {
        let mut choices = std::collections::BTreeMap::from([(Vec::new(), "best-route".to_owned())]);
        for entry in entries {
            let chosen = crate::known::strategies().choose_by_name(&name_in(entry, &entry.value)?);
            let chosen = chosen.with_context(|| format!("{}: in {:?}", entry.place(), entry.value))?;
            choices.insert(name_in(entry, &entry.key)?, Strategies::text_of(chosen.name()));
        }
        // Ours are there unless they are replaced, and NFD's only if the file has them.
        for (prefix, _) in crate::mgmt::STOCK_STRATEGIES {
            let inherited = choices
                .iter()
                .rfind(|(shorter, _)| prefix.starts_with(shorter))
                .map(|(_, name)| name.clone());
            choices.extend(inherited.map(|name| (prefix.to_vec(), name)));
        }
        choices.retain(|prefix, name| !crate::mgmt::STOCK_STRATEGIES.contains(&(prefix, name)));
        let entry = |(prefix, name): (Vec<u8>, String)| {
            table([("prefix", h2c_wire::uri::Uri(&prefix).to_string().into()), ("name", name.into())])
        };
        if !choices.is_empty() {
            self.set("strategy", choices.into_iter().map(entry).collect::<Vec<_>>());
        }
        Ok(())
    }
}

fn name_in(setting: &Node, text: &str) -> Result<Vec<u8>> {
    text.parse().map(|Prefix(name)| name).with_context(|| setting.place())
}

/// Reads a value as our settings will, so that a fault is reported with its line in NFD's file.
fn check<T: serde::de::DeserializeOwned>(setting: &Node, value: Value) -> Result<Value> {
    value
        .clone()
        .try_into::<T>()
        .map(|_| value)
        .map_err(|error| anyhow::anyhow!("{}: {}", setting.place(), error.message()))
}
