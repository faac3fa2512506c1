//! Chooses nodes, by name or by a rule such as `leaves` or `top:10%`.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};

use super::text::{amount, quoted, whole};
use super::{MAX_NODES, check_searches, degrees, rng_for};
use crate::centrality::Betweenness;
use crate::network::{Network, NodeId, Role};

const RULES: &str = "all, routers, consumers, origins, leaves, degree:N, top:N, central:N and random:N";

/// The nodes that any of `choices` picks, in the network's order. `flag` is for messages, and keeps draws apart.
pub fn select(network: &Network, choices: &[String], flag: &str, seed: u64) -> Result<Vec<NodeId>> {
    let mut chosen = Vec::new();
    for choice in choices {
        let context = || format!("in {flag} {}", quoted(choice));
        let found = by_rule(network, choice, flag, seed).with_context(context)?;
        let found = found.map_or_else(|| by_names(network, choice), Ok).with_context(context)?;
        ensure!(!found.is_empty(), "{flag} {} chooses no node", quoted(choice));
        chosen.extend(found);
    }
    chosen.sort();
    chosen.dedup();
    Ok(chosen)
}

/// None if `choice` is not a rule. A rule that ranks or filters looks only at routers.
fn by_rule(network: &Network, choice: &str, flag: &str, seed: u64) -> Result<Option<Vec<NodeId>>> {
    let mut routers = network.with_role(Role::Router);
    let with_degree = |range: RangeInclusive<usize>| {
        let degrees = degrees(network);
        routers.iter().copied().filter(|&router| range.contains(&degrees[router])).collect()
    };
    Ok(Some(match choice.split_once(':').map_or((choice, None), |(rule, rest)| (rule, Some(rest))) {
        ("all", None) => network.node_ids().collect(),
        ("routers", None) => routers,
        ("consumers", None) => network.with_role(Role::Consumer),
        ("origins", None) => network.with_role(Role::Origin),
        ("leaves", None) => with_degree(1..=1),
        ("degree", Some(range)) => with_degree(degree_range(range)?),
        ("name", Some(name)) => vec![network.find(name)?],
        (rule @ ("top" | "central" | "random"), Some(amount)) => {
            let count = how_many(amount, routers.len())?;
            let scores: Vec<f64> = match rule {
                "top" => degrees(network).into_iter().map(|degree| degree as f64).collect(),
                "central" => {
                    check_searches(network, "betweenness")?;
                    Betweenness::of(network).nodes
                }
                _ => {
                    let mut rng = rng_for(flag, seed);
                    network.nodes.iter().map(|_| rng.f64()).collect()
                }
            };
            routers.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
            routers.truncate(count);
            routers
        }
        _ => return Ok(None),
    }))
}

/// `2`, `2-4` or `3-`.
fn degree_range(text: &str) -> Result<RangeInclusive<usize>> {
    let (least, most) = text.split_once('-').unwrap_or((text, text));
    let degree = |text| whole(text, "the degree", MAX_NODES).map(|degree| degree as usize);
    Ok(degree(least)?..=if most.is_empty() { usize::MAX } else { degree(most)? })
}

/// A count, or a share such as `10%`, which is rounded down but not to zero.
fn how_many(text: &str, routers: usize) -> Result<usize> {
    let count = match text.strip_suffix('%') {
        Some(percent) => {
            let percent = amount(percent, "the share")?;
            ensure!(percent > 0.0 && percent <= 100.0, "a share must be above 0% and at most 100%");
            ((percent * routers as f64 / 100.0) as usize).max(1)
        }
        None => whole(text, "the count", MAX_NODES)? as usize,
    };
    ensure!(count <= routers, "there are only {routers} routers");
    Ok(count)
}

/// The node with this name, or else those with this label, or else those whose names start as `host*` does.
fn by_name(network: &Network, name: &str) -> Vec<NodeId> {
    if let Ok(node) = network.find(name) {
        return vec![node];
    }
    let matches = |&node: &NodeId| {
        let node = &network.nodes[node];
        node.label.as_deref() == Some(name)
            || name.strip_suffix('*').is_some_and(|start| node.name.starts_with(start))
    };
    network.node_ids().filter(matches).collect()
}

/// A name may hold commas, as RocketFuel's do, so the whole text is tried before its parts.
fn by_names(network: &Network, text: &str) -> Result<Vec<NodeId>> {
    let mut found = by_name(network, text);
    if !found.is_empty() {
        return Ok(found);
    }
    for name in text.split(',').map(str::trim) {
        let named = by_name(network, name);
        if named.is_empty() {
            let known =
                network.nodes.iter().flat_map(|node| [Some(&node.name), node.label.as_ref()]).flatten();
            let likeness = |other: &String| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
            let nearest = known.min_by(|a, b| likeness(b).total_cmp(&likeness(a))).map_or("", String::as_str);
            bail!(
                "no node is called {}; the nearest is {}, and the rules are {RULES}",
                quoted(name),
                quoted(nearest)
            );
        }
        found.extend(named);
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    /// Two stars, `a` and `b`, joined through `m,n`.
    fn choose(choice: &str, seed: u64) -> Result<String> {
        let links =
            [("a", "a1"), ("a", "a2"), ("a", "m,n"), ("m,n", "b"), ("b", "all"), ("b", "c"), ("b", "o")];
        let mut network = from_links(&links.map(|(a, b)| (a, b, 1.0)), 0);
        network.nodes[1].label = Some("Oslo".into());
        let chosen = select(&network, &[choice.into()], "--flag", seed)?;
        Ok(chosen.iter().map(|&node| &*network.nodes[node].name).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn rules_and_names_choose_their_nodes() {
        for (choice, chosen) in [
            ("all", "a a1 a2 m,n b all c o"),
            ("name:all", "all"),
            ("origins", "o"),
            ("leaves", "a1 a2 all"),
            ("degree:2", "m,n"),
            ("degree:2-3", "a m,n"),
            ("degree:3-", "a b"),
            ("top:1", "b"),
            ("top:49%", "a b"),
            ("top:1%", "b"),
            ("central:3", "a m,n b"),
            ("m,n", "m,n"),
            ("b, Oslo", "a1 b"),
            ("a*", "a a1 a2 all"),
        ] {
            assert_eq!(choose(choice, 0).unwrap(), chosen, "{choice}");
        }
    }

    #[test]
    fn a_seed_fixes_a_random_choice_of_routers() {
        let draws: std::collections::BTreeSet<_> =
            (0..100).map(|seed| choose("random:1", seed).unwrap()).collect();
        assert_eq!(Vec::from_iter(draws), ["a", "a1", "a2", "all", "b", "m,n"]);
        assert_eq!(choose("random:3", 7).unwrap(), choose("random:50%", 7).unwrap());
    }

    #[test]
    fn a_choice_that_cannot_be_met_is_refused() {
        for (choice, message) in [
            ("oslo", r#"no node is called "oslo"; the nearest is "Oslo""#),
            ("top:7", "only 6 routers"),
            ("degree:9", "chooses no node"),
            ("random:101%", "at most 100%"),
        ] {
            let error = format!("{:#}", choose(choice, 0).unwrap_err());
            assert!(error.contains(message), "{error}");
        }
    }
}
