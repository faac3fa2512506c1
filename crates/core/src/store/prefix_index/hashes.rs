//! The secret hashes of all of a name's prefixes, in one pass.

use arrayvec::ArrayVec;
use h2c_wire::name::prefix_lens;

/// Bounds the room that a name of thousands of components takes.
pub const MAX_PREFIXES: usize = 64;

/// Of the first [`MAX_PREFIXES`] that are shorter than the name, shortest first.
pub type Shorter = ArrayVec<u64, MAX_PREFIXES>;

#[inline(always)]
fn mix(hash: u64, word: [u8; 8]) -> u64 {
    let product = u128::from(hash ^ u64::from_le_bytes(word)) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// Returns the hash of the whole name.
#[inline(always)]
pub fn hash_prefixes(name: &[u8], secret: u64, shorter: &mut Shorter) -> u64 {
    let (mut hash, mut start) = (secret, 0);
    for end in prefix_lens(name) {
        // A component's first word has its length, and its last may overlap the bytes before it.
        while start + 8 < end {
            hash = mix(hash, *name[start..].first_chunk().expect("it ends later"));
            start += 8;
        }
        let padded = || name[..end].iter().fold(0, |word, &byte| word << 8 | u64::from(byte)).to_le_bytes();
        let padded_quickly = |word: &[u8; 8]| (u64::from_be_bytes(*word) >> (64 - 8 * end)).to_le_bytes();
        let last = match name[..end].last_chunk() {
            Some(word) => *word,
            None => name.first_chunk().map_or_else(padded, padded_quickly),
        };
        (hash, start) = (mix(hash, last), end);
        if end == name.len() {
            break;
        }
        let _ = shorter.try_push(hash);
    }
    hash
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use h2c_wire::testing::name;

    use super::*;

    #[test]
    fn a_prefix_hashes_alike_in_every_name_and_unlike_any_other() {
        let mut seen = HashSet::new();
        for (first, second) in (1..20).flat_map(|first| (1..20).map(move |second| (first, second))) {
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
}
