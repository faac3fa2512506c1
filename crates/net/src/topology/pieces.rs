//! The pieces of a network that no link joins to each other.

use std::cmp::Reverse;

use anyhow::{Result, bail};

use super::Notes;
use super::text::quoted;
use crate::network::{Network, NodeId};

const PIECES_NAMED: usize = 5;
const NODES_NAMED: usize = 3;

/// The largest first, and each in the order of the nodes.
pub fn pieces(network: &Network) -> Vec<Vec<NodeId>> {
    let neighbours = network.neighbours();
    let (mut is_seen, mut pieces) = (vec![false; network.nodes.len()], Vec::new());
    for start in network.node_ids() {
        if std::mem::replace(&mut is_seen[start], true) {
            continue;
        }
        let (mut piece, mut at) = (vec![start], 0);
        while let Some(&node) = piece.get(at) {
            at += 1;
            let others = neighbours[node].iter().map(|next| next.0);
            piece.extend(others.filter(|&other| !std::mem::replace(&mut is_seen[other], true)));
        }
        piece.sort();
        pieces.push(piece);
    }
    pieces.sort_by_key(|piece| Reverse(piece.len()));
    pieces
}

fn describe(network: &Network, pieces: &[Vec<NodeId>]) -> String {
    let name = |&node: &NodeId| match &network.nodes[node].label {
        Some(label) => format!("{} labelled {}", quoted(&network.nodes[node].name), quoted(label)),
        None => quoted(&network.nodes[node].name),
    };
    let piece = |piece: &Vec<NodeId>| {
        let names: Vec<_> = piece.iter().take(NODES_NAMED).map(name).collect();
        let plural = if piece.len() == 1 { "" } else { "s" };
        let rest = if piece.len() > NODES_NAMED { ", ..." } else { "" };
        format!("{} node{plural} ({}{rest})", piece.len(), names.join(", "))
    };
    let mut parts: Vec<_> = pieces.iter().take(PIECES_NAMED).map(piece).collect();
    if pieces.len() > PIECES_NAMED {
        parts.push(format!("and {} more", pieces.len() - PIECES_NAMED));
    }
    parts.join("; ")
}

pub fn check_connected(network: &Network) -> Result<()> {
    let pieces = pieces(network);
    if pieces.len() > 1 {
        bail!(
            "the network is not connected, but in {} pieces: {}. \
             `h2c net topology --largest-component` keeps only the first",
            pieces.len(),
            describe(network, &pieces)
        );
    }
    Ok(())
}

pub fn keep_largest(network: &mut Network, notes: &mut Notes) {
    let pieces = pieces(network);
    let [largest, rest @ ..] = &pieces[..] else { return };
    if rest.is_empty() {
        return;
    }
    let (kept, all) = (largest.len(), network.nodes.len());
    notes.say(format!("kept {kept} of {all} nodes, and dropped these pieces: {}", describe(network, rest)));
    let new_id = |old: NodeId| largest.binary_search(&old).ok().map(|at| NodeId(at as u32));
    network.nodes = largest.iter().map(|&node| std::mem::take(&mut network.nodes[node])).collect();
    network.links.retain_mut(|link| {
        let [Some(a), Some(b)] = link.ends.map(new_id) else { return false };
        link.ends = [a, b];
        true
    });
}
