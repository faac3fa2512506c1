//! Compressed files and archives, whole and cut short.

use std::io::Write;

use super::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn an_archive_is_read_whole_or_not_at_all() {
    let log = text("", WEB).into_bytes();
    let (first, second) = log.split_at(log.iter().position(|&byte| byte == b'\n').unwrap() + 1);
    let bzip2 = |bytes: &[u8]| {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    };
    let members = tar(&[
        ("README", b"Our logs"),
        ("a.log.gz", &gzip(first)),
        ("._b", b"\0\x05"),
        ("b.log", second),
        ("c.log", b""),
    ]);
    for archive in [bzip2(&log), zstd::encode_all(&log[..], 1).unwrap(), gzip(&log), gzip(&members), members]
    {
        assert_is_run(&archive, true);
        for len in (300..archive.len())
            .step_by(64)
            .chain([archive.len() / 2, archive.len() - 1])
            .chain((512..archive.len()).step_by(512))
        {
            assert!(read(&archive[..len]).is_err(), "{len} of {}", archive.len());
        }
    }
    assert_is_run(&[bzip2(first), bzip2(second)].concat(), true);
    let mut flipped = gzip(&tar(&[("a.log", &log)]));
    *flipped.iter_mut().nth_back(6).unwrap() ^= 1;
    assert!(read(flipped).unwrap_err().contains("gzip data is cut short or corrupt"));
}

#[test]
fn what_was_cut_short_says_so_once_and_with_a_remedy() {
    let log: String = (0..5000).map(|at| format!("/{}\n", counts::mix(at))).collect();
    let archive = gzip(&tar(&[("a.gz", &gzip(log.as_bytes()))]));
    assert_eq!(read(&archive[..archive.len() / 2]).unwrap_err().matches("cut short").count(), 1);

    let header = [0xa1b2_c3d4, 0x4_0002, 0, 0, 20, 1, 0, 0, 20, 60].map(u32::to_le_bytes).concat();
    assert_refused([&header[..], &[2; 12], &[0x86, 0x24, 5, 44, 7, 30, 8, 28]].concat(), "tcpdump -s 0");
}
