//! The secret hashes of all of a name's prefixes, in one pass.

use arrayvec::ArrayVec;
use h2c_wire::name::prefix_lens;

/// Bounds the room that a name of thousands of components takes.
pub const MAX_PREFIXES: usize = 64;

/// Of the first [`MAX_PREFIXES`] that are shorter than the name, shortest first.
pub type Shorter = ArrayVec<u64, MAX_PREFIXES>;

#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// The length of the first component, if others follow it.
#[inline(always)]
fn leading_len(components: &[u8]) -> Option<usize> {
    prefix_lens(components).next().filter(|&len| len < components.len())
}

/// Mixes in the first `len` bytes, which are one component. Its first word has its length, so its last may overlap.
#[inline(always)]
fn mix_component(mut hash: u64, components: &[u8], len: usize) -> u64 {
    let Some(&first) = components.first_chunk() else { return mix(hash, short_word(&components[..len])) };
    let first = u64::from_le_bytes(first);
    if len <= 8 {
        return mix(hash, first << ((8 * len).wrapping_neg() % 64));
    }
    hash = mix(hash, first);
    if len > 16 {
        hash = mix_words(hash, &components[8..len - 1]);
    }
    mix(hash, u64::from_le_bytes(*components[..len].last_chunk().expect("it is longer than a word")))
}

#[inline(never)]
fn mix_words(hash: u64, bytes: &[u8]) -> u64 {
    bytes.as_chunks().0.iter().fold(hash, |hash, &word| mix(hash, u64::from_le_bytes(word)))
}

/// Fewer than eight bytes, as the high end of a word.
#[inline(always)]
fn short_word(bytes: &[u8]) -> u64 {
    let shift = 8 * (8 - bytes.len());
    match (bytes.first_chunk(), bytes.last_chunk()) {
        (Some(&first), Some(&last)) => {
            u64::from(u32::from_le_bytes(first)) << shift | u64::from(u32::from_le_bytes(last)) << 32
        }
        _ => bytes.iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56),
    }
}

/// Returns the hash of all but the last component, and that component.
#[inline(always)]
pub fn hash_shorter<'a>(name: &'a [u8], secret: u64, shorter: &mut Shorter) -> (u64, &'a [u8]) {
    let (mut hash, mut rest) = (secret, name);
    while let Some(len) = leading_len(rest) {
        (hash, rest) = (mix_component(hash, rest, len), &rest[len..]);
        let _ = shorter.try_push(hash);
    }
    (hash, rest)
}

/// Returns the hash of the whole name.
#[inline(always)]
pub fn hash_prefixes(name: &[u8], secret: u64, shorter: &mut Shorter) -> u64 {
    let (hash, last) = hash_shorter(name, secret, shorter);
    mix_component(hash, last, last.len())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use h2c_wire::testing::name;

    use super::*;

    #[test]
    fn a_prefix_hashes_alike_in_every_name_and_unlike_any_other() {
        let mut seen = HashSet::new();
        for (first, second) in (1..28).flat_map(|first| (1..28).map(move |second| (first, second))) {
            let parts = ["a".repeat(first), "a".repeat(second), "b".repeat(300), "c".into()];
            let prefix = |depth: usize| name(&format!("/{}", parts[..depth].join("/")));
            let mut shorter = Shorter::new();
            assert!(seen.insert(hash_prefixes(&prefix(4), 7, &mut shorter)));
            assert_eq!(
                shorter[..],
                [1, 2, 3].map(|depth| hash_prefixes(&prefix(depth), 7, &mut Shorter::new()))
            );
            assert!(seen.insert(shorter[1]) && seen.insert(shorter[2]));
        }
    }

    #[test]
    fn each_byte_of_a_component_counts_and_none_after_it() {
        for len in 0..40 {
            let component = [&[8, len][..], &vec![0; len.into()]].concat();
            let hash = hash_prefixes(&component, 7, &mut Shorter::new());
            for next in [&b"\x08\x00"[..], b"\x08\x08whatever"] {
                let mut shorter = Shorter::new();
                hash_prefixes(&[&component, next].concat(), 7, &mut shorter);
                assert_eq!(shorter[..], [hash], "{len} bytes");
            }
            for at in (0..component.len()).filter(|&at| at != 1) {
                let mut other = component.clone();
                other[at] += 1;
                assert_ne!(hash_prefixes(&other, 7, &mut Shorter::new()), hash, "byte {at} of {len}");
            }
        }
    }
}
