//! The marks that other owners put on a device beyond its first 4 KiB, where they leave a store's label alone.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::record::Fields;
use super::volume::Disk;

const BLOCK_BYTES: u64 = 4096;
const MD: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
const MD_BIG_ENDIAN: &[u8] = &0xa92b_4efc_u32.to_be_bytes();
const BCACHE: &[u8] = b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81";
const BCACHEFS: &[u8] = b"\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef";
/// The head of the list of properties in a ZFS label.
const ZFS: &[u8] = b"\x01\x01\0\0\0\0\0\0\0\0\0\x01";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature {
    pub owner: &'static str,
    pub offset: u64,
    /// A spare copy, whose owner also writes the first 4 KiB. Beside a label it is probably older than the store.
    pub is_spare: bool,
    /// Of its place and its sector, which tells it from a later signature in the same place.
    pub checksum: u64,
}

/// Each signature that a device of `len` bytes could have, with its bytes.
pub(super) fn candidates(len: u64) -> Vec<(Signature, &'static [u8])> {
    // An offset before the start wraps, and is dropped with those past the end.
    let from_end = |unit: u64, back: u64| (len / unit * unit).wrapping_sub(back);
    let mut primary: Vec<(&str, u64, &[u8])> = vec![
        ("a RAID member", 4096, MD),
        ("a RAID member", from_end(4096, 8192), MD),
        ("a RAID member", from_end(65536, 65536), MD),
        ("a RAID member", from_end(65536, 65536), MD_BIG_ENDIAN),
        ("an Intel RAID member", from_end(512, 1024), b"Intel Raid ISM Cfg Sig. "),
        ("an Intel RAID member", from_end(4096, 8192), b"Intel Raid ISM Cfg Sig. "),
        ("a DDF RAID member", from_end(512, 512), b"\xde\x11\xde\x11"),
        ("bcache", 4096 + 24, BCACHE),
        ("bcachefs", 4096 + 24, BCACHEFS),
        ("DRBD", from_end(4096, 4096 - 60), b"\x83\x74\x02\x6b"),
        ("DRBD", from_end(4096, 4096 - 60), b"\x83\x74\x02\x6c"),
        ("DRBD", from_end(4096, 4096 - 60), b"\x83\x74\x02\x6d"),
        ("a GPT partition table", 4096, b"EFI PART"),
        ("ZFS", 16 << 10, ZFS),
        ("Btrfs", 65536 + 64, b"_BHRfS_M"),
        ("ReiserFS", 8192 + 52, b"ReIsEr"),
        ("ReiserFS", 65536 + 52, b"ReIsEr"),
        ("Reiser4", 65536, b"ReIsEr4"),
        ("JFS", 32768, b"JFS1"),
        ("GFS2", 65536, b"\x01\x16\x19\x70"),
        ("OCFS2", 4096, b"OCFSV2"),
        ("OCFS2", 8192, b"OCFSV2"),
        ("UFS", 8192 + 1372, b"\x54\x19\x01\x00"),
        ("UFS", 65536 + 1372, b"\x19\x01\x54\x19"),
        ("ISO 9660", 32769, b"CD001"),
        ("UDF", 32769, b"BEA01"),
    ];
    primary.extend([8192, 16384, 32768, 65536].map(|page| ("swap", page - 10, &b"SWAPSPACE2"[..])));
    let mut spare: Vec<(&str, u64, &[u8])> = vec![
        ("a GPT partition table", from_end(512, 512), b"EFI PART"),
        ("a GPT partition table", from_end(4096, 4096), b"EFI PART"),
        ("NTFS", from_end(512, 512 - 3), b"NTFS    "),
        ("ZFS", from_end(256 << 10, 240 << 10), ZFS),
    ];
    spare.extend((14..=22).map(|shift| ("LUKS", 1 << shift, &b"SKUL\xba\xbe"[..])));
    let all = primary.into_iter().map(|row| (row, false)).chain(spare.into_iter().map(|row| (row, true)));
    all.filter(|((_, offset, _), _)| (BLOCK_BYTES..len).contains(offset))
        .map(|((owner, offset, magic), is_spare)| (Signature { owner, offset, is_spare, checksum: 0 }, magic))
        .collect()
}

/// The signatures on a device of `len` bytes. A block that cannot be read has none.
pub fn find(disk: &dyn Disk, len: u64) -> Vec<Signature> {
    let mut blocks = std::collections::HashMap::new();
    let mut found = Vec::new();
    for (signature, magic) in candidates(len) {
        let start = signature.offset / BLOCK_BYTES * BLOCK_BYTES;
        let block = blocks
            .entry(start)
            .or_insert_with(|| disk.read(start, BLOCK_BYTES.min(len - start) as usize).unwrap_or_default());
        if block.get((signature.offset - start) as usize..).is_some_and(|bytes| bytes.starts_with(magic)) {
            let sector = block.chunks(512).nth((signature.offset - start) as usize / 512).unwrap_or_default();
            found.push(Signature { checksum: xxh3_64_with_seed(sector, signature.offset), ..signature });
        }
    }
    found
}

/// Whether the first 4 KiB have the mark of a partition table, a volume manager or a common file system.
pub(super) fn is_in_front(front: &[u8]) -> bool {
    let marks: [(usize, &[u8]); 10] = [
        (0, b"XFSB"),
        (0, b"LUKS\xba\xbe"),
        (0, b"LABELONE"),
        (0, MD),
        (510, b"\x55\xaa"),
        (512, b"EFI PART"),
        (512, b"LABELONE"),
        (1024, b"\x10\x20\xf5\xf2"),
        (1080, b"\x53\xef"),
        (4086, b"SWAPSPACE2"),
    ];
    marks.iter().any(|&(offset, magic)| front[offset..].starts_with(magic))
}

/// What an md superblock says of its array.
pub(super) struct Array {
    /// When it was made or last updated, in Unix seconds.
    pub last_used_s: u64,
    /// No write was under way then.
    pub is_clean: bool,
}

/// The superblock of version 0.90 or 1 at `offset`, as in Linux's `md_p.h`. `None` if it has no date.
pub(super) fn read_md(disk: &dyn Disk, offset: u64) -> Option<Array> {
    let block = disk.read(offset, BLOCK_BYTES as usize).ok()?;
    let is_big_endian = block.starts_with(MD_BIG_ENDIAN);
    let word = |at: usize| match Fields(&block[at..]).u32() {
        word if is_big_endian => u64::from(word.swap_bytes()),
        word => u64::from(word),
    };
    let long = |at: usize| Fields(&block[at..]).u64();
    let seconds = |at: usize| long(at) & ((1 << 40) - 1);
    let (last_used_s, is_clean) = match word(4) {
        _ if !is_big_endian && !block.starts_with(MD) => return None,
        0 => (word(24).max(word(128)), word(132) & 1 != 0),
        1 => (seconds(64).max(seconds(192)), long(208) == u64::MAX),
        _ => return None,
    };
    (last_used_s > 0).then_some(Array { last_used_s, is_clean })
}

/// Zeroes the block of each signature, so that no other owner claims the device for what it once held.
pub fn wipe(disk: &dyn Disk, len: u64) -> std::io::Result<()> {
    for signature in find(disk, len) {
        let start = signature.offset / BLOCK_BYTES * BLOCK_BYTES;
        disk.write(start, &vec![0; BLOCK_BYTES.min(len - start) as usize])?;
    }
    Ok(())
}
