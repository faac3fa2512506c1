//! Whether what the caches hold at the start can change what they do in the long run.
//!
//! Rosensweig's conditions can show that it cannot, for a network of any size. For a tiny network, the Markov chain of
//! all the caches' contents settles the question, and gives the exact long run from a given start.

mod chain;
mod conditions;
mod long_run;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

pub use self::conditions::Check;
use super::Scenario;
use crate::network::{NodeId, Role};
use crate::strategy::Strategy;

const CONDITIONS_BIAS: &str = "The conditions are enough but not needed: a network that meets none of them may \
    still forget its start. They do not say how long forgetting takes.";
const EXACT_BIAS: &str = "None: the chain is exact for independent requests and Data that arrives at once. It does \
    not say how long the long run takes to reach.";

/// What the user sets by hand, each by node. Objects are numbered from 1, the most popular under Zipf's law.
#[derive(Default)]
pub struct Given {
    /// A cache's first objects, the newest first. Other caches start empty.
    pub contents: Vec<(NodeId, Vec<u64>)>,
    /// A consumer's rate of requests for each object, in place of Zipf's law.
    pub rates: Vec<(NodeId, Vec<f64>)>,
    /// An origin's objects. The others have the origins that the simulator gives them.
    pub homes: Vec<(NodeId, Vec<u64>)>,
}

#[derive(Debug, Serialize)]
pub struct Answer {
    pub model: &'static str,
    /// `None` if it is not known.
    pub start_matters: Option<bool>,
    pub reason: String,
    /// All of these must hold, and then any one of the conditions is enough.
    pub premises: Vec<Check>,
    pub conditions: Vec<Check>,
    /// From the given start, if the network is tiny.
    #[serde(flatten)]
    pub exact: Option<LongRun>,
    /// A start with another long run.
    pub other_start: Option<Vec<Contents>>,
    pub bias: &'static str,
}

#[derive(Debug, Serialize)]
pub struct LongRun {
    pub hit_ratio: f64,
    pub latency_ms: f64,
    pub caches: Vec<Held>,
}

#[derive(Debug, Serialize)]
pub struct Held {
    pub name: String,
    /// By object: the chance that the cache holds it.
    pub holds: Vec<f64>,
    /// By object: the share of all requests that are for it and hit here.
    pub hits: Vec<f64>,
}

#[derive(Debug, Serialize)]
pub struct Contents {
    pub name: String,
    pub objects: Vec<u64>,
}

impl Given {
    fn objects(&self, scenario: &Scenario) -> u64 {
        self.rates.first().map_or(scenario.law.objects, |rates| rates.1.len() as u64)
    }

    /// `object` counts from 0.
    fn origin_of(&self, scenario: &Scenario, object: u64) -> NodeId {
        let home = self.homes.iter().find(|home| home.1.contains(&(object + 1)));
        home.map_or(scenario.demand.origin_of(object), |home| home.0)
    }

    fn check(&self, scenario: &Scenario) -> Result<()> {
        let (nodes, objects) = (&scenario.paths.network.nodes, self.objects(scenario));
        for (at, (node, rates)) in self.rates.iter().enumerate() {
            let name = &nodes[*node].name;
            ensure!(nodes[*node].role == Role::Consumer, "--rates: {name:?} is not a consumer");
            ensure!(self.rates[..at].iter().all(|other| other.0 != *node), "--rates names {name:?} twice");
            ensure!(rates.len() as u64 == objects, "--rates: {name:?} needs {objects} rates, like the first");
            let is_sound = |rate: &f64| *rate == 0.0 || (1e-9..=1e9).contains(rate);
            ensure!(rates.iter().all(is_sound), "--rates: each of {name:?} must be 0, or from 1e-9 to 1e9");
        }
        if !self.rates.is_empty() {
            for &consumer in &scenario.demand.consumers {
                let found = self.rates.iter().find(|rates| rates.0 == consumer);
                found
                    .with_context(|| format!("--rates: the consumer {:?} has none", nodes[consumer].name))?;
            }
            ensure!(
                self.rates.iter().flat_map(|rates| &rates.1).any(|&rate| rate > 0.0),
                "--rates are all 0"
            );
        }
        for (at, (node, held)) in self.contents.iter().enumerate() {
            let (name, size) = (&nodes[*node].name, nodes[*node].cache);
            ensure!(held.len() as u64 <= size, "--start: {name:?} has room for {size} objects");
            ensure!(self.contents[..at].iter().all(|other| other.0 != *node), "--start names {name:?} twice");
            check_objects(held, objects).with_context(|| format!("--start of {name:?}"))?;
        }
        for &(node, _) in &self.homes {
            ensure!(nodes[node].role == Role::Origin, "--home: {:?} is not an origin", nodes[node].name);
        }
        let housed: Vec<_> = self.homes.iter().flat_map(|home| home.1.iter().copied()).collect();
        check_objects(&housed, objects).context("--home")
    }
}

fn check_objects(list: &[u64], objects: u64) -> Result<()> {
    for (at, object) in list.iter().enumerate() {
        ensure!((1..=objects).contains(object), "there is no object {object}; they are 1 to {objects}");
        ensure!(!list[..at].contains(object), "object {object} is listed twice");
    }
    Ok(())
}

pub fn answer(scenario: &Scenario, given: &Given) -> Result<Answer> {
    scenario.check()?;
    given.check(scenario)?;
    let strategy = scenario.strategy;
    ensure!(
        matches!(strategy, Strategy::Lce | Strategy::Lcp),
        "the starting state is modelled for lce and lcp, and not for {strategy}"
    );
    ensure!(scenario.law.one_timers == 0.0, "the starting state is modelled without --one-timers");
    ensure!(!scenario.paths.network.caches().is_empty(), "no node has a cache");
    scenario.paths.prepare(&scenario.demand.origins, "the model")?;
    let (premises, conditions) = conditions::check(scenario, given);
    let is_proved = premises.iter().all(|check| check.holds) && conditions.iter().any(|check| check.holds);
    let reason = if is_proved { "the premises and a condition hold" } else { "the conditions do not decide" };
    let mut answer = Answer {
        model: "sufficient conditions",
        start_matters: is_proved.then_some(false),
        reason: reason.into(),
        premises,
        conditions,
        exact: None,
        other_start: None,
        bias: CONDITIONS_BIAS,
    };
    match chain::Chain::new(scenario, given).and_then(|chain| chain.solve(given)) {
        Ok(chain::Solution { long_run, others }) => {
            (answer.model, answer.bias, answer.exact) = ("Markov chain", EXACT_BIAS, Some(long_run));
            match others {
                chain::Others::Same => {
                    (answer.start_matters, answer.reason) =
                        (Some(false), "every start has the same hits".into());
                }
                chain::Others::Differ(start) => {
                    (answer.start_matters, answer.other_start) = (Some(true), Some(start));
                    answer.reason = "another start has other hits".into();
                }
                chain::Others::TooMany if is_proved => {}
                chain::Others::TooMany => answer.reason += ", and there are too many other starts to try",
            }
        }
        Err(error) if !given.contents.is_empty() => {
            return Err(error.context("--start needs the exact chain"));
        }
        Err(_) if is_proved => {}
        Err(error) => answer.reason += &format!(", and {error}"),
    }
    Ok(answer)
}
