//! Measured beside predicted, as tables. These structures are also the JSON, so fields are never renamed.

use std::collections::BTreeMap;

use h2c_net::deploy::Deployment;
use h2c_net::network::NodeId;
use h2c_net::policy::Policy;
use h2c_net::sim::Outcome;
use h2c_net::strategy::Strategy;
use h2c_tools::report::table::Table;
use serde::Serialize;

use crate::cli::net::cooperation::Cooperation;
use crate::cli::percent;
use crate::emulate::{Load, Measured};

#[derive(Serialize)]
pub struct Report {
    pub nodes: usize,
    pub warm_up: u64,
    /// Those that were measured.
    pub requests: u64,
    /// The most that were in flight.
    pub window: usize,
    /// Why latency was not measured, if it was not.
    pub latency_note: Option<String>,
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
struct Pair<T = f64> {
    measured: T,
    predicted: T,
}

#[derive(Serialize)]
pub struct Run {
    #[serde(skip)]
    title: String,
    strategy: &'static str,
    policy: String,
    /// These three are absent where they do not apply.
    chance: Option<f64>,
    hybrid: Option<f64>,
    replicas: Option<u64>,
    hit_ratio: Pair,
    origin_load: Pair,
    latency_ms: Pair<Option<f64>>,
    pub losses: Losses,
    /// The routers' counters of drops, joined Interests and abandoned redirects, where they are not zero.
    mishaps: BTreeMap<&'static str, u64>,
    caches: Vec<Cache>,
    origins: Vec<Origin>,
}

#[derive(Serialize)]
pub struct Losses {
    timeouts: u64,
    nacks: u64,
    pub wrong: u64,
}

#[derive(Serialize)]
struct Cache {
    node: String,
    requests: Pair,
    hits: Pair,
    /// Absent if it was never asked.
    hit_ratio: Pair<Option<f64>>,
}

#[derive(Serialize)]
struct Origin {
    node: String,
    requests: Pair,
}

/// The strategy, with whatever else sets the run apart.
pub fn title(&Cooperation { strategy, policy, settings, replicas }: &Cooperation) -> String {
    let parts = [
        Some(strategy.to_string()),
        (strategy == Strategy::Lcp).then(|| format!("chance {}", settings.chance)),
        (settings.hybrid > 0.0).then(|| format!("hybrid {}", settings.hybrid)),
        replicas.map(|count| format!("replicas {count}")),
        (policy != Policy::Lru && strategy != Strategy::None).then(|| policy.to_string()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

impl Run {
    pub fn new(
        cooperation: &Cooperation,
        deployment: &Deployment<'_>,
        load: &Load<'_>,
        measured: Measured,
        predicted: &Outcome,
    ) -> Self {
        let (network, tally) = (deployment.network(), &measured.tally);
        let cache = |node: NodeId| {
            let (real, simulated) = (measured.nodes[node], predicted.nodes[node]);
            let requests = Pair { measured: real.requests, predicted: simulated.requests as f64 };
            let hits = Pair { measured: real.hits, predicted: simulated.hits as f64 };
            let ratio = |hits: f64, requests: f64| (requests > 0.0).then(|| hits / requests);
            let hit_ratio = Pair {
                measured: ratio(hits.measured, requests.measured),
                predicted: ratio(hits.predicted, requests.predicted),
            };
            Cache { node: network.nodes[node].name.clone(), requests, hits, hit_ratio }
        };
        let origin = |(&node, &measured): (&NodeId, &f64)| Origin {
            node: network.nodes[node].name.clone(),
            requests: Pair { measured, predicted: predicted.nodes[node].origin_requests as f64 },
        };
        let caches = network.node_ids().filter(|&node| deployment.routers[node].cache.objects > 0);
        let share = |count: f64| count / predicted.requests as f64;
        let mean_ms = tally.latency.as_secs_f64() * 1e3 / tally.answered as f64;
        let Cooperation { strategy, policy, settings, replicas } = *cooperation;
        Self {
            title: title(cooperation),
            strategy: strategy.name(),
            policy: policy.to_string(),
            chance: (strategy == Strategy::Lcp).then_some(settings.chance),
            hybrid: strategy.is_hash_routing().then_some(settings.hybrid),
            replicas,
            hit_ratio: Pair {
                measured: share(measured.nodes.iter().map(|node| node.hits).sum()),
                predicted: predicted.hit_ratio,
            },
            origin_load: Pair {
                measured: share(measured.origins.iter().sum()),
                predicted: predicted.origin_load(),
            },
            latency_ms: Pair {
                measured: (load.has_delays && tally.answered > 0).then_some(mean_ms),
                predicted: Some(predicted.latency_ms),
            },
            losses: Losses { timeouts: tally.timeouts, nacks: tally.nacks, wrong: tally.wrong },
            caches: caches.map(cache).collect(),
            origins: load.requests.demand.origins.iter().zip(&measured.origins).map(origin).collect(),
            mishaps: measured.mishaps,
        }
    }

    fn details(&self) -> Option<String> {
        let mut table = Table::new(&[
            "NODE",
            "ASKED",
            "(PREDICTED)",
            "ANSWERED",
            "(PREDICTED)",
            "HIT RATIO",
            "(PREDICTED)",
        ]);
        let whole = |pair: &Pair| [pair.measured, pair.predicted].map(|count| format!("{count:.0}"));
        for Cache { node, requests, hits, hit_ratio } in &self.caches {
            let ([a, b], [c, d]) = (whole(requests), whole(hits));
            let [e, f] =
                [hit_ratio.measured, hit_ratio.predicted].map(|ratio| ratio.map_or("-".into(), percent));
            table.row(&[node, &a, &b, &c, &d, &e, &f]);
        }
        for Origin { node, requests } in &self.origins {
            let [a, b] = whole(requests);
            table.row(&[node, &a, &b, &a, &b, &"origin"]);
        }
        (!self.caches.is_empty()).then(|| format!("{}:\n{table}\n\n", self.title))
    }

    fn remarks(&self) -> Option<String> {
        let Losses { timeouts, nacks, wrong } = self.losses;
        let losses = [("timeouts", timeouts), ("Nacks", nacks), ("wrong Data", wrong)];
        let counts = losses.into_iter().chain(self.mishaps.clone()).filter(|count| count.1 > 0);
        let counts: Vec<_> = counts.map(|(name, count)| format!("{name} {count}")).collect();
        (!counts.is_empty())
            .then(|| format!("\nNot in the simulation of {}: {}.", self.title, counts.join(", ")))
    }
}

impl Report {
    pub fn text(&self) -> String {
        let mut table = Table::new(&[
            "STRATEGY",
            "HIT RATIO",
            "(PREDICTED)",
            "ORIGIN LOAD",
            "(PREDICTED)",
            "LATENCY",
            "(PREDICTED)",
            "LOST",
        ]);
        for Run { title, hit_ratio, origin_load, latency_ms, losses, .. } in &self.runs {
            let [a, b, c, d] =
                [hit_ratio.measured, hit_ratio.predicted, origin_load.measured, origin_load.predicted]
                    .map(percent);
            let [e, f] = [latency_ms.measured, latency_ms.predicted]
                .map(|latency| latency.map_or("-".into(), |ms| format!("{ms:.2} ms")));
            table.row(&[title, &a, &b, &c, &d, &e, &f, &(losses.timeouts + losses.nacks + losses.wrong)]);
        }
        let details: String = self.runs.iter().filter_map(Run::details).collect();
        let remarks: String = self.runs.iter().filter_map(Run::remarks).collect();
        let note = self
            .latency_note
            .as_ref()
            .map_or(String::new(), |why| format!("\nLatency was not measured: {why}."));
        let Self { nodes, warm_up, requests, window, .. } = self;
        let pace = match window {
            1 => "one at a time".into(),
            _ => format!("{window} at a time, so they could pass each other"),
        };
        format!(
            "{details}{table}\n\n{nodes} routers, {requests} requests after a warm-up of {warm_up}, {pace}.{note}{remarks}"
        )
    }
}
