use super::*;
use crate::testing::from_links;
use crate::topology::import::{Format, parse};

fn small() -> Network {
    let mut network = from_links(&[("c", "r", 0.5), ("r", "o", 20.0)], 100);
    (network.links[0].capacity_mbps, network.links[0].buffer_packets) = (Some(2.5), Some(20));
    network
}

#[test]
fn mini_ndn_keeps_roles_caches_and_links() {
    let text = Target::MiniNdn.write(&small(), &mut Notes::default());
    assert_eq!(
        text,
        "[nodes]\nc: _ role=consumer\nr: _ cache=100\no: _ role=origin\n\
         [links]\nc:r delay=0.5ms bw=2.5 max_queue_size=20\nr:o delay=20ms\n"
    );
    assert_eq!(parse(&text, Format::MiniNdn, &mut Notes::default()).unwrap(), small());
}

#[test]
fn ndnsim_gets_whole_metrics_and_each_default_is_told() {
    let mut notes = Notes::default();
    let text = Target::Ndnsim.write(&small(), &mut notes);
    assert!(text.ends_with("c\tr\t2.5Mbps\t25\t0.5ms\t20\nr\to\t1000Mbps\t1000\t20ms\t100\n"), "{text}");
    let notes = notes.lines().join("\n");
    for told in ["no capacity_mbps", "no buffer_packets", "scaled the delays", "left out the roles"] {
        assert!(notes.contains(told), "{notes}");
    }
}

#[test]
fn awkward_names_become_plain_and_stay_apart() {
    let names = ["a b", "a_b", "A_B", "$(x);\n[links]", "東京", "-7", "San+Jose,+CA4062", "San+Jose,+CA4063"];
    let network = from_links(&names.map(|name| ("hub", name, 1.0)), 0);
    let read_back = |target: Target, format| {
        let read =
            parse(&target.write(&network, &mut Notes::default()), format, &mut Notes::default()).unwrap();
        assert!(read.links.iter().map(|link| link.ends).eq(network.links.iter().map(|link| link.ends)));
        read.nodes.into_iter().skip(1).map(|node| node.name).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        read_back(Target::MiniNdn, Format::MiniNdn),
        "a_b_1 a_b A_B_2 x_links n n-7 San_Jose_C San_Jose_3"
    );
    assert!(read_back(Target::Ndnsim, Format::Ndnsim).ends_with("n-7 San_Jose_CA4062 San_Jose_CA4063"));
}

#[test]
fn graphviz_shows_a_name_as_it_is() {
    let text = graphviz(&from_links(&[("a\\N\"]&lt;\\", "b", 1.5)], 0));
    assert!(text.contains(r#"n0 [label="a\\N\"]&amp;lt;\\", shape=ellipse"#), "{text}");
    assert!(text.contains(r#"n0 -- n1 [label="1.5 ms"]"#), "{text}");
}
