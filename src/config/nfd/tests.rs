use std::path::Path;

use super::{import, is_nfd_format};
use crate::config::Config;

const HUB: &str = include_str!("../../../tests/vectors/nfd.conf");

fn table(text: &str) -> toml::Table {
    let imported = import(text, Path::new("/etc/ndn")).unwrap();
    Config::parse(&imported.toml).unwrap().check().unwrap();
    imported.toml.parse().unwrap()
}

#[test]
fn a_hub_keeps_its_meaning() {
    let expected = r#"
        threads = { pin = false, poll = "sleep" }
        log.level = "info"
        cache = { reserve = false, max_packets = 1000, dram = "9MiB" }
        forwarding = { accept_data_from = "any", unsolicited_data = "admit-local", regions = ["/site/router"] }
        limits.idle_timeout = "300s"
        links.udp_mtu = 1452
        authorize = [{ certificate = "any", modules = ["faces", "fib", "strategy-choice"] }]
        strategy = [
            { prefix = "/", name = "asf/max-timeouts~5" },
            { prefix = "/ndn/broadcast", name = "asf/max-timeouts~5" },
            { prefix = "/site", name = "access" },
        ]
        [listen]
        unix = "/run/nfd/hub.sock"
        tcp = ["0.0.0.0:6364"]
        udp = ["0.0.0.0:6363", "[::]:6363"]
        websocket = ["0.0.0.0:9696", "[::]:9696"]
        local_subnets = ["127.0.0.0/8", "::1/128"]
        local_websockets = true
        [multicast]
        udp = ["*", "!docker*"]
        udp_groups = ["224.0.23.170:56363", "[ff02::1234]:56363"]
        udp_ad_hoc = false
        ethernet = ["*"]
        ethernet_ad_hoc = false
        [rib]
        readvertise_nlsr = true
        local.anchors = ["any"]
        announcements.anchors = []
        [rib.remote]
        anchors = ["/etc/ndn/anchors/"]
        accept_expired_anchors = true
        refresh = "1s"
        [[rib.remote.rule]]
        id = "commands"
        for = "interest"
        filter = [{ regex = '^<localhop><nfd><rib>[<register><unregister><announce>]<>{,3}$' }]
        checker = [{ signature = "ecdsa-sha256", key_regex = '^<>*<KEY><>{1,3}$' }]
        [[rib.remote.rule]]
        id = "certificates"
        for = "data"
        filter = []
        [[rib.remote.rule.checker]]
        signature = "ecdsa-sha256"
        key_regex = '^(<>*)<KEY><>{1,3}$'
        key_expand = '\1'
        relation = "is-prefix-of"
        packet_regex = '^(<>*)$'
        packet_expand = '\1'
    "#;
    assert_eq!(table(HUB), expected.parse().unwrap());
    assert_eq!(table(&HUB.replace('\n', "\r\n")), table(HUB));
    let warnings = import(HUB, Path::new("/")).unwrap().warnings;
    let [module, websocket] = &warnings[..] else { panic!("{warnings:?}") };
    assert_eq!(module, "line 5, ndn.security.Validator: H2C has one log level, and ignores those of modules");
    assert!(websocket.contains("any web page"));
}

#[test]
fn what_has_no_equivalent_is_named_with_its_line() {
    let text = "general { user ndn }\nforwarder { default_hop_limit 9 }\ntables { cs_policy priority_fifo\ncs_max 1 }\n\
                face_system { unix { } netdev_bound { rule { } } }\nrib { auto_prefix_propagate { } }";
    let warnings = import(text, Path::new("/nowhere")).unwrap().warnings;
    let places: Vec<_> =
        warnings.iter().filter_map(|warning| warning.strip_prefix("line ")?.split(':').next()).collect();
    assert_eq!(
        places,
        [
            "1, user",
            "2, default_hop_limit",
            "4, cs_max",
            "3, cs_policy",
            "5, rule",
            "6, auto_prefix_propagate"
        ]
    );
    assert_eq!(warnings.iter().filter(|warning| warning.contains("as in NFD")).count(), 2);
}

#[test]
fn the_first_of_two_tables_settings_counts_as_in_nfd() {
    let text = "tables\n{\ncs_unsolicited_policy drop-all\ncs_unsolicited_policy admit-all\n}";
    let super::Imported { toml, warnings } = import(text, Path::new("/")).unwrap();
    assert!(toml.contains("drop-all") && warnings[0].starts_with("line 4"), "{toml} {warnings:?}");
}

#[test]
fn a_fault_is_refused_with_its_line() {
    let cases = [
        ("cs_max_packets 1000", "cs_max_packets lots", "line 9, cs_max_packets"),
        ("admit-local", "admit-some", "line 10, cs_unsolicited_policy"),
        ("strategy/access", "strategy/ncc", "line 16, /site"),
        ("enable_v6 no", "enable_v6 false", "expected yes or no"),
        ("unicast_mtu 1452", "unicast_mtu 9000", "from 64 to 8800"),
        ("ifname docker*", "subnet 10.0.0.0/33", "prefix length"),
        ("\"/run/nfd/hub.sock\"", "\"/run", "line 22: a quote is not closed"),
        ("k-expand \\\\1", "k-expand \\1", "write it twice"),
        ("k-expand \\\\1", "k-expand \\\\2", "a group that its pattern lacks"),
        ("for interest", "for interest fliter { }", "fliter: expected one of"),
        ("localhop_security", "localhop_secuirty", "expected one of"),
        ("{ faces", "{ rib \"\" faces", "unknown variant `rib`"),
        ("readvertise_nlsr yes\n}", "", "line 43: the section \"rib\" is not closed"),
        ("log\n", "; the log\rlog\n", "carriage return"),
        ("log\n", "#include \"more.conf\"\nlog\n", "#include is not read"),
    ];
    for (good, bad, message) in cases {
        let error =
            import(&HUB.replacen(good, bad, 1), Path::new("/")).err().map(|error| format!("{error:#}"));
        assert!(error.as_ref().is_some_and(|error| error.contains(message)), "{bad}: {error:?}");
    }
}

#[test]
fn the_format_is_told_by_the_text_unless_the_name_says_toml() {
    let is_nfd = |path: &str, text| is_nfd_format(Path::new(path), text);
    assert!(is_nfd("hub", HUB) && is_nfd("hub", "\ngeneral \"\"\n") && is_nfd("nfd.conf", "tabels {\n}"));
    assert!(
        !is_nfd("h2c.conf", "# x\n[log]\n")
            && !is_nfd("h2c.conf", "log = {}")
            && !is_nfd("a.toml", HUB)
            && !is_nfd("a.conf", "")
    );
}
