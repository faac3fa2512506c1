use super::*;
use crate::network::{Link, Network, Position};
use crate::policy::Policy;
use crate::testing::tree;
use crate::topology::Notes;

#[test]
fn every_attribute_and_any_name_reads_back_the_same() {
    let mut network = tree(3, 1_000_000);
    let node = &mut network.nodes[0];
    (node.name, node.label) = (" <a> & \"b\"\n\t'é' ".into(), Some("]]> &amp;\nZürich".into()));
    (node.ssd, node.policy, node.group, node.rate) = (7, Some(Policy::QLru(0.25)), Some(0), Some(0.1 + 0.2));
    node.position = Some(Position::Earth { latitude: -33.9, longitude: 151.2 });
    network.nodes[1].position = Some(Position::Plane { x: 1e-9, y: -4.0 });
    let link = &mut network.links[0];
    *link = Link { weight: Some(2.5), capacity_mbps: Some(1e5), buffer_packets: Some(64), ..link.clone() };
    let mut notes = Notes::default();
    let read: Network = parse(&write(&network), &mut notes).unwrap();
    assert_eq!((read, notes.lines()), (network, vec![]));
}
