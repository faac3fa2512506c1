//! Keeps cached bytes from passing for another owner's signature.
//!
//! Peers choose what a store holds, and its bytes outlive the checksums that show them to be the store's. So where a
//! write would put a signature in its place, those bytes are XORed with a secret, and a read changes them back.

use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::signatures;
use super::volume::VolumeLabel;

struct Place {
    offset: u64,
    plain: &'static [u8],
    masked: Vec<u8>,
}

/// The places of signatures among a store's records, in order.
pub struct Mask(Vec<Place>);

impl Mask {
    /// For a store on a device of `len` bytes. A copy on a larger device keeps the places at the store's own end.
    pub fn new(label: &VolumeLabel, len: u64) -> Self {
        let mut places = Vec::new();
        for (signature, plain) in [len, label.total_bytes].into_iter().flat_map(signatures::candidates) {
            let offset = signature.offset;
            if (label.layout.first_zone_at..label.total_bytes).contains(&offset) {
                let secret = (xxh3_128_with_seed(&offset.to_le_bytes(), label.id) | 1).to_le_bytes();
                let masked = plain.iter().zip(secret.iter().cycle()).map(|(byte, key)| byte ^ key).collect();
                places.push(Place { offset, plain, masked });
            }
        }
        places.sort_by_key(|place| place.offset);
        Self(places)
    }

    pub fn offsets(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|place| place.offset)
    }

    /// For `bytes` that are about to be written at `offset`.
    #[inline]
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        for place in self.within(offset, bytes.len()) {
            replace(&mut bytes[(place.offset - offset) as usize..], place.plain, &place.masked);
        }
    }

    /// For `bytes` that were read from `offset`. True if they changed.
    #[inline]
    pub fn remove(&self, offset: u64, bytes: &mut [u8]) -> bool {
        let mut has_changed = false;
        for place in self.within(offset, bytes.len()) {
            has_changed |=
                replace(&mut bytes[(place.offset - offset) as usize..], &place.masked, place.plain);
        }
        has_changed
    }

    #[inline]
    fn within(&self, offset: u64, len: usize) -> impl Iterator<Item = &Place> {
        let first = self.0.partition_point(|place| place.offset < offset);
        self.0[first..].iter().take_while(move |place| place.offset < offset + len as u64)
    }
}

fn replace(bytes: &mut [u8], old: &[u8], new: &[u8]) -> bool {
    let is_there = bytes.starts_with(old);
    if is_there {
        bytes[..new.len()].copy_from_slice(new);
    }
    is_there
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_signature_reaches_the_drive_and_every_one_reads_back() {
        let label = VolumeLabel::plan(8 << 20, 512, 8, 1, 7).unwrap();
        let len = label.total_bytes + 1024;
        let (mask, mut tried) = (Mask::new(&label, len), 0);
        for (signature, magic) in signatures::candidates(len) {
            if (label.layout.first_zone_at..label.total_bytes).contains(&signature.offset) {
                let (start, at) = (signature.offset / 512 * 512, signature.offset as usize % 512);
                let mut sector = [9; 512];
                sector[at..][..magic.len()].copy_from_slice(magic);
                let mut written = sector;
                mask.apply(start + 512, &mut written);
                assert_eq!(written, sector, "elsewhere it is no signature");
                mask.apply(start, &mut written);
                assert!(!written[at..].starts_with(magic), "{signature:?}");
                assert!(mask.remove(start, &mut written) && written == sector);
                assert!(!mask.remove(start, &mut written), "an older release wrote it plainly");
                tried += 1;
            }
        }
        assert!(tried > 10);
    }
}
