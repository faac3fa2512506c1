//! Shared by this crate's tests and those of the crates above it.

use crate::{DataBuilder, uri};

pub fn name(text: &str) -> Vec<u8> {
    uri::parse(text).unwrap()
}

pub fn data(text: &str, content: &[u8], freshness_ms: Option<u64>) -> Vec<u8> {
    DataBuilder { name: &name(text), content, freshness_ms, ..DataBuilder::default() }.build()
}

/// Packets recorded from NFD and its clients, by label.
pub fn recorded() -> Vec<(&'static str, Vec<u8>)> {
    let lines = include_str!("../vectors/ndn.tsv").lines().filter(|line| !line.starts_with('#'));
    let decode = |hex: &str| hex.as_bytes().chunks(2).map(|digits| uri::hex_byte(digits).unwrap()).collect();
    lines.map(|line| line.split_once('\t').unwrap()).map(|(label, hex)| (label, decode(hex))).collect()
}

pub fn vector(label: &str) -> Vec<u8> {
    recorded().into_iter().find(|vector| vector.0 == label).unwrap().1
}
