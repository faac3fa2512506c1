//! Mini-NDN's `.conf`: `[nodes]` with lines such as `a: _ cache=100`, and `[links]` with `a:b delay=10ms bw=100`.
//!
//! As in Mini-NDN, the case of a name does not matter, and the sections may come in any order.

use anyhow::{Context, Result, bail, ensure};
use hashbrown::HashMap;

use crate::network::{Link, Node};
use crate::topology::draft::{Draft, Way};
use crate::topology::text::{amount, each_line, has_unit, milliseconds, quoted, role, whole};
use crate::topology::{MAX_CACHE, Notes};

fn section(line: &str) -> Option<String> {
    Some(line.strip_prefix('[')?.strip_suffix(']')?.trim().to_lowercase())
}

pub fn is_section(line: &str) -> bool {
    section(line).is_some_and(|name| matches!(&*name, "nodes" | "links" | "switches" | "stations"))
}

/// Gives `read` each entry with the name of its section.
fn each_entry(text: &str, mut read: impl FnMut(&str, &str) -> Result<()>) -> Result<()> {
    let mut current = None;
    each_line(text, |line| {
        if let Some(name) = section(line) {
            ensure!(name != "stations", "[stations] is for Wi-Fi, which has no fixed links");
            current = Some(name);
        } else if !line.starts_with(';') {
            let before = || format!("{} comes before the first section, such as [nodes]", quoted(line));
            read(current.as_deref().with_context(before)?, line)?;
        }
        Ok(())
    })
}

/// A lone `_` stands for no settings.
fn settings(text: &str) -> impl Iterator<Item = Result<(&str, &str)>> {
    text.split_whitespace().filter(|&word| word != "_").map(|word| {
        word.split_once('=').with_context(|| format!("{} is not a setting: KEY=VALUE", quoted(word)))
    })
}

fn node(line: &str, notes: &mut Notes) -> Result<Node> {
    let (name, rest) = line.split_once([':', ' ', '\t']).unwrap_or((line, ""));
    let mut node = Node { name: name.into(), ..Node::default() };
    for setting in settings(rest.trim_start_matches([':', ' ', '\t'])) {
        match setting? {
            ("role", value) => node.role = role(value, "role")?,
            ("cache", value) => node.cache = whole(value, "cache", MAX_CACHE)?,
            ("ssd", value) => node.ssd = whole(value, "ssd", MAX_CACHE)?,
            ("policy", value) => node.policy = Some(value.parse()?),
            ("group", value) => node.group = Some(whole(value, "group", u32::MAX.into())? as u32),
            ("rate", value) => node.rate = Some(amount(value, "rate")?),
            (key, _) => {
                notes.count("ignored settings of nodes", || format!("{} at {}", quoted(key), quoted(name)))
            }
        }
    }
    Ok(node)
}

fn set(link: &mut Link, text: &str, pair: &str, notes: &mut Notes) -> Result<()> {
    for setting in settings(text) {
        match setting? {
            ("delay", value) => {
                link.delay_ms = Some(milliseconds(value, "delay")?);
                // Mininet hands a bare number to tc, which takes it for microseconds.
                ensure!(
                    has_unit(value) || value == "0",
                    "delay is {}, and needs a unit such as ms",
                    quoted(value)
                );
            }
            ("bw", value) => link.capacity_mbps = Some(amount(value, "bw")?),
            ("max_queue_size", value) => {
                link.buffer_packets = Some(whole(value, "max_queue_size", MAX_CACHE)?)
            }
            (key, _) => {
                notes.count("ignored settings of links", || format!("{} at {}", quoted(key), quoted(pair)))
            }
        }
    }
    Ok(())
}

pub fn parse(text: &str, notes: &mut Notes) -> Result<Draft> {
    let (mut draft, mut ids) = (Draft::default(), HashMap::new());
    each_entry(text, |section, line| {
        match section {
            "nodes" | "switches" => {
                let node = node(line, notes)?;
                let name = node.name.clone();
                let is_new = ids.insert(name.to_lowercase(), draft.add_node(node)?).is_none();
                ensure!(is_new, "there is already a node {}, since case does not matter", quoted(&name));
                if section == "switches" {
                    notes.count("took switches for routers", || quoted(&name));
                }
            }
            "links" => {}
            _ => notes.count("ignored lines in other sections", || format!("one in {}", quoted(section))),
        }
        Ok(())
    })?;
    each_entry(text, |section, line| {
        if section != "links" {
            return Ok(());
        }
        let (pair, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let Some((a, b)) = pair.split_once(':') else {
            bail!("{} is not a link: a:b delay=10ms", quoted(line))
        };
        let end = |name: &str| ids.get(&name.to_lowercase()).copied().map_or_else(|| draft.listed(name), Ok);
        let mut link = Link::between(end(a)?, end(b)?);
        set(&mut link, rest, pair, notes)?;
        draft.add_link(link, Way::Both)
    })?;
    Ok(draft)
}
