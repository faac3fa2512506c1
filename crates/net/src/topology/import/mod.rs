//! Tells a map's format from its content, and hands it to that format's reader.

mod annotated;
mod generators;
mod measured;
mod mini_ndn;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use super::text::{self, lines, named, quoted, words};
use super::{Notes, graphml};
use crate::network::Network;

/// How far a format's first telling line may be from the start, not counting comments.
const LINES_EXAMINED: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Graphml,
    Rocketfuel,
    RocketfuelLatencies,
    RocketfuelWeights,
    Caida,
    Brite,
    Inet,
    Ashiip,
    Abilene,
    MiniNdn,
    Ndnsim,
}

/// In the order of the enum.
pub const FORMATS: [(&str, Format); 11] = [
    ("graphml", Format::Graphml),
    ("rocketfuel", Format::Rocketfuel),
    ("rocketfuel-latencies", Format::RocketfuelLatencies),
    ("rocketfuel-weights", Format::RocketfuelWeights),
    ("caida", Format::Caida),
    ("brite", Format::Brite),
    ("inet", Format::Inet),
    ("ashiip", Format::Ashiip),
    ("abilene", Format::Abilene),
    ("mini-ndn", Format::MiniNdn),
    ("ndnsim", Format::Ndnsim),
];

impl FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        named(text, "the format", &FORMATS)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(FORMATS[*self as usize].0)
    }
}

/// The network may be in pieces.
pub fn load(path: &Path, format: Option<Format>, notes: &mut Notes) -> Result<Network> {
    let text = text::load(path).with_context(|| format!("in {path:?}"))?;
    let format =
        format.map_or_else(|| detect(&text, path, notes), Ok).with_context(|| format!("in {path:?}"))?;
    parse(&text, format, notes).with_context(|| format!("in {path:?}, read as {format}"))
}

pub fn parse(text: &str, format: Format, notes: &mut Notes) -> Result<Network> {
    let draft = match format {
        Format::Graphml => return graphml::parse(text, notes),
        Format::Rocketfuel => measured::rocketfuel_routers(text, notes),
        Format::RocketfuelLatencies => {
            measured::rocketfuel_links(text, "the latency", |link| &mut link.delay_ms)
        }
        Format::RocketfuelWeights => measured::rocketfuel_links(text, "the weight", |link| &mut link.weight),
        Format::Caida => measured::caida(text, notes),
        Format::Brite => generators::brite(text, notes),
        Format::Inet => generators::inet(text),
        Format::Ashiip => generators::ashiip(text),
        Format::Abilene => annotated::abilene(text),
        Format::Ndnsim => annotated::ndnsim(text, notes),
        Format::MiniNdn => mini_ndn::parse(text, notes),
    };
    draft?.finish(notes)
}

fn is_integer(word: &str) -> bool {
    word.parse::<i64>().is_ok()
}

fn detect(text: &str, path: &Path, notes: &mut Notes) -> Result<Format> {
    let start: Vec<_> = lines(text).take(LINES_EXAMINED).collect();
    let &(number, first) = start.first().context("it is empty, or holds only comments")?;
    let has = |is_telling: fn(&str) -> bool| start.iter().any(|line| is_telling(line.1));
    let is_gml = has(|line| line == "graph [")
        || start.get(..2).is_some_and(|two| (first, two[1].1) == ("graph", "["));
    ensure!(!is_gml, "it is GML, which is not read; the Topology Zoo has each map as GraphML too");
    Ok(match words(first)[..] {
        _ if first.starts_with('<') => Format::Graphml,
        _ if has(mini_ndn::is_section) => Format::MiniNdn,
        _ if has(|line| line.starts_with("Topology:") || line.starts_with("Nodes:")) => Format::Brite,
        _ if has(|line| line == "router") && annotated::has_units(text) => Format::Ndnsim,
        _ if has(|line| line == "router") => Format::Abilene,
        _ if has(|line| generators::ashiip_node(line).is_some()) => Format::Ashiip,
        [id, next, ..] if is_integer(id) && next.starts_with(['@', '=']) => Format::Rocketfuel,
        _ if first.split_once('|').is_some_and(|(id, _)| is_integer(id.trim())) => Format::Caida,
        [nodes, links] if is_integer(nodes) && is_integer(links) => Format::Inet,
        [_, _, value] if value.starts_with(|c: char| c.is_ascii_digit()) => latencies_or_weights(path, notes),
        _ => bail!(
            "line {number}, {}, starts no format that is known; --format can name one of {}",
            quoted(first),
            FORMATS.map(|entry| entry.0).join(", ")
        ),
    })
}

/// The two look alike inside, so only the file's name can tell.
fn latencies_or_weights(path: &Path, notes: &mut Notes) -> Format {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    if name.contains("weight") {
        return Format::RocketfuelWeights;
    }
    if !name.contains("latenc") {
        notes.say(
            "took each line's number for a delay in ms; --format rocketfuel-weights takes it for a weight",
        );
    }
    Format::RocketfuelLatencies
}
