//! The marks that other owners put on a device beyond its first 4 KiB, where they leave a store's label alone.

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
}

/// Each signature that a device of `len` bytes could have, with its bytes.
fn candidates(len: u64) -> Vec<(Signature, &'static [u8])> {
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
        .map(|((owner, offset, magic), is_spare)| (Signature { owner, offset, is_spare }, magic))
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
            found.push(signature);
        }
    }
    found
}

/// Zeroes the block of each signature, so that no other owner claims the device for what it once held.
pub fn wipe(disk: &dyn Disk, len: u64) -> std::io::Result<()> {
    for signature in find(disk, len) {
        let start = signature.offset / BLOCK_BYTES * BLOCK_BYTES;
        disk.write(start, &vec![0; BLOCK_BYTES.min(len - start) as usize])?;
    }
    Ok(())
}
