//! The output of three topology generators: BRITE, Inet and aSHIIP. Each states its size, which is checked.

use anyhow::{Context, Result, bail, ensure};

use super::is_integer;
use crate::network::{Link, Position};
use crate::topology::draft::{Draft, Way};
use crate::topology::text::{amount, each_line, number, quoted, whole, words};
use crate::topology::{MAX_LINKS, MAX_NODES, Notes};

fn plane(x: &str, y: &str) -> Result<Option<Position>> {
    Ok(Some(Position::Plane { x: number(x, "x")?, y: number(y, "y")? }))
}

/// `Nodes: ( N )` and then `Edges: ( N )` each head a table. Delays are in ms, and capacities in Mbit/s.
pub fn brite(text: &str, notes: &mut Notes) -> Result<Draft> {
    let (mut draft, mut nodes, mut links) = (Draft::default(), None, None);
    each_line(text, |line| {
        let count =
            |rest: &str, most| whole(rest.trim_matches([' ', '\t', '(', ')', ':']), "the count", most);
        if let Some(rest) = line.strip_prefix("Nodes:") {
            nodes = Some(count(rest, MAX_NODES)?);
        } else if let Some(rest) = line.strip_prefix("Edges:") {
            links = Some(count(rest, MAX_LINKS)?);
        } else if links.is_some() {
            let [_, from, to, _, delay, capacity, _, _, _, ref direction @ ..] = words(line)[..] else {
                bail!("{} is not an edge: id, from, to, length, delay, capacity, AS, AS, type", quoted(line))
            };
            let mut link = draft.link(from, to)?;
            link.capacity_mbps = Some(amount(capacity, "the capacity")?);
            if number(delay, "the delay")? == -1.0 {
                notes.count("took a delay of -1 for none", || format!("{} to {}", quoted(from), quoted(to)));
            } else {
                link.delay_ms = Some(amount(delay, "the delay")?);
            }
            draft.add_link(link, if direction == ["D"] { Way::One } else { Way::Both })?;
        } else if nodes.is_some() {
            let [id, x, y, _, _, _, ..] = words(line)[..] else {
                bail!("{} is not a node: id, x, y, in-degree, out-degree, AS, type", quoted(line))
            };
            draft.add_named(id, plane(x, y)?)?;
        }
        Ok(())
    })?;
    ensure!(nodes.is_some() && links.is_some(), "it must have a line \"Nodes:\" and a line \"Edges:\"");
    draft.check_counts(nodes, links)?;
    Ok(draft)
}

/// The counts of nodes and links, then `id x y` for each node, then `id id weight` for each link.
pub fn inet(text: &str) -> Result<Draft> {
    let (mut draft, mut counts) = (Draft::default(), None);
    each_line(text, |line| match (counts, &words(line)[..]) {
        (None, [nodes, links]) => {
            counts = Some((
                whole(nodes, "the count of nodes", MAX_NODES)?,
                whole(links, "the count of links", MAX_LINKS)?,
            ));
            Ok(())
        }
        (None, _) => bail!("{} is not the counts of nodes and links", quoted(line)),
        (Some((nodes, _)), [id, x, y]) if (draft.nodes.len() as u64) < nodes => {
            draft.add_named(id, plane(x, y)?).map(drop)
        }
        (_, [a, b, weight]) => draft
            .add_link(Link { weight: Some(amount(weight, "the weight")?), ..draft.link(a, b)? }, Way::Both),
        _ => bail!("{} is not a node (id, x, y) or a link (id, id, weight)", quoted(line)),
    })?;
    let (nodes, links) = counts.unzip();
    draft.check_counts(nodes, links)?;
    Ok(draft)
}

/// The node and the list of its neighbours, from a line such as `7 (2) [1, 8]`. The 2 is its level.
pub fn ashiip_node(line: &str) -> Option<(&str, &str)> {
    let (id, rest) = line.split_once('(')?;
    let (level, list) = rest.split_once(')')?;
    let neighbours = list.trim().strip_prefix('[')?.strip_suffix(']')?;
    (is_integer(id.trim()) && is_integer(level.trim())).then_some((id.trim(), neighbours))
}

/// Lines of statistics, and then one line for each node.
pub fn ashiip(text: &str) -> Result<Draft> {
    let (mut draft, mut size) = (Draft::default(), None);
    each_line(text, |line| {
        if line.starts_with(|c: char| c.is_ascii_digit()) {
            let node = ashiip_node(line);
            let (id, _) =
                node.with_context(|| format!("{} is not a node: ID (LEVEL) [ID, ...]", quoted(line)))?;
            draft.add_named(id, None)?;
        } else if let Some((_, count)) = line.split_once(':').filter(|(title, _)| title.trim() == "Size") {
            size = Some(whole(count, "the size", MAX_NODES)?);
        }
        Ok(())
    })?;
    draft.check_counts(size, None)?;
    each_line(text, |line| {
        let Some((id, neighbours)) = ashiip_node(line) else { return Ok(()) };
        for other in neighbours.split(',').map(str::trim).filter(|other| !other.is_empty()) {
            draft.add_link(draft.link(id, other)?, Way::One)?;
        }
        Ok(())
    })?;
    Ok(draft)
}
