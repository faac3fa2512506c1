use h2c_wire::interest::Interest;
use h2c_wire::testing::name;
use h2c_wire::uri::Uri;

use super::pattern::{Pattern, Template};
use super::replay::Replays;
use super::samples::{ALWAYS, issue, trusting};
use super::signed::Signed;
use super::signer::Signer;
use super::validator::{Chain, Progress, Validator};
use crate::config::security::Trust;

/// In 2033.
const NOW_MS: u64 = 2_000_000_000_000;
const PAST: [&str; 2] = ["20200101T000000", "20330101T000000"];

fn command(signer: &Signer) -> Signed {
    Signed::of_interest(
        &Interest::parse(&signer.command(&name("/localhop/nfd/rib/register/p"), 1000)[..]).unwrap(),
    )
    .unwrap()
}

/// How many certificates it took, or why it failed.
fn judge(validator: &mut Validator, packet: Signed, known: &[&[u8]], unix_ms: u64) -> Result<usize, String> {
    let (mut chain, text) = (Chain::new(packet), |error: anyhow::Error| format!("{error:#}"));
    for fetched in 0.. {
        if validator.advance(&mut chain, unix_ms).map_err(text)? == Progress::Accepted {
            return Ok(fetched);
        }
        let is_wanted = |packet: &&&[u8]| {
            h2c_wire::Data::parse(packet).unwrap().name().as_bytes().starts_with(chain.wanted())
        };
        chain.add(known.iter().find(is_wanted).ok_or("unknown")?, unix_ms).map_err(text)?;
    }
    unreachable!()
}

fn validator(trust: Trust) -> Validator {
    Validator::new(trust, NOW_MS, &mut Vec::new()).unwrap()
}

#[test]
fn a_chain_is_fetched_once_and_lasts_only_as_long_as_its_weakest_certificate() {
    let (root, anchor) = issue("/ndn", "root", None, ALWAYS);
    let (site, site_certificate) =
        issue("/ndn/site", "site", Some(&root), ["20200101T000000", "20330518T033400"]);
    let (user, user_certificate) = issue("/ndn/site/user", "user", Some(&site), ALWAYS);
    let (validator, known) = (&mut validator(trusting(&anchor)), [&site_certificate[..], &user_certificate]);
    assert_eq!(judge(validator, command(&user), &known, NOW_MS), Ok(2));
    assert_eq!(judge(validator, command(&user), &[], NOW_MS + 40_000), Ok(0));
    assert_eq!(judge(validator, command(&root), &[], NOW_MS), Ok(0));
    assert!(
        judge(validator, command(&user), &known, NOW_MS + 41_000)
            .unwrap_err()
            .contains("/ndn/site/KEY/k/issuer/v=1 has expired")
    );
}

#[test]
fn each_kind_of_bad_chain_is_refused_with_its_cause() {
    let (root, anchor) = issue("/ndn", "root", None, ALWAYS);
    let (site, site_certificate) = issue("/ndn/site", "site", Some(&root), ALWAYS);
    let (false_root, _) = issue("/ndn", "other", None, ALWAYS);
    let cases = [
        (issue("/ndn/a", "a", Some(&false_root), ALWAYS), "the signature is wrong"),
        (issue("/ndn/a", "a", None, ALWAYS), "signs itself"),
        (issue("/ndn/a", "a", Some(&root), PAST), "has expired"),
        (issue("/ndn/a", "a", Some(&root), ["20400101T000000", ALWAYS[1]]), "not valid yet"),
        (issue("/ndn/elsewhere", "a", Some(&site), ALWAYS), "does not let"),
        (
            (issue("/ndn/a", "thief", None, ALWAYS).0, issue("/ndn/a", "a", Some(&root), ALWAYS).1),
            "the signature is wrong",
        ),
    ];
    let validator = &mut validator(trusting(&anchor));
    for ((signer, certificate), cause) in cases {
        let verdict = judge(validator, command(&signer), &[&certificate, &site_certificate], NOW_MS);
        assert!(verdict.as_ref().is_err_and(|text| text.contains(cause)), "{verdict:?} is not {cause}");
    }
    let altered = Signed { covered: [&command(&root).covered[..], b"!"].concat(), ..command(&root) };
    assert_eq!(judge(validator, altered, &[], NOW_MS).unwrap_err(), "the signature is wrong");
    let vague = Signed { locator: name("/ndn"), ..command(&root) };
    assert_eq!(judge(validator, vague, &[&anchor], NOW_MS).unwrap_err(), "/ndn does not name a key");
}

#[test]
fn a_chain_has_a_limit() {
    let (mut signer, anchor) = issue("/a", "root", None, ALWAYS);
    let mut certificates = Vec::new();
    for depth in 2..=10 {
        let certificate;
        (signer, certificate) = issue(&"/a".repeat(depth), "key", Some(&signer), ALWAYS);
        certificates.push(certificate);
        let known: Vec<_> = certificates.iter().map(Vec::as_slice).collect();
        assert_eq!(
            judge(&mut validator(trusting(&anchor)), command(&signer), &known, NOW_MS).ok(),
            (depth < 10).then_some(depth - 1)
        );
    }
}

#[test]
fn an_expired_anchor_counts_only_if_the_settings_say_so() {
    let (root, anchor) = issue("/ndn", "root", None, PAST);
    for accept_expired_anchors in [false, true] {
        let (trust, mut warnings) = (Trust { accept_expired_anchors, ..trusting(&anchor) }, Vec::new());
        let validator = &mut Validator::new(trust, NOW_MS, &mut warnings).unwrap();
        assert_eq!(
            (judge(validator, command(&root), &[], NOW_MS).is_ok(), warnings.len()),
            (accept_expired_anchors, 1)
        );
    }
}

#[test]
fn the_first_rule_that_applies_decides() {
    let (root, anchor) = issue("/ndn", "root", None, ALWAYS);
    let passes = |rules: &str| {
        let rules = toml::from_str::<Trust>(rules).unwrap().rules;
        judge(&mut validator(Trust { rules, ..trusting(&anchor) }), command(&root), &[], NOW_MS).is_ok()
    };
    let rule = |filter: &str, checker: &str| {
        format!("[[rule]]\nfor = 'interest'\nfilter = [{filter}]\nchecker = [{checker}]\n")
    };
    let cases = [
        ("", "{}", true),
        ("{name = '/localhop'}", "{key_name = '/ndn', relation = 'equal'}", true),
        ("{name = '/localhost'}", "{}", false),
        ("{regex = '^<localhop><nfd><rib>[<register><unregister>]<>$'}", "{signature = 'ed25519'}", true),
        ("", "{signature = 'ecdsa-sha256'}", false),
        ("", "{key_name = '/ndn', relation = 'is-strict-prefix-of'}", false),
        ("", "{key_regex = '^<other>'}, {key_regex = '^<ndn><KEY><>{1,3}$'}", true),
        ("", "{hierarchical = true}", false),
        (
            "",
            r"{key_regex = '^(<>)', key_expand = '<nfd>', relation = 'equal', packet_regex = '^<>(<>)', packet_expand = '\1'}",
            true,
        ),
    ];
    for (filter, checker, expected) in cases {
        assert_eq!(passes(&rule(filter, checker)), expected, "{filter} {checker}");
    }
    assert!(!passes(&(rule("", "{key_name = '/other'}") + &rule("", "{}"))) && !passes("rule = []"));
}

#[test]
fn a_command_counts_once_and_only_near_its_time() {
    let (mut replays, signer) = (Replays::default(), issue("/a", "a", None, ALWAYS).0);
    let at = |unix_ms| Signed { unix_ms: Some(unix_ms), ..command(&signer) };
    let mut takes = |signed_ms, now_ms| {
        replays.check(&at(signed_ms), now_ms).map(|()| replays.note(&at(signed_ms))).is_ok()
    };
    assert_eq!(
        [NOW_MS - 120_001, NOW_MS + 120_001, NOW_MS, NOW_MS, NOW_MS - 1, NOW_MS + 1]
            .map(|ms| takes(ms, NOW_MS)),
        [false, false, true, false, false, true]
    );
    assert!(!takes(NOW_MS + 1, NOW_MS + 120_001) && !takes(NOW_MS + 1, NOW_MS + 120_002));
}

#[test]
fn patterns_match_and_expand_as_in_ndn_cxx() {
    let cases = [
        ("^<A><B>{2,4}<C>$", r"\0", "/A/B/B/C", Some("/A/B/B/C")),
        ("^<A><B>{2,4}<C>$", "", "/A/B/C", None),
        ("^<A><B>{,1}<C>", "", "/A/C/D", Some("/")),
        ("^[^<ndn>]", "", "/ndn/a", None),
        ("^[^<ndn>]", "", "/", None),
        ("^<A>(<>{2})<B>(<>)", r"\1<x>\2", "/A/C/D/B/E", Some("/C/D/x/E")),
        ("^([<A><B><C>]+)$", r"\1", "/C/A/B", Some("/C/A/B")),
        ("^([<A><B><C>])+$", r"\1", "/C/A/B", Some("/B")),
        ("^(<>*)<KEY><>{1,3}$", r"\1", "/a/KEY/b/KEY/1", Some("/a/KEY/b")),
        ("<ab*c>(<>)", r"\1", "/dc/abbc/x/ac/y", Some("/y")),
        ("<b>$", "", "/b/a", None),
        ("^<(.*)\\.(.*)><v=1>", r"\2\1", "/ucla.edu/v=1", Some("/edu/ucla")),
        ("^<%C1.Router>", "", "/%C1.Router/a", Some("/")),
        ("^(<>?)*<end>", "", "/a/b/end", Some("/")),
    ];
    for (text, template, uri, expected) in cases {
        let pattern: Pattern = text.parse().unwrap();
        let filled = pattern
            .find(&name(uri))
            .unwrap()
            .map(|groups| Template::new(template, &pattern).unwrap().fill(&name(uri), &groups));
        assert_eq!(filled.map(|name| Uri(&name).to_string()).as_deref(), expected, "{text} on {uri}");
    }
    for bad in ["", "ndn", "^<a", "(<a>", "<a>)", "[<a>", "<a>{3,1}", "<a>{}", "<(>"] {
        assert!(bad.parse::<Pattern>().is_err(), "{bad}");
    }
    let slow: Pattern = "^(<>*)*(<>*)*<end>".parse().unwrap();
    assert!(slow.find(&name(&"/a".repeat(40))).is_err() && slow.find(&name(&"/a".repeat(680))).is_err());
}
