//! The cases of a sweep: every combination of the flags' lists.

use anyhow::{Result, ensure};
use h2c_net::network::{Network, Node, Role};
use h2c_net::policy::Policy;
use h2c_net::strategy::{Settings, Strategy};
use serde_json::{Value, json};

use super::Args;
use crate::cli::net::cooperation::{Cooperation, vary};
use crate::cli::workload::{Catalogue, count};

const MAX_CASES: usize = 10_000;

#[derive(clap::Args)]
#[group(skip)]
pub struct Catalogues {
    /// The number of objects in the catalogue.
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "10000", value_parser = count::<1, { 1 << 50 }>)]
    objects: Vec<u64>,
    /// The exponent of Zipf's law.
    #[arg(long, value_delimiter = ',', default_value = "0.99")]
    alpha: Vec<f64>,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub cooperation: Cooperation,
    pub cache: Option<u64>,
    pub skew: f64,
    pub catalogue: Catalogue,
}

/// Those that differ only in how the caches cooperate come together.
pub fn of(args: &Args) -> Result<Vec<Case>> {
    let (Catalogues { objects, alpha }, ways) =
        (&args.workload.catalogue, args.cooperation.each(&args.strategy)?);
    let (uses_objects, uses_alpha) = args.workload.uses_catalogue();
    ensure!(
        uses_objects || objects.len() == 1,
        "this workload makes no use of --objects, so it cannot be a list"
    );
    ensure!(uses_alpha || alpha.len() == 1, "this workload makes no use of --alpha, so it cannot be a list");
    let lists = [ways.len(), objects.len(), alpha.len(), args.skew.len(), args.cache.len().max(1)];
    let count = lists.into_iter().fold(1, usize::saturating_mul);
    ensure!(count <= MAX_CASES, "the lists make {count} cases, and the limit is {MAX_CASES}");
    let catalogue = Catalogue { objects: objects[0], alpha: alpha[0] };
    let mut cases = vec![Case { cooperation: ways[0], cache: None, skew: 0.0, catalogue }];
    cases = vary(cases, objects, |case, objects| case.catalogue.objects = objects);
    cases = vary(cases, alpha, |case, alpha| case.catalogue.alpha = alpha);
    cases = vary(cases, &args.skew, |case, skew| case.skew = skew);
    cases = vary(cases, &args.cache, |case, cache| case.cache = Some(cache));
    Ok(vary(cases, &ways, |case, cooperation| case.cooperation = cooperation))
}

/// The map with each of the cache sizes and groupings that `cases` need, and by case, a place among those.
pub fn networks(map: &Network, cases: &[Case]) -> Result<(Vec<Network>, Vec<usize>)> {
    let (mut keys, mut networks, mut places) = (Vec::new(), Vec::new(), Vec::new());
    let sites =
        Some(map.caches()).filter(|caches| !caches.is_empty()).unwrap_or_else(|| map.with_role(Role::Router));
    for case in cases {
        let key = (case.cache, case.cooperation.replicas);
        if !keys.contains(&key) {
            let mut network = map.clone();
            if let Some(cache) = case.cache {
                sites.iter().for_each(|&site| network.nodes[site].cache = cache);
            }
            case.cooperation.group(&mut network)?;
            keys.push(key);
            networks.push(network);
        }
        let place = keys.iter().position(|other| *other == key).expect("it was added");
        ensure!(
            case.cooperation.strategy == Strategy::None || !networks[place].caches().is_empty(),
            "no node has a cache; --cache gives each router one"
        );
        places.push(place);
    }
    Ok((networks, places))
}

impl Case {
    /// Roughly how likely the node is to store a miss, which says how slowly it fills.
    pub fn chance_to_keep(&self, node: &Node) -> f64 {
        let Cooperation { strategy, policy, settings, .. } = self.cooperation;
        let by_strategy = match strategy {
            Strategy::Lcp if settings.chance > 0.0 => settings.chance,
            Strategy::ProbCache => 0.1,
            _ => 1.0,
        };
        by_strategy * if let Policy::QLru(chance) = node.policy.unwrap_or(policy) { chance } else { 1.0 }
    }

    /// The rest of what decides its figures, where that is not the default.
    pub fn settings(&self, args: &Args) -> Vec<(&'static str, Value)> {
        let (Cooperation { strategy, settings, .. }, default) = (self.cooperation, Settings::default());
        let (is_trail, is_load) = (strategy == Strategy::Breadcrumbs, strategy == Strategy::LeastLoaded);
        let all = [
            ("over_ip", strategy.is_hash_routing() && settings.is_over_ip, json!(true)),
            ("edge", strategy == Strategy::Edge && settings.edge_is_nearest, json!("nearest")),
            ("ego", strategy == Strategy::Cl4m && settings.is_ego, json!(true)),
            ("trail", is_trail && settings.trail != default.trail, json!(settings.trail)),
            ("direct_return", is_trail && settings.is_direct_return, json!(true)),
            ("load_window", is_load && settings.window != default.window, json!(settings.window)),
            ("load_lag", is_load && settings.lag != default.lag, json!(settings.lag)),
        ];
        let given = all.into_iter().filter(|setting| setting.1).map(|(flag, _, value)| (flag, value));
        given.chain(args.workload.settings()).collect()
    }

    /// What sets it apart from another, by flag. Null where a flag has no bearing on it.
    pub fn choices(&self, args: &Args) -> [(&'static str, Value); 9] {
        let Cooperation { strategy, policy, settings, replicas } = self.cooperation;
        let (uses_objects, uses_alpha) = args.workload.uses_catalogue();
        [
            ("strategy", json!(strategy.name())),
            ("policy", json!((strategy != Strategy::None).then(|| policy.to_string()))),
            ("chance", json!((strategy == Strategy::Lcp).then_some(settings.chance))),
            ("replicas", json!(replicas)),
            ("hybrid", json!(strategy.is_hash_routing().then_some(settings.hybrid))),
            ("cache", json!(self.cache)),
            ("skew", json!(self.skew)),
            ("objects", json!(uses_objects.then_some(self.catalogue.objects))),
            ("alpha", json!(uses_alpha.then_some(self.catalogue.alpha))),
        ]
    }
}
