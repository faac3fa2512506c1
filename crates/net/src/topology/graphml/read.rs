//! Reads GraphML as H2C, the Topology Zoo, networkx, igraph, Gephi and yEd write it.

use anyhow::{Context, Result, bail, ensure};
use hashbrown::{HashMap, HashSet};
use roxmltree::{Document, Node as Element, ParsingOptions};

use crate::network::{Link, Network, Node, Position};
use crate::topology::draft::{Draft, Way};
use crate::topology::text::{amount, earth, number, quoted, role, whole};
use crate::topology::{MAX_CACHE, Notes};

/// Names that other tools, or a guess, give to an attribute, each with ours. Their units are unknown.
const NEAR_NAMES: [(&str, &str); 10] = [
    ("delay", "delay_ms"),
    ("latency", "delay_ms"),
    ("latency_ms", "delay_ms"),
    ("capacity", "capacity_mbps"),
    ("bandwidth", "capacity_mbps"),
    ("bw", "capacity_mbps"),
    ("buffer", "buffer_packets"),
    ("cache_size", "cache"),
    ("caches", "cache"),
    ("roles", "role"),
];

/// The attributes that a file declares. Names are in lower case.
struct Keys<'a> {
    /// By the key's id.
    names: HashMap<&'a str, String>,
    node_defaults: HashMap<String, &'a str>,
    edge_defaults: HashMap<String, &'a str>,
}

fn children<'a>(parent: Element<'a, 'a>, tag: &'static str) -> impl Iterator<Item = Element<'a, 'a>> {
    parent.children().filter(move |child| child.tag_name().name() == tag)
}

/// igraph and pandas write a missing number as NaN.
fn content<'a>(element: Element<'a, 'a>) -> Option<&'a str> {
    let texts = element.children().filter(Element::is_text).filter_map(|child| child.text());
    texts.map(str::trim).find(|text| !text.is_empty()).filter(|text| !matches!(*text, "NaN" | "nan"))
}

impl<'a> Keys<'a> {
    fn of(root: Element<'a, 'a>, notes: &mut Notes) -> Self {
        let mut keys =
            Self { names: HashMap::new(), node_defaults: HashMap::new(), edge_defaults: HashMap::new() };
        for key in children(root, "key") {
            let Some(id) = key.attribute("id") else { continue };
            let name = key.attribute("attr.name").unwrap_or(id).trim().to_lowercase();
            if let Some(default) = children(key, "default").find_map(content) {
                let owner = key.attribute("for").unwrap_or("all");
                for (tag, defaults) in [("node", &mut keys.node_defaults), ("edge", &mut keys.edge_defaults)]
                {
                    if owner == tag || owner == "all" {
                        defaults.insert(name.clone(), default);
                    }
                }
            }
            keys.names.insert(id, name);
        }
        let has = |name: &str| keys.names.values().any(|other| other == name);
        for (theirs, ours) in NEAR_NAMES.into_iter().filter(|(theirs, ours)| has(theirs) && !has(ours)) {
            notes.say(format!("ignored the attribute {theirs:?}; the one that is read is {ours:?}"));
        }
        keys
    }

    fn values(&'a self, element: Element<'a, 'a>) -> Result<Values<'a>> {
        let mut own = Vec::new();
        for data in children(element, "data") {
            let key = data.attribute("key").context("a <data> has no key")?;
            let name = self.names.get(key).with_context(|| format!("no <key> declares {}", quoted(key)))?;
            own.extend(content(data).map(|text| (name.as_str(), text)));
        }
        let is_node = element.tag_name().name() == "node";
        Ok(Values { own, defaults: if is_node { &self.node_defaults } else { &self.edge_defaults } })
    }
}

/// The attributes of one node or edge.
struct Values<'a> {
    own: Vec<(&'a str, &'a str)>,
    defaults: &'a HashMap<String, &'a str>,
}

impl Values<'_> {
    fn text(&self, name: &str) -> Option<&str> {
        self.own
            .iter()
            .find(|own| own.0 == name)
            .map(|own| own.1)
            .or_else(|| self.defaults.get(name).copied())
    }

    fn get<T>(&self, name: &str, parse: impl Fn(&str, &str) -> Result<T>) -> Result<Option<T>> {
        self.text(name).map(|text| parse(text, name)).transpose()
    }

    fn whole(&self, name: &str, most: u64) -> Result<Option<u64>> {
        self.get(name, |text, name| whole(text, name, most))
    }
}

/// yEd keeps a node's label and position in elements of its own, inside a `<data>`.
fn drawn<'a>(node: Element<'a, 'a>, tag: &str) -> Option<Element<'a, 'a>> {
    children(node, "data").flat_map(|data| data.descendants()).find(|inner| inner.tag_name().name() == tag)
}

fn position(element: Element, values: &Values) -> Result<Option<Position>> {
    let pair = |a, b| anyhow::Ok(values.get(a, number)?.zip(values.get(b, number)?));
    if let Some((latitude, longitude)) = pair("latitude", "longitude")? {
        return earth(latitude, longitude).map(Some);
    }
    let in_drawing = |name| number(drawn(element, "Geometry")?.attribute(name)?, name).ok();
    Ok(pair("x", "y")?
        .or_else(|| in_drawing("x").zip(in_drawing("y")))
        .map(|(x, y)| Position::Plane { x, y }))
}

fn node(element: Element, name: &str, values: &Values) -> Result<Node> {
    let label = values.text("label").or(values.text("name"));
    Ok(Node {
        name: name.into(),
        label: label.or_else(|| content(drawn(element, "NodeLabel")?)).map(String::from),
        role: values.get("role", role)?.unwrap_or_default(),
        cache: values.whole("cache", MAX_CACHE)?.unwrap_or(0),
        ssd: values.whole("ssd", MAX_CACHE)?.unwrap_or(0),
        policy: values.get("policy", |text, _| text.parse())?,
        group: values.whole("group", u32::MAX.into())?.map(|group| group as u32),
        rate: values.get("rate", amount)?,
        position: position(element, values)?,
    })
}

fn add_edge(draft: &mut Draft, edge: Element, values: &Values) -> Result<()> {
    let end = |name| draft.listed(edge.attribute(name).with_context(|| format!("an <edge> has no {name}"))?);
    let zoo_mbps = values.get("linkspeedraw", amount)?.map(|bits_per_second| bits_per_second / 1e6);
    let link = Link {
        ends: [end("source")?, end("target")?],
        delay_ms: values.get("delay_ms", amount)?,
        weight: values.get("weight", amount)?,
        capacity_mbps: values.get("capacity_mbps", amount)?.or(zoo_mbps),
        buffer_packets: values.whole("buffer_packets", MAX_CACHE)?,
    };
    let by_default = edge.parent().and_then(|graph| graph.attribute("edgedefault")) == Some("directed");
    let is_directed = edge.attribute("directed").map_or(by_default, |text| matches!(text, "true" | "1"));
    draft.add_link(link, if is_directed { Way::One } else { Way::Both })
}

pub fn parse(text: &str, notes: &mut Notes) -> Result<Network> {
    let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options).context("it is not well-formed XML")?;
    let line = |element: Element| format!("line {}", document.text_pos_at(element.range().start).row);
    let root = document.root_element();
    let tag = root.tag_name().name();
    ensure!(tag == "graphml", "it is XML, but starts with {} where GraphML has \"graphml\"", quoted(tag));
    let mut graphs = children(root, "graph");
    let graph = graphs.next().context("it has no <graph>")?;
    if let Some(second) = graphs.next() {
        bail!("{}: a second <graph> starts, and a map has only one", line(second));
    }
    let all = |tag: &'static str| {
        let is_in_graph =
            |element: &Element| element.parent().is_some_and(|up| up.tag_name().name() == "graph");
        graph.descendants().filter(move |element| element.tag_name().name() == tag).filter(is_in_graph)
    };
    if let Some(edge) = all("hyperedge").next() {
        bail!("{}: a <hyperedge> cannot be a link, which has two ends", line(edge));
    }
    let keys = Keys::of(root, notes);
    let ends = all("edge").flat_map(|edge| [edge.attribute("source"), edge.attribute("target")]);
    let linked: HashSet<_> = ends.flatten().collect();
    let mut draft = Draft::default();
    for element in all("node") {
        let name =
            element.attribute("id").with_context(|| format!("{}: a <node> has no id", line(element)))?;
        if children(element, "graph").next().is_some() && !linked.contains(name) {
            notes.count("kept the nodes inside each group, but not the group", || quoted(name));
            continue;
        }
        let added = keys.values(element).and_then(|values| draft.add_node(node(element, name, &values)?));
        added.with_context(|| format!("{}, node {}", line(element), quoted(name)))?;
    }
    for edge in all("edge") {
        let end = |name| quoted(edge.attribute(name).unwrap_or_default());
        let added = keys.values(edge).and_then(|values| add_edge(&mut draft, edge, &values));
        added.with_context(|| format!("{}, edge from {} to {}", line(edge), end("source"), end("target")))?;
    }
    draft.finish(notes)
}
