//! Abilene's map, and ndnSIM's annotated topologies, which grew out of it. A line `router` heads a table of nodes,
//! and a line `link` a table of links.

use anyhow::{Result, bail, ensure};
use hashbrown::HashSet;

use crate::network::{Link, Node, Position};
use crate::topology::draft::{Draft, Way};
use crate::topology::text::{
    amount, each_line, earth, has_unit, lines, megabits, milliseconds, number, quoted, whole, words,
};
use crate::topology::{MAX_CACHE, Notes};

/// ndnSIM gives a capacity its unit, and Abilene does not.
pub fn has_units(text: &str) -> bool {
    let first_link = lines(text).skip_while(|line| line.1 != "link").nth(1);
    first_link.is_some_and(|line| words(line.1).get(2).is_some_and(|capacity| has_unit(capacity)))
}

fn read_tables(
    text: &str,
    node: impl Fn(&str) -> Result<Node>,
    mut add_link: impl FnMut(&mut Draft, &str) -> Result<()>,
) -> Result<Draft> {
    let (mut draft, mut table) = (Draft::default(), "");
    each_line(text, |line| {
        match (line, table) {
            ("router" | "link", _) => table = line,
            (_, "router") => _ = draft.add_node(node(line)?)?,
            (_, "link") => add_link(&mut draft, line)?,
            _ => {}
        }
        Ok(())
    })?;
    ensure!(table == "link", "it must have a line \"router\", and later a line \"link\"");
    Ok(draft)
}

/// Each direction of a link has a line. Capacities are in kbit/s.
pub fn abilene(text: &str) -> Result<Draft> {
    let node = |line: &str| {
        let [name, ref city @ .., latitude, longitude] = words(line)[..] else {
            bail!("{} is not a router: name, city, latitude, longitude", quoted(line))
        };
        let position = earth(number(latitude, "the latitude")?, number(longitude, "the longitude")?)?;
        let label = Some(city.join(" ")).filter(|city| !city.is_empty());
        Ok(Node { name: name.into(), label, position: Some(position), ..Node::default() })
    };
    read_tables(text, node, |draft, line| {
        let [from, to, capacity, weight] = words(line)[..] else {
            bail!("{} is not a link: from, to, capacity in kbit/s, weight", quoted(line))
        };
        let capacity_mbps = Some(amount(capacity, "the capacity")? / 1e3);
        let weight = Some(amount(weight, "the weight")?);
        draft.add_link(Link { capacity_mbps, weight, ..draft.link(from, to)? }, Way::One)
    })
}

/// A node is `name [city [y x]]`, and a link `from to capacity metric [delay [queue [loss]]]`.
pub fn ndnsim(text: &str, notes: &mut Notes) -> Result<Draft> {
    let node = |line: &str| {
        let words = words(line);
        let position = match words[..] {
            [_, _, y, x, ..] => Some(Position::Plane { x: number(x, "x")?, y: number(y, "y")? }),
            _ => None,
        };
        let label = words.get(1).filter(|&&city| city != "NA").map(|&city| city.into());
        Ok(Node { name: words[0].into(), label, position, ..Node::default() })
    };
    let mut seen = HashSet::new();
    read_tables(text, node, |draft, line| {
        let [from, to, capacity, metric, ref rest @ ..] = words(line)[..] else {
            bail!("{} is not a link: from, to, capacity, metric, delay, queue", quoted(line))
        };
        let place = || format!("{} to {}", quoted(from), quoted(to));
        let mut link = draft.link(from, to)?;
        if seen.contains(&[link.ends[1], link.ends[0]]) {
            notes.count("dropped the second direction of a link, as ndnSIM does", place);
            return Ok(());
        }
        seen.insert(link.ends);
        for value in rest.first().into_iter().chain([&capacity]) {
            ensure!(has_unit(value), "{} needs a unit, as in 10Mbps or 2ms", quoted(value));
        }
        link.capacity_mbps = Some(megabits(capacity, "the capacity")?);
        link.weight = Some(amount(metric, "the metric")?);
        link.delay_ms = rest.first().map(|delay| milliseconds(delay, "the delay")).transpose()?;
        let packets = rest.get(1).filter(|queue| !queue.starts_with("ns3::"));
        link.buffer_packets = packets.map(|queue| whole(queue, "the queue", MAX_CACHE)).transpose()?;
        if rest.iter().any(|word| word.starts_with("ns3::")) {
            notes.count("ignored ns-3's models of queues and loss", place);
        }
        draft.add_link(link, Way::Both)
    })
}
