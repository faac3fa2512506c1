//! Names for tools that have no quoting, and that put a name into shell commands and paths.

use hashbrown::HashSet;

use crate::network::{Network, NodeId};
use crate::topology::Notes;
use crate::topology::text::quoted;

/// ASCII letters, digits, `_` and `-`, with `_` for each run of anything else. It starts with a letter or a digit.
pub fn plain_word(text: &str) -> String {
    let parts = text.split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '_' | '-'));
    let word = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("_");
    if word.starts_with(|c: char| c.is_ascii_alphanumeric()) { word } else { format!("n{word}") }
}

/// By node: a plain word of at most `room` bytes, unlike the others even in lower case. A name that fits is kept.
pub fn plain_names(network: &Network, room: impl Fn(NodeId) -> usize, notes: &mut Notes) -> Vec<String> {
    let mut taken = HashSet::new();
    let keep = |node: NodeId| {
        let name: &String = &network.nodes[node].name;
        let fits = name.len() <= room(node) && plain_word(name) == *name;
        (fits && taken.insert(name.to_lowercase())).then(|| name.clone())
    };
    let kept: Vec<_> = network.node_ids().map(keep).collect();
    let mut serial = 0;
    let mut rename = |node: NodeId| {
        let (word, mut ending) = (plain_word(&network.nodes[node].name), String::new());
        loop {
            let stem = room(node).saturating_sub(ending.len()).clamp(1, word.len());
            let name = format!("{}{ending}", &word[..stem]);
            if taken.insert(name.to_lowercase()) {
                notes.count("renamed nodes, as comments in the file say", || {
                    format!("{} to {name}", quoted(&network.nodes[node].name))
                });
                return name;
            }
            serial += 1;
            ending = format!("_{serial}");
        }
    };
    network.node_ids().zip(kept).map(|(node, name)| name.unwrap_or_else(|| rename(node))).collect()
}
