//! Writes GraphML, declaring only the attributes that some node or link has.

use crate::network::{Link, Network, Node, Position};
use crate::topology::text::role_name;

/// Its name, its GraphML type, and its value if a node or link has one.
type Attribute<T> = (&'static str, &'static str, fn(&T) -> Option<String>);

const NODE_ATTRIBUTES: [Attribute<Node>; 11] = [
    ("label", "string", |node| node.label.as_deref().map(escape)),
    ("role", "string", |node| Some(role_name(node.role).into())),
    ("cache", "long", |node| (node.cache > 0).then(|| node.cache.to_string())),
    ("ssd", "long", |node| (node.ssd > 0).then(|| node.ssd.to_string())),
    ("policy", "string", |node| shown(node.policy)),
    ("group", "long", |node| shown(node.group)),
    ("rate", "double", |node| shown(node.rate)),
    ("Latitude", "double", |node| shown(coordinates(node)[0])),
    ("Longitude", "double", |node| shown(coordinates(node)[1])),
    ("x", "double", |node| shown(coordinates(node)[2])),
    ("y", "double", |node| shown(coordinates(node)[3])),
];

const LINK_ATTRIBUTES: [Attribute<Link>; 4] = [
    ("delay_ms", "double", |link| shown(link.delay_ms)),
    ("weight", "double", |link| shown(link.weight)),
    ("capacity_mbps", "double", |link| shown(link.capacity_mbps)),
    ("buffer_packets", "long", |link| shown(link.buffer_packets)),
];

fn shown(value: Option<impl ToString>) -> Option<String> {
    value.map(|value| value.to_string())
}

fn coordinates(node: &Node) -> [Option<f64>; 4] {
    match node.position {
        Some(Position::Earth { latitude, longitude }) => [Some(latitude), Some(longitude), None, None],
        Some(Position::Plane { x, y }) => [None, None, Some(x), Some(y)],
        None => [None; 4],
    }
}

fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            // A reader would turn these into spaces.
            '\t' | '\n' | '\r' => escaped += &format!("&#{};", c as u32),
            // XML has no way to write these.
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(c),
        }
    }
    escaped
}

fn keys<T>(owner: &str, attributes: &[Attribute<T>], items: &[T]) -> String {
    let used = attributes.iter().filter(|(_, _, value)| items.iter().any(|item| value(item).is_some()));
    let key = |(name, kind, _): &Attribute<T>| {
        format!("  <key id=\"{name}\" for=\"{owner}\" attr.name=\"{name}\" attr.type=\"{kind}\"/>\n")
    };
    used.map(key).collect()
}

fn data<T>(attributes: &[Attribute<T>], item: &T) -> String {
    let one = |(name, _, value): &Attribute<T>| Some(format!("<data key=\"{name}\">{}</data>", value(item)?));
    attributes.iter().filter_map(one).collect()
}

pub fn write(network: &Network) -> String {
    let mut text = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    text += "<graphml xmlns=\"http://graphml.graphdrawing.org/xmlns\">\n";
    text += &keys("node", &NODE_ATTRIBUTES, &network.nodes);
    text += &keys("edge", &LINK_ATTRIBUTES, &network.links);
    text += "  <graph edgedefault=\"undirected\">\n";
    let names: Vec<_> = network.nodes.iter().map(|node| escape(&node.name)).collect();
    for (node, name) in network.nodes.iter().zip(&names) {
        text += &format!("    <node id=\"{name}\">{}</node>\n", data(&NODE_ATTRIBUTES, node));
    }
    for link in &network.links {
        let [a, b] = link.ends.map(|end| &names[end]);
        text += &format!("    <edge source=\"{a}\" target=\"{b}\">{}</edge>\n", data(&LINK_ATTRIBUTES, link));
    }
    text + "  </graph>\n</graphml>\n"
}
