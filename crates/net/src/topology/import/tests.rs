use std::path::PathBuf;

use super::*;
use crate::network::{Position, Role};
use crate::topology::{links, pieces};

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/vectors/maps").join(name)
}

fn read(name: &str) -> Network {
    load(&sample(name), None, &mut Notes::default()).unwrap()
}

/// Each link's ends, and then its delay, weight, capacity and buffer.
fn described(network: &Network) -> Vec<String> {
    let describe = |link: &crate::network::Link| {
        let [a, b] = link.ends.map(|end| &network.nodes[end].name);
        let values =
            [link.delay_ms, link.weight, link.capacity_mbps, link.buffer_packets.map(|count| count as f64)];
        let values = values.map(|value| value.map_or("-".into(), |value| value.to_string()));
        format!("{a} {b} {}", values.join(" "))
    };
    network.links.iter().map(describe).collect()
}

const SAMPLES: [(&str, &[&str]); 11] = [
    ("zoo.graphml", &["0 1 - - 12500 -", "0 2 - - 1000 -", "2 3 - - - -"]),
    ("isp.cch", &["1 2 - - - -", "1 3 - - - -", "1 -7 - - - -"]),
    (
        "latencies.intra",
        &[
            "Oslo,+Norway1 Bergen,+Norway2 3 - - -",
            "Oslo,+Norway1 Oslo,+Norway3 1 - - -",
            "Bodo4 Bodo5 1 - - -",
        ],
    ),
    (
        "weights.intra",
        &[
            "Oslo,+Norway3 Oslo,+Norway1 - 2 - -",
            "Oslo,+Norway1 Bergen,+Norway2 - 2.5 - -",
            "Bodo4 Bodo5 - 4 - -",
        ],
    ),
    ("as-rel.txt", &["64496 64497 - - - -", "64496 64498 - - - -", "64497 64499 - - - -"]),
    ("routers.brite", &["1 0 1.67 - 10 -", "2 1 1 - 622.5 -"]),
    ("inet.txt", &["0 1 - 500 - -", "1 2 - 300 - -"]),
    ("ashiip.txt", &["1 2 - - - -", "1 3 - - - -"]),
    ("abilene.txt", &["OSLO BRGN - 305 2500 -"]),
    ("ndnsim.txt", &["left mid 0.5 1 1000 20", "mid right 10 7 0.1 -"]),
    ("mini-ndn.conf", &["a B 10 - 100 -", "B s1 0.5 - - 50", "s1 c 2.5 - - -"]),
];

#[test]
fn each_format_is_recognised_and_gives_its_links() {
    for (name, links) in SAMPLES {
        assert_eq!(described(&read(name)), links, "{name}");
    }
}

#[test]
fn nodes_keep_their_labels_positions_and_roles() {
    let labels =
        |name| read(name).nodes.into_iter().map(|node| node.label.unwrap_or_default()).collect::<Vec<_>>();
    assert_eq!(labels("isp.cch"), ["Oslo, Norway", "Bergen, Norway", "", "external"]);
    assert_eq!(labels("latencies.intra")[2..4], ["Oslo, Norway", "Bodo"]);
    for (name, position) in [
        ("zoo.graphml", Position::Earth { latitude: 46.2, longitude: 6.14 }),
        ("abilene.txt", Position::Earth { latitude: 60.39, longitude: 5.32 }),
        ("routers.brite", Position::Plane { x: 300.0, y: 400.0 }),
        ("inet.txt", Position::Plane { x: 300.0, y: 400.0 }),
        ("ndnsim.txt", Position::Plane { x: 4.0, y: 3.0 }),
    ] {
        assert_eq!(read(name).nodes[1].position, Some(position), "{name}");
    }
    let nodes = read("mini-ndn.conf").nodes;
    assert_eq!((nodes[0].role, nodes[1].cache), (Role::Consumer, 100));
}

#[test]
fn pieces_are_named_and_the_largest_can_be_kept_with_its_weights() {
    let mut network = read("latencies.intra");
    network.nodes.reverse();
    network.links.iter_mut().flat_map(|link| &mut link.ends).for_each(|end| end.0 = 4 - end.0);
    let error = pieces::check_connected(&network).unwrap_err().to_string();
    assert!(error.contains("in 2 pieces: 3 nodes (") && error.contains(r#"; 2 nodes ("Bodo5""#), "{error}");
    pieces::keep_largest(&mut network, &mut Notes::default());
    links::copy_weights(&mut network, &read("weights.intra")).unwrap();
    assert_eq!(
        described(&network),
        ["Oslo,+Norway1 Bergen,+Norway2 3 2.5 - -", "Oslo,+Norway1 Oslo,+Norway3 1 2 - -"]
    );
}

fn from_text(text: &str) -> Result<Network> {
    let notes = &mut Notes::default();
    parse(text, detect(text, Path::new("map"), notes)?, notes)
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (name, good, bad, message) in [
        ("isp.cch", "<3>", "<9>", r#"line 1: a link ends at "9""#),
        ("isp.cch", "! r0", "", "line 2: "),
        (
            "latencies.intra",
            "Bodo5 1",
            "Bodo5 1,5",
            "line 5: the latency is \"1,5\", which is not a number; write",
        ),
        ("as-rel.txt", "|0|", "|7|", "line 3: the relationship"),
        ("routers.brite", "Edges: ( 2", "Edges: ( 3", "promises 3 links, but it has 2"),
        ("routers.brite", "1.67", "-2", "line 11: the delay"),
        ("inet.txt", "1\t2\t300\n", "", "promises 2 links, but it has 1"),
        ("ashiip.txt", "3 (2)  [1]", "3 (2)  [1", "line 8: "),
        ("abilene.txt", "59.91", "159.91", "line 3: latitude 159.91"),
        ("ndnsim.txt", "0.01s", "10", r#"line 9: "10" needs a unit"#),
        ("mini-ndn.conf", "10ms", "10", "line 9: delay is \"10\", and needs a unit"),
        ("mini-ndn.conf", "c:\n", "b:\n", "line 4: there is already"),
        ("mini-ndn.conf", "[switches]", "[stations]", "line 5: [stations] is for Wi-Fi"),
        ("as-rel.txt", "64496|64497|-1", "graph [", "it is GML"),
        ("inet.txt", "3 2", "Dear reader", "line 1, \"Dear reader\", starts no format"),
    ] {
        let text = text::load(&sample(name)).unwrap().replacen(good, bad, 1);
        let error = format!("{:#}", from_text(&text).unwrap_err());
        assert!(error.contains(message), "{name}: {error}");
    }
}

#[test]
fn a_damaged_file_is_refused_or_gives_a_network_that_can_be_written_and_read() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (name, _) in SAMPLES {
        let whole: Vec<char> = text::load(&sample(name)).unwrap().chars().collect();
        for _ in 0..1000 {
            let (mut text, at) = (whole.clone(), rng.usize(..whole.len()));
            let end = whole.len().min(at + rng.usize(..8));
            text.splice(at..end, rng.choice(" \n\t:=-.|<>#@(9eé".chars().collect::<Vec<_>>()));
            if let Ok(network) = from_text(&String::from_iter(text)) {
                assert_eq!(from_text(&graphml::write(&network)).unwrap(), network);
            }
        }
    }
}
