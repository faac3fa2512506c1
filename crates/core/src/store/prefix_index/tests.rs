use std::ops::ControlFlow;

use h2c_wire::testing::name;

use super::*;

const SECRET: u64 = 42;

fn index() -> PrefixIndex {
    PrefixIndex::new(PrefixIndexSize { dram_bytes: 0, ssd_bytes: 8 << 20 }, SECRET, 8, false)
}

/// The public hashes on a prefix's chain, newest first.
fn chain(index: &PrefixIndex, prefix: &str) -> Vec<u64> {
    let (table, mut hashes) = (index.table(Medium::Ssd), Vec::new());
    table.walk(table.first(&name(prefix)).unwrap(), None, &mut { usize::MAX }, |_, hint| {
        hashes.push(hint.public_hash);
        ControlFlow::<()>::Continue(())
    });
    hashes.dedup();
    hashes
}

fn public_hash(name: &[u8]) -> u64 {
    Segment::of(name, 8).public_hash()
}

#[test]
fn a_long_list_from_ssd_is_noted_whole_and_in_order() {
    let index = index();
    let names: Vec<_> = (0..100).map(|n| name(&format!("/a/{n}/{}", ["seg=9", "key"][n % 2]))).collect();
    index.add_all_from_ssd(&names.iter().map(|name| (&name[..], Time(1))).collect::<Vec<_>>());
    assert_eq!(chain(&index, "/a"), names.iter().rev().map(|name| public_hash(name)).collect::<Vec<_>>());
    for (n, name) in names.iter().enumerate() {
        assert_eq!(chain(&index, &format!("/a/{n}")), [public_hash(name)]);
    }
}

#[test]
fn workers_that_share_a_prefix_lose_none_of_its_objects() {
    let index = &index();
    let names: Vec<_> = (0..20_000).map(|n| name(&format!("/a/b/{n}/seg=0"))).collect();
    std::thread::scope(|scope| {
        for part in names.chunks(5000) {
            scope.spawn(move || {
                for name in part {
                    index.add_all_from_ssd(&[(name, Time(1))]);
                }
            });
        }
    });
    let mut expected: Vec<_> = names.iter().map(|name| public_hash(name)).collect();
    expected.sort_unstable();
    for prefix in ["/a", "/a/b"] {
        let mut found = chain(index, prefix);
        found.sort_unstable();
        assert!(found == expected, "{prefix} has {} objects", found.len());
    }
}
