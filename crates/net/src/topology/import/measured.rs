//! Maps measured from the Internet: RocketFuel's of single ISPs, and CAIDA's of the links between autonomous systems.

use anyhow::{Context, Result, bail, ensure};

use super::is_integer;
use crate::network::{Link, Node};
use crate::topology::Notes;
use crate::topology::draft::{Draft, Way};
use crate::topology::text::{amount, each_line, quoted, words};

/// A `.cch` file. A line is one of the ISP's routers with its neighbours, or a router outside the ISP:
///
/// ```text
/// 12 @Oslo,+Norway + bb (2) &1 -> <13> <14> {-7} =core.example.net r0
/// -7 =192.0.2.1 r1
/// ```
pub fn rocketfuel_routers(text: &str, notes: &mut Notes) -> Result<Draft> {
    let mut draft = Draft::default();
    each_line(text, |line| {
        let words = words(line);
        let is_whole = words.last().is_some_and(|last| last.strip_prefix('r').is_some_and(is_integer));
        let label = match words[..] {
            [id, place, ..] if is_whole && is_integer(id) && place.starts_with('@') => {
                Some(place[1..].replace('+', " ").trim().to_owned())
                    .filter(|place| !matches!(&**place, "" | "?"))
            }
            [id, address, _] if is_whole && is_integer(id) && address.starts_with('=') => {
                notes.count("kept the routers outside the ISP, labelled \"external\"", || quoted(id));
                Some("external".into())
            }
            _ => bail!("{} is not a router: ID @PLACE (COUNT) -> <ID>... =NAME r0", quoted(line)),
        };
        draft.add_node(Node { name: words[0].into(), label, ..Node::default() }).map(drop)
    })?;
    each_line(text, |line| {
        let words = words(line);
        for word in words.iter().skip_while(|&&word| word != "->").skip(1) {
            let inside = |open, close| word.strip_prefix(open)?.strip_suffix(close);
            match (inside('<', '>'), inside('{', '}')) {
                (Some(other), _) => draft.add_link(draft.link(words[0], other)?, Way::One)?,
                // A router outside lists no neighbours.
                (_, Some(other)) => draft.add_link(draft.link(words[0], other)?, Way::Both)?,
                _ if word.starts_with('=') => break,
                _ => bail!("{} is not a neighbour, which is written as <12> or {{-12}}", quoted(word)),
            }
        }
        Ok(())
    })?;
    Ok(draft)
}

/// `latencies.intra` or `weights.intra`. A line is one direction of a link: `Oslo,+Norway12 Bergen,+Norway14 3`.
pub fn rocketfuel_links(text: &str, what: &str, field: fn(&mut Link) -> &mut Option<f64>) -> Result<Draft> {
    let mut draft = Draft::default();
    each_line(text, |line| {
        let [from, to, value] = words(line)[..] else {
            bail!("{} is not a link: two nodes and {what}", quoted(line))
        };
        let mut link = Link::between(draft.find_or_add(from)?, draft.find_or_add(to)?);
        *field(&mut link) = Some(amount(value, what)?);
        draft.add_link(link, Way::One)
    })?;
    for node in &mut draft.nodes {
        let city = node.name.trim_end_matches(|c: char| c.is_ascii_digit()).replace('+', " ");
        node.label = Some(city.trim().to_owned()).filter(|city| !city.is_empty() && *city != node.name);
    }
    Ok(draft)
}

/// A line is `AS|AS|relationship`, and in newer files has its source after that.
pub fn caida(text: &str, notes: &mut Notes) -> Result<Draft> {
    let mut draft = Draft::default();
    each_line(text, |line| {
        let cells = if line.contains('|') { line.split('|').map(str::trim).collect() } else { words(line) };
        let [a, b, relationship, ..] = cells[..] else {
            bail!("{} is not a link: AS|AS|relationship", quoted(line))
        };
        for system in [a, b] {
            system.parse::<u32>().ok().with_context(|| format!("{} is not an AS number", quoted(system)))?;
        }
        ensure!(
            matches!(relationship, "-1" | "0" | "1" | "2"),
            "the relationship is {}, and must be -1, 0, 1 or 2",
            quoted(relationship)
        );
        let link = Link::between(draft.find_or_add(a)?, draft.find_or_add(b)?);
        draft.add_link(link, Way::Both)
    })?;
    notes.say("dropped the business relationships, so a route may take any link");
    Ok(draft)
}
