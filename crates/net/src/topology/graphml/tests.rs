use super::*;
use crate::network::{Link, Network, Position, Role};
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

/// A file with the keys on line 1, and the graph's content from line 2.
fn document(keys: &str, edges_are: &str, content: &str) -> String {
    format!("<graphml xmlns:y='y'>{keys}<graph edgedefault='{edges_are}'>\n{content}</graph></graphml>")
}

#[test]
fn defaults_apply_and_numbers_may_be_spelled_as_other_tools_do() {
    let keys = "<key id='c' for='node' attr.name='Cache'><default>50.0</default></key><key id='role'/>\
                <key id='d' attr.name='delay_ms'><default>2</default></key><key id='v_name' attr.name='name'/>\
                <key id='w' for='edge' attr.name='weight'/><key id='b' for='edge' attr.name='bandwidth'/>";
    let content = "<edge source='a' target='b'><data key='w'>NaN</data></edge><node id='a'><data key='role'/></node>\
                   <node id='b'><data key='c'> 1e+06 </data><data key='role'>Origin</data>\
                   <data key='v_name'><![CDATA[<b>]]></data></node>";
    let mut notes = Notes::default();
    let Network { nodes, links } = parse(&document(keys, "undirected", content), &mut notes).unwrap();
    let found: Vec<_> = nodes.iter().map(|node| (node.role, node.cache, node.label.as_deref())).collect();
    assert_eq!(found, [(Role::Router, 50, None), (Role::Origin, 1_000_000, Some("<b>"))]);
    assert_eq!((links[0].delay_ms, links[0].weight), (Some(2.0), None));
    assert_eq!(
        notes.lines(),
        [r#"ignored the attribute "bandwidth"; the one that is read is "capacity_mbps""#]
    );
}

#[test]
fn opposite_directions_are_one_link_and_parallel_links_add_up() {
    let edge =
        |from, to, ms| format!("<edge source='{from}' target='{to}'><data key='delay_ms'>{ms}</data></edge>");
    let edges = [edge('a', 'b', 9), edge('b', 'a', 4), edge('a', 'b', 2), edge('b', 'c', 1)].concat();
    let keys = "<key id='delay_ms'/><key id='capacity_mbps'><default>10</default></key>";
    let read = |edges_are| {
        let (text, mut notes) =
            (format!("<node id='a'/><node id='b'/><node id='c'/>{edges}"), Notes::default());
        let links = parse(&document(keys, edges_are, &text), &mut notes).unwrap().links;
        (links.len(), links[0].delay_ms.unwrap(), links[0].capacity_mbps.unwrap(), notes.lines().len())
    };
    assert_eq!(read("directed"), (2, 3.0, 15.0, 3));
    assert_eq!(read("undirected"), (2, 2.0, 30.0, 1));
}

#[test]
fn a_drawing_from_yed_gives_labels_and_positions_without_its_groups() {
    let content = "<node id='g'><graph><node id='g::n0'><data key='d'><y:ShapeNode><y:Geometry x='5' y='-2.5'/>\
                   <y:NodeLabel>Oslo<y:LabelModel/></y:NodeLabel></y:ShapeNode></data></node></graph></node>";
    let text = document("<key id='d' for='node'/>", "directed", content);
    let [node] = &parse(&text, &mut Notes::default()).unwrap().nodes[..] else { panic!("not one node") };
    assert_eq!(
        (node.label.as_deref(), node.position),
        (Some("Oslo"), Some(Position::Plane { x: 5.0, y: -2.5 }))
    );
}

#[test]
fn a_fault_is_named_with_its_place() {
    for (content, message) in [
        ("<node id='a'/>\n<node id='a'/>", r#"line 3, node "a": there is already"#),
        ("<node id='a'><data key='cache'>-1</data></node>", r#"line 2, node "a": cache is "-1""#),
        ("<node id='a'><data key='role'>server</data></node>", "must be one of consumer, router, origin"),
        ("<node id='a'><data key='x'>1</data></node>", r#"no <key> declares "x""#),
        (
            "<node id='a'/><edge source='a' target='b'/>",
            r#"line 2, edge from "a" to "b": a link ends at "b""#,
        ),
        ("<hyperedge/>", "line 2: a <hyperedge>"),
        ("</graph><graph>", "line 2: a second <graph>"),
        ("<node id='a'>", "at 2:"),
        ("", "it has no nodes"),
    ] {
        let text = document("<key id='cache'/><key id='role'/>", "undirected", content);
        let error = format!("{:#}", parse(&text, &mut Notes::default()).unwrap_err());
        assert!(error.contains(message), "{error}");
    }
}
