//! What the repeats of one scenario show together: each figure's mean, and how sure that is.

use statrs::distribution::{ContinuousCDF, StudentsT};

use crate::network::{LinkId, Network, Role};
use crate::sim::Outcome;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    /// Half the width of the 95% confidence interval, if there were several repeats.
    pub margin: Option<f64>,
}

fn mean_and_variance(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    (mean, values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count)
}

impl Estimate {
    /// By Student's t. There is at least one value.
    pub fn of(values: &[f64]) -> Self {
        let ((mean, variance), freedom) = (mean_and_variance(values), values.len() as f64 - 1.0);
        let student = StudentsT::new(0.0, 1.0, freedom).ok();
        Self { mean, margin: student.map(|student| student.inverse_cdf(0.975) * (variance / freedom).sqrt()) }
    }

    /// Such as `12.34 ±0.05`.
    pub fn text(self, scale: f64, digits: usize) -> String {
        let margin = self.margin.map(|margin| format!(" ±{:.digits$}", margin * scale));
        format!("{:.digits$}{}", self.mean * scale, margin.unwrap_or_default())
    }
}

pub struct Summary {
    pub hit_ratio: Estimate,
    pub latency_ms: Estimate,
    pub origin_load: Estimate,
    pub stretch: Estimate,
    pub mean_node_hit_ratio: Estimate,
    /// A link's load is the objects that cross it, either way, for each request. These are over the links between
    /// routers, or over all if there are none of those.
    pub mean_link_load: Estimate,
    pub max_link_load: Estimate,
    /// The loads' standard deviation over their mean.
    pub link_load_cv: Estimate,
    /// The repeats' counts added up. Its ratios are their means.
    pub total: Outcome,
}

impl Summary {
    /// There is at least one outcome.
    pub fn of(network: &Network, outcomes: &[Outcome]) -> Self {
        let estimate =
            |figure: &dyn Fn(&Outcome) -> f64| Estimate::of(&outcomes.iter().map(figure).collect::<Vec<_>>());
        let is_inner = |link: &LinkId| {
            network.links[*link].ends.iter().all(|&end| network.nodes[end].role == Role::Router)
        };
        let mut links: Vec<_> = network.link_ids().filter(is_inner).collect();
        if links.is_empty() {
            links.extend(network.link_ids());
        }
        let loads = |outcome: &Outcome| links.iter().map(|&link| outcome.link_load(link)).collect::<Vec<_>>();
        let cv = |(mean, variance): (f64, f64)| if mean > 0.0 { variance.sqrt() / mean } else { 0.0 };
        let (hit_ratio, latency_ms) = (estimate(&|run| run.hit_ratio), estimate(&|run| run.latency_ms));
        let stretch = estimate(&|run| run.stretch);
        let mut total = Outcome {
            hit_ratio: hit_ratio.mean,
            latency_ms: latency_ms.mean,
            stretch: stretch.mean,
            drift: outcomes[0].drift.map(|_| estimate(&|run| run.drift.unwrap_or(0.0)).mean),
            ..outcomes[0].clone()
        };
        outcomes[1..].iter().for_each(|outcome| total.add_counts(outcome));
        Self {
            hit_ratio,
            latency_ms,
            origin_load: estimate(&Outcome::origin_load),
            stretch,
            mean_node_hit_ratio: estimate(&Outcome::mean_node_hit_ratio),
            mean_link_load: estimate(&|run| mean_and_variance(&loads(run)).0),
            max_link_load: estimate(&|run| loads(run).into_iter().fold(0.0, f64::max)),
            link_load_cv: estimate(&|run| cv(mean_and_variance(&loads(run)))),
            total,
        }
    }

    /// Each with its name in JSON.
    pub fn figures(&self) -> [(&'static str, Estimate); 8] {
        [
            ("hit_ratio", self.hit_ratio),
            ("latency_ms", self.latency_ms),
            ("origin_load", self.origin_load),
            ("stretch", self.stretch),
            ("mean_node_hit_ratio", self.mean_node_hit_ratio),
            ("mean_link_load", self.mean_link_load),
            ("max_link_load", self.max_link_load),
            ("link_load_cv", self.link_load_cv),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::NodeOutcome;
    use crate::testing::from_links;

    #[test]
    fn the_margin_is_students() {
        // The deviation is the root of 2.5, and t is 2.776445 for four degrees of freedom.
        let estimate = Estimate::of(&[1.0, 2.0, 3.0, 4.0, 5.0]);
        assert!((estimate.margin.unwrap() - 2.776445 * 0.5f64.sqrt()).abs() < 1e-4);
        assert_eq!(
            (estimate.text(1.0, 2), Estimate::of(&[0.5]).text(100.0, 1)),
            ("3.00 ±1.96".into(), "50.0".into())
        );
    }

    #[test]
    fn link_loads_are_those_between_routers() {
        let network = from_links(&[("c", "a", 1.0), ("a", "b", 1.0), ("b", "d", 1.0), ("d", "o", 1.0)], 1);
        let outcome = Outcome {
            requests: 10,
            hit_ratio: 0.9,
            latency_ms: 1.0,
            stretch: 1.0,
            nodes: vec![NodeOutcome::default(); 5],
            links: vec![[10, 0], [5, 1], [2, 0], [1, 0]],
            drift: None,
            is_min_inexact: false,
        };
        let summary = Summary::of(&network, &[outcome.clone(), outcome]);
        let loads = [summary.mean_link_load, summary.max_link_load, summary.link_load_cv];
        assert_eq!(loads.map(|load| load.text(1.0, 3)), ["0.400 ±0.000", "0.600 ±0.000", "0.500 ±0.000"]);
        assert_eq!((summary.total.requests, summary.total.links[1]), (20, [10, 2]));
    }
}
