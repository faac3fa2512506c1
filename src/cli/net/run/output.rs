//! The results of `h2c net run` as text, as JSON and as a page.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use h2c_net::demand::Demand;
use h2c_net::network::{Link, Network, NodeId};
use h2c_net::policy::Policy;
use h2c_net::report::{self, Run};
use h2c_net::sim::front_objects;
use h2c_net::summary::Summary;
use h2c_tools::plan::popularity::Law;
use h2c_tools::report::html::Page;
use h2c_tools::report::shell_word;
use serde_json::{Map, Value, json};

use super::Args;
use super::cases::Case;

/// A change in the hit ratio between a run's halves that is worth a word, if it is also beyond chance.
const NOTABLE_DRIFT: f64 = 0.005;

pub struct Row<'a> {
    pub case: Case,
    pub network: &'a Network,
    pub warm_up: u64,
    pub repeats: usize,
    pub summary: Summary,
}

impl Row<'_> {
    fn requests(&self) -> u64 {
        self.summary.total.requests / self.repeats as u64
    }

    fn tilt(&self, args: &Args) -> Option<(NodeId, f64)> {
        let Law { objects, alpha, .. } =
            args.workload.law_of(self.case.catalogue).filter(|law| law.one_timers == 0.0)?;
        Demand::new(self.network, self.case.skew).ok()?.tilt(objects, alpha)
    }

    /// What a reader must know to trust the figures.
    fn notes(&self, args: &Args) -> Vec<String> {
        let (total, cooperation) = (&self.summary.total, self.case.cooperation);
        let mut notes = Vec::new();
        // The difference between two halves has a deviation of at most one over the root of the requests.
        let notable = NOTABLE_DRIFT.max(4.0 / (total.requests as f64).sqrt());
        if args.workload.is_independent() && total.drift.is_some_and(|drift| drift > notable) {
            let strategy = cooperation.strategy;
            notes
                .push(format!("Under {strategy} the hit ratio was still rising, so --warm-up is too short."));
        }
        if args.count.is_some_and(|count| self.requests() < count) {
            notes.push(format!(
                "The requests ended after {} were counted, short of --count.",
                self.requests()
            ));
        }
        if total.is_min_inexact {
            let strategy = cooperation.strategy;
            notes.push(format!(
                "Under {strategy} the caches change each other's future, so min is not a bound."
            ));
        }
        let nodes = &self.network.nodes;
        if nodes.iter().any(|node| node.ssd > 0 && node.policy.unwrap_or(cooperation.policy) != Policy::H2c) {
            notes.push("Policies other than h2c take a node's cache and ssd as one cache.".into());
        }
        let caches = || nodes.iter().filter(|node| node.cache > 0);
        if caches().any(|node| node.policy.unwrap_or(cooperation.policy) == Policy::Climb) {
            notes.push(
                "A large climb cache goes on improving long after it is full, so try a longer --warm-up."
                    .into(),
            );
        }
        let hybrid = cooperation.settings.hybrid;
        if hybrid > 0.0 && caches().any(|node| front_objects(node.cache, hybrid) == 0) {
            notes.push(format!(
                "Some caches are too small for --hybrid {hybrid} to give them a part for passing objects."
            ));
        }
        if let Some((origin, share)) = self.tilt(args) {
            notes.push(format!(
                "The hottest objects give the origin {:?} {:.0}% of the requests, with every seed.",
                nodes[origin].name,
                100.0 * share
            ));
        }
        let own = nodes.iter().filter_map(|node| node.policy).filter(|&policy| policy != cooperation.policy);
        let own: BTreeSet<_> = own.map(|policy| policy.to_string()).collect();
        if !own.is_empty() {
            notes
                .push(format!("Some caches have a policy of their own: {}.", Vec::from_iter(own).join(", ")));
        }
        notes
    }

    fn json(&self, args: &Args) -> Value {
        let (total, network) = (&self.summary.total, self.network);
        let mut fields: Map<_, _> = self
            .case
            .choices(args)
            .into_iter()
            .chain(self.case.settings(args))
            .map(|(flag, value)| (flag.into(), value))
            .collect();
        for (name, estimate) in self.summary.figures() {
            fields.extend([
                (name.into(), json!(estimate.mean)),
                (format!("{name}_ci95"), json!(estimate.margin)),
            ]);
        }
        let share = |count: u64| count as f64 / total.requests as f64;
        let node = |id: NodeId| {
            let (node, counts) = (&network.nodes[id], total.nodes[id]);
            json!({
                "name": node.name,
                "role": node.role,
                "cache": node.cache,
                "group": node.group,
                "asked": share(counts.requests),
                "answered": share(counts.hits + counts.origin_requests),
                "hit_ratio": (counts.requests > 0).then(|| counts.hits as f64 / counts.requests as f64),
            })
        };
        let link = |(link, counts): (&Link, &[u64; 2])| json!({ "ends": link.ends.map(|end| &network.nodes[end].name), "load_to": counts.map(share) });
        let rest = [
            ("seed", json!(args.workload.seed())),
            ("repeats", json!(self.repeats)),
            ("warm_up", json!(self.warm_up)),
            ("count", json!(self.requests())),
            ("simulated_only", json!(self.case.cooperation.strategy.simulated_only())),
            ("notes", json!(self.notes(args))),
        ];
        fields.extend(rest.map(|(name, value)| (name.into(), value)));
        if args.nodes {
            fields.insert("nodes".into(), network.node_ids().map(node).collect());
            fields.insert("links".into(), network.links.iter().zip(&total.links).map(link).collect());
        }
        fields.into()
    }
}

pub fn json(args: &Args, rows: &[Row<'_>]) -> Value {
    match rows {
        [only] => only.json(args),
        _ => rows.iter().map(|row| row.json(args)).collect(),
    }
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string().trim_end_matches(".0").to_owned(), str::to_owned)
}

/// The rows, each named by its strategy and the choices that differ among them, and a sentence on what they share.
fn describe<'a>(args: &Args, rows: &'a [Row<'a>]) -> (Vec<Run<'a>>, String) {
    let choices: Vec<_> = rows.iter().map(|row| row.case.choices(args)).collect();
    let (mut names, mut shared) =
        (choices.iter().map(|row| plain(&row[0].1)).collect::<Vec<_>>(), Vec::new());
    for at in 1..choices[0].len() {
        let given: Vec<_> = choices.iter().map(|row| &row[at]).filter(|choice| !choice.1.is_null()).collect();
        match given.first() {
            Some(first) if given.iter().any(|other| other != first) => {
                for (name, row) in names.iter_mut().zip(&choices).filter(|(_, row)| !row[at].1.is_null()) {
                    *name += &format!(" {}={}", row[at].0, plain(&row[at].1));
                }
            }
            Some((flag, value)) if *flag == "alpha" || *value != 0.0 => {
                shared.push(format!("{flag} {}", plain(value)))
            }
            _ => {}
        }
    }
    for (flag, value) in rows.iter().flat_map(|row| row.case.settings(args)) {
        let flag = flag.replace('_', "-");
        let setting = if value == true { flag } else { format!("{flag} {}", plain(&value)) };
        if !shared.contains(&setting) {
            shared.push(setting);
        }
    }
    let span = |of: &dyn Fn(&Row<'_>) -> u64| match (rows.iter().map(of).min(), rows.iter().map(of).max()) {
        (Some(least), Some(most)) if least < most => format!("{least} to {most}"),
        (_, most) => most.unwrap_or(0).to_string(),
    };
    let mut about =
        format!("{} requests after a warm-up of {}", span(&|row| row.requests()), span(&|row| row.warm_up));
    if !shared.is_empty() {
        about += &format!(", with {}", shared.join(", "));
    }
    about += &match rows[0].repeats {
        1 => ".".into(),
        repeats => format!(". Means of {repeats} seeds, with 95% confidence intervals."),
    };
    let run = |(row, name): (&'a Row<'a>, String)| Run { name, network: row.network, summary: &row.summary };
    (rows.iter().zip(names).map(run).collect(), about)
}

fn all_notes(args: &Args, rows: &[Row<'_>]) -> Vec<String> {
    let mut by_reason = BTreeMap::<_, BTreeSet<_>>::new();
    for strategy in rows.iter().map(|row| row.case.cooperation.strategy) {
        if let Some(reason) = strategy.simulated_only() {
            by_reason.entry(reason).or_default().insert(strategy.name());
        }
    }
    let simulated_only = |(reason, names): (_, BTreeSet<_>)| {
        format!("Simulated only, since {reason}: {}.", Vec::from_iter(names).join(", "))
    };
    let notes: BTreeSet<_> = rows.iter().flat_map(|row| row.notes(args)).collect();
    notes.into_iter().chain(by_reason.into_iter().map(simulated_only)).collect()
}

pub fn text(args: &Args, rows: &[Row<'_>]) -> String {
    let (runs, about) = describe(args, rows);
    let mut parts = vec![about, report::comparison(&runs).to_string()];
    if args.nodes {
        parts.extend(runs.iter().map(|run| format!("{}:\n{}", run.name, report::nodes(run))));
    }
    parts.extend(Some(all_notes(args, rows).join("\n")).filter(|notes| !notes.is_empty()));
    parts.join("\n\n")
}

pub fn page(args: &Args, rows: &[Row<'_>]) -> Result<Page> {
    let (runs, about) = describe(args, rows);
    let mut page = Page::new(&format!("Caches on {}", args.topology.display()));
    page.paragraph(&about);
    all_notes(args, rows).iter().for_each(|note| page.paragraph(note));
    let word = |word: std::ffi::OsString| {
        word.to_string_lossy().split(',').map(shell_word).collect::<Vec<_>>().join(",")
    };
    page.code(&format!("h2c {}", std::env::args_os().skip(1).map(word).collect::<Vec<_>>().join(" ")));
    report::add_runs(&mut page, &runs)?;
    Ok(page)
}
