//! What the configs say. `tests/test_net_emulate.py` runs them.

use h2c_io::units::Size;

use super::*;
use crate::testing::from_links;

/// The two consumers' paths join at `b`, and `side` is on neither.
fn network() -> Network {
    from_links(
        &[("c1", "a", 1.0), ("a", "b", 1.0), ("c2", "b", 1.0), ("b", "o", 5.0), ("b", "side", 2.0)],
        100,
    )
}

fn choices(strategy: Strategy) -> Choices {
    let objects = Objects::new(Size(4096), Size(4096)).unwrap();
    Choices { strategy, settings: Settings::default(), policy: Policy::Lru, objects, shares_machine: false }
}

/// By node.
fn configs(network: &Network, choices: Choices) -> Result<Vec<toml::Table>> {
    let (paths, sites) = (Paths::new(network)?, sites::defaults(network)?);
    let deployment = Deployment::new(&paths, &sites, choices)?;
    network.node_ids().map(|node| Ok(deployment.config(node).parse()?)).collect()
}

fn refusal(network: &Network, choices: Choices) -> String {
    format!("{:#}", configs(network, choices).unwrap_err())
}

/// Each node but the origin, with where its route leads.
fn next_hops(network: &Network, choices: Choices) -> String {
    let configs = configs(network, choices).unwrap();
    let listening = |via: &str| {
        let listens = |config: &toml::Table| via.ends_with(config["listen"]["udp"][0].as_str().unwrap());
        &network.nodes[configs.iter().position(listens).unwrap()].name
    };
    let hops = network.nodes.iter().zip(&configs).filter_map(|(node, config)| {
        Some(format!("{}>{}", node.name, listening(config.get("route")?[0]["via"].as_str()?)))
    });
    hops.collect::<Vec<_>>().join(" ")
}

#[test]
fn routes_pass_by_the_caches_that_a_strategy_does_not_ask() {
    let mut network = network();
    assert_eq!(next_hops(&network, choices(Strategy::Lce)), "c1>a a>b b>o c2>b side>b");
    assert_eq!(next_hops(&network, choices(Strategy::Edge)), "c1>a a>o b>o c2>b side>o");
    (network.nodes[1].cache, network.nodes[2].cache) = (0, 0);
    assert_eq!(next_hops(&network, choices(Strategy::Edge)), "c1>a a>b b>o c2>b side>o");
    let to_the_side = "c1>side a>side b>side c2>side side>o";
    assert_eq!(next_hops(&network, choices(Strategy::HashSymmetric)), to_the_side);
    let settings = Settings { edge_is_nearest: true, ..Settings::default() };
    assert_eq!(next_hops(&network, Choices { settings, ..choices(Strategy::Edge) }), to_the_side);
}

#[test]
fn a_member_lists_its_own_group_and_who_is_on_its_path() {
    let mut network = network();
    network.nodes[2].cache = 300;
    let members = |network: &Network, node: usize| {
        let config = configs(network, choices(Strategy::HashAsymmetric)).unwrap().remove(node);
        let entry = |it: &toml::Value| (it["weight"].as_float().unwrap(), it.get("on_path_to").is_some());
        config["cluster"]["member"].as_array().unwrap().iter().map(entry).collect::<Vec<_>>()
    };
    assert_eq!(members(&network, 1), [(100.0, false), (300.0, true), (100.0, false)]);
    assert_eq!(members(&network, 2), [(100.0, false), (300.0, false), (100.0, false)]);
    for (node, group) in [(1, 7), (2, 3), (5, 3)] {
        network.nodes[node].group = Some(group);
    }
    network.nodes[2].cache = 4_000_000;
    assert_eq!(members(&network, 1), [(100.0, false)]);
    assert_eq!(members(&network, 5), [(1e6, true), (25.0, false)]);
}

#[test]
fn what_routers_cannot_run_is_refused_with_the_reason() {
    let mut network = network();
    let with = |strategy, policy: &str| Choices { policy: policy.parse().unwrap(), ..choices(strategy) };
    for (choices, words) in [
        (choices(Strategy::NearestReplica), "needs an oracle"),
        (with(Strategy::Lce, "fifo"), r#"at "a": a router has no policy fifo"#),
        (with(Strategy::Lce, "6-lru"), "up to 5-lru"),
        (with(Strategy::Lcd, "q-lru"), "cannot join to lcd"),
    ] {
        assert!(refusal(&network, choices).contains(words), "{words}");
    }
    network.nodes[1].ssd = 10;
    assert!(refusal(&network, choices(Strategy::Lce)).contains("runs the policy h2c, not lru"));
    assert!(refusal(&network, with(Strategy::Lce, "h2c")).contains("the smallest store holds"));
    network.nodes[1].ssd = u64::MAX / 2;
    assert!(refusal(&network, with(Strategy::Lce, "h2c")).contains("more than any SSD"));
    network.nodes[4].cache = 1;
    assert!(refusal(&network, choices(Strategy::HashSymmetric)).contains(r#"the origin "o" has a cache"#));
}

#[test]
fn names_stay_text() {
    let long = "é".repeat(300);
    let names =
        ["../x", "a\n[[route]]\nprefix = \"/\"", "-rf", "", "Zürich", "zürich", "\\\u{7f}$(x)", &long];
    let links: Vec<_> = names.iter().map(|name| (format!("r{name}"), "o", 1.0)).collect();
    let mut network = from_links(&links, 10);
    let routers = network.nodes.iter_mut().filter(|node| node.role == Role::Router);
    routers.for_each(|node| _ = node.name.remove(0));
    for config in configs(&network, choices(Strategy::HashSymmetric)).unwrap() {
        assert!(config.get("route").is_none_or(|routes| routes.as_array().unwrap().len() == 1));
    }
    let files = file_names(&network);
    assert_eq!(files[0], "%2E.%2Fx.toml");
    assert_eq!(
        files[3..8],
        ["%2Drf.toml", "+5.toml", "Zürich.toml", "zürich+7.toml", "%5C%7F%24%28x%29.toml"]
    );
    assert!(files[8].len() < 255);
    let sites = sites::defaults(&network).unwrap();
    assert_eq!(sites::parse(&network, &sites::to_toml(&network, &sites)).unwrap(), sites);
}

#[test]
fn a_mistake_in_a_sites_file_is_named_with_its_line() {
    let network = from_links(&[("o1", "r", 1.0), ("r", "o2", 1.0)], 10);
    let good = "[o1]\naddress = '10.0.0.1'\nprefix = '/a'\n[r]\naddress = '10.0.0.2:7'\n\
                [o2]\naddress = 'udp://10.0.0.3:6363'\nprefix = '/b'\nproducer = '10.0.0.9'\n";
    let sites = sites::parse(&network, good).unwrap();
    assert_eq!(sites.iter().map(|site| site.address.port()).collect::<Vec<_>>(), [6363, 7, 6363]);
    for (from, to, words) in [
        ("[r]", "[s]", r#"line 4: the plan has no node "s""#),
        ("[r]", "[r", "line 4: "),
        ("[r]\naddress = '10.0.0.2:7'\n", "", r#"no table gives the address of the node "r""#),
        ("[r]", "[r]\nadress = ''", "line 5: unknown field"),
        ("[r]", "[r]\nprefix = '/c'", r#"line 5: "r" is not an origin"#),
        ("[r]", "[r]\ndrive = 'x'", r#"line 5: the plan gives "r" no ssd"#),
        ("10.0.0.2:7", "r.example", r#"line 5: "r.example" is not an address"#),
        ("10.0.0.2:7", "0.0.0.0", "line 5: \"0.0.0.0\" is not the address of one host"),
        ("10.0.0.2:7", "10.0.0.1", r#"line 5: 10.0.0.1:6363 is the address of "o1" too"#),
        ("10.0.0.2:7", "2001:db8::1", "line 5: \"r\" and \"o1\" could not reach each other"),
        ("prefix = '/b'", "", r#"line 6: "o2" is an origin, so it needs a prefix"#),
        ("'/b'", "'/a/b'", "line 8: /a/b overlaps /a"),
        ("'/b'", "'/localhop/b'", "line 8: names under /localhop/b cannot"),
        ("10.0.0.9", "10.0.0.3", "line 9: 10.0.0.3:6363 is the address of the router"),
    ] {
        let error = format!("{:#}", sites::parse(&network, &good.replace(from, to)).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
}
