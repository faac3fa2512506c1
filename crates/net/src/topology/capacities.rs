//! Gives each link one of a few capacities, called levels: by chance, or by how central the link is.

use std::str::FromStr;

use anyhow::{Error, Result, bail, ensure};
use rayon::prelude::*;

use super::text::amount;
use super::{Notes, check_searches, degrees, rng_for};
use crate::centrality::Betweenness;
use crate::network::{Network, NodeId};

/// The product of two nodes' communicabilities can reach e^(2 * eigenvalue), and must fit in a float.
const MAX_EIGENVALUE: f64 = 340.0;
/// Of nodes times links times the terms of the series.
const MAX_COMMUNICABILITY_STEPS: f64 = 2e10;
/// Sums that differ by less than this share differ only in their rounding.
const TOLERANCE: f64 = 1e-9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Uniform,
    /// A level's chance is in proportion to capacity^-alpha.
    PowerLaw {
        alpha: f64,
    },
    /// The i-th lowest level's chance is in proportion to (i + q)^-alpha.
    ZipfMandelbrot {
        alpha: f64,
        q: f64,
    },
    Betweenness,
    /// The product of the degrees of the link's ends.
    Degree,
    /// The product of its ends' entries on the diagonal of e^A, where A is the adjacency matrix.
    Communicability,
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts: Vec<_> = text.split([':', ',']).collect();
        let setting = |at: usize, name, default| parts.get(at).map_or(Ok(default), |text| amount(text, name));
        Ok(match (parts[0], parts.len()) {
            ("uniform", 1) => Self::Uniform,
            ("power-law", ..=2) => Self::PowerLaw { alpha: setting(1, "alpha", 1.1)? },
            ("zipf-mandelbrot", ..=3) => {
                Self::ZipfMandelbrot { alpha: setting(1, "alpha", 1.1)?, q: setting(2, "q", 0.0)? }
            }
            ("betweenness", 1) => Self::Betweenness,
            ("degree", 1) => Self::Degree,
            ("communicability", 1) => Self::Communicability,
            _ => bail!(
                "it must be uniform, power-law[:ALPHA], zipf-mandelbrot[:ALPHA[,Q]], betweenness, degree or \
                 communicability"
            ),
        })
    }
}

/// By node: its entry on the diagonal of e^A. That is the squared length of its column of e^(A/2).
fn communicability(network: &Network) -> Result<Vec<f64>> {
    let (neighbours, count) = (network.neighbours(), network.nodes.len());
    // The square of A's largest eigenvalue is at most the most walks of two steps from one node.
    let walks = neighbours.iter().map(|near| near.iter().map(|next| neighbours[next.0].len()).sum::<usize>());
    let eigenvalue = (walks.max().unwrap_or(0) as f64).sqrt();
    ensure!(
        eigenvalue <= MAX_EIGENVALUE
            && (count * network.links.len()) as f64 * (eigenvalue + 20.0) <= MAX_COMMUNICABILITY_STEPS,
        "the network is too large or too dense for communicability; --capacity-by degree has no limit"
    );
    let squared = |column: &[f64]| column.iter().map(|entry| entry * entry).sum::<f64>();
    let of_node = |node: u32| {
        let mut term = vec![0.0; count];
        term[NodeId(node)] = 1.0;
        let mut sum = term.clone();
        for power in (1..).map(f64::from) {
            let next = neighbours.iter().map(|near| near.iter().map(|next| term[next.0]).sum::<f64>());
            term = next.map(|entry| entry / (2.0 * power)).collect();
            sum.iter_mut().zip(&term).for_each(|(sum, term)| *sum += term);
            // Before this power a small term may still grow.
            if 2.0 * power > eigenvalue && squared(&term) < 1e-24 * squared(&sum) {
                break;
            }
        }
        squared(&sum)
    };
    Ok((0..count as u32).into_par_iter().map(of_node).collect())
}

/// Stretches the scores from half a step below the lowest level to half a step above the highest, and takes the
/// nearest level for each.
fn by_score(scores: &[f64], levels: &[f64], notes: &mut Notes) -> Vec<usize> {
    let top = levels.len() - 1;
    let (least, most) =
        (scores.iter().copied().fold(f64::INFINITY, f64::min), scores.iter().copied().fold(0.0, f64::max));
    if most - least <= TOLERANCE * most {
        notes.say("all links are equally central, so all have the highest capacity");
        return vec![top; scores.len()];
    }
    let low = levels[0] - (levels[1] - levels[0]) / 2.0;
    let high = levels[top] + (levels[top] - levels[top - 1]) / 2.0;
    let bounds: Vec<_> = levels.windows(2).map(|pair| pair[0].midpoint(pair[1])).collect();
    let level = |score: &f64| {
        let stretched = low + ((score - least) / (most - least) + TOLERANCE) * (high - low);
        bounds.partition_point(|&bound| bound <= stretched)
    };
    scores.iter().map(level).collect()
}

/// By link: a place in `levels`, which are two or more and in rising order.
fn choose(network: &Network, levels: &[f64], rule: Rule, seed: u64, notes: &mut Notes) -> Result<Vec<usize>> {
    let by_chance = |weight: &dyn Fn(usize) -> f64| {
        let mut total = 0.0;
        let running_sum = |level| {
            total += weight(level);
            total
        };
        let sums: Vec<_> = (0..levels.len()).map(running_sum).collect();
        let mut rng = rng_for("capacities", seed);
        let draws = network.links.iter().map(|_| rng.f64() * total);
        draws.map(|draw| sums[..levels.len() - 1].partition_point(|&sum| sum <= draw)).collect()
    };
    let products =
        |of: Vec<f64>| network.links.iter().map(|link| of[link.ends[0]] * of[link.ends[1]]).collect();
    let scores: Vec<f64> = match rule {
        Rule::Uniform => return Ok(by_chance(&|_| 1.0)),
        // Each weight is relative to the first, so that not all can round to zero.
        Rule::PowerLaw { alpha } => return Ok(by_chance(&|at| (levels[at] / levels[0]).powf(-alpha))),
        Rule::ZipfMandelbrot { alpha, q } => {
            return Ok(by_chance(&|at| (1.0 + at as f64 / (1.0 + q)).powf(-alpha)));
        }
        Rule::Betweenness => {
            check_searches(network, "betweenness")?;
            Betweenness::of(network).links
        }
        Rule::Degree => products(degrees(network).into_iter().map(|degree| degree as f64).collect()),
        Rule::Communicability => products(communicability(network)?),
    };
    Ok(by_score(&scores, levels, notes))
}

/// Says how well the choice matches the capacities that the map came with, where those are among the levels.
fn compare(network: &Network, levels: &[f64], chosen: &[usize], notes: &mut Notes) {
    let known =
        network.links.iter().map(|link| levels.iter().position(|&level| Some(level) == link.capacity_mbps));
    let errors: Vec<_> =
        known.zip(chosen).filter_map(|(known, &chosen)| Some(known?.abs_diff(chosen))).collect();
    if !errors.is_empty() {
        let (count, exact) = (errors.len(), errors.iter().filter(|&&error| error == 0).count());
        let mean_square = errors.iter().map(|error| error * error).sum::<usize>() as f64 / count as f64;
        let error = mean_square.sqrt() / (levels.len() - 1) as f64;
        notes.say(format!(
            "of the {count} links that had one of these capacities, {exact} keep it; \
             the RMS error is {error:.2} of the range of levels"
        ));
    }
}

pub fn set(
    network: &mut Network,
    levels_mbps: &[f64],
    rule: Option<Rule>,
    seed: u64,
    notes: &mut Notes,
) -> Result<()> {
    let mut levels = levels_mbps.to_vec();
    levels.sort_by(f64::total_cmp);
    levels.dedup();
    let chosen = match (levels.len(), rule) {
        (1, None) => vec![0; network.links.len()],
        (2.., Some(rule)) => {
            let chosen = choose(network, &levels, rule, seed, notes)?;
            compare(network, &levels, &chosen, notes);
            chosen
        }
        _ => bail!("give --capacity one rate, or give it several and let --capacity-by choose among them"),
    };
    network.links.iter_mut().zip(chosen).for_each(|(link, level)| link.capacity_mbps = Some(levels[level]));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::shapes::Shape;

    const LEVELS: [f64; 3] = [1.0, 10.0, 40.0];

    fn shape(text: &str) -> Network {
        text.parse::<Shape>().unwrap().make(0).unwrap()
    }

    fn chosen(text: &str, rule: &str) -> Vec<usize> {
        choose(&shape(text), &LEVELS, rule.parse().unwrap(), 1, &mut Notes::default()).unwrap()
    }

    #[test]
    fn a_score_takes_the_level_whose_interval_it_falls_in() {
        // The bounds are -3.5, 5.5, 25 and 55, so these scores are only moved by 3.5.
        let scores = [0.0, 8.9, 9.0, 28.4, 28.5, 58.5];
        assert_eq!(by_score(&scores, &LEVELS, &mut Notes::default()), [0, 0, 1, 1, 2, 2]);
    }

    #[test]
    fn central_links_get_the_most_and_equal_links_the_same() {
        // The links carry 7, 12, 15 and 16 paths.
        assert_eq!(chosen("line:8", "betweenness"), [0, 2, 2, 2, 2, 2, 0]);
        // The products are 6, 9 and 3.
        assert_eq!(chosen("tree:4", "degree"), [2, 2, 2, 2, 2, 2, 0, 0, 0, 0, 0, 0, 0, 0]);
        assert_eq!(chosen("line:4", "communicability"), [0, 2, 0]);
        for rule in ["betweenness", "degree", "communicability"] {
            assert_eq!(chosen("torus:5,5", rule), [2; 50], "{rule}");
        }
    }

    #[test]
    fn communicability_has_its_closed_forms() {
        let star = communicability(&shape("star:9")).unwrap();
        let mesh = communicability(&shape("mesh:60")).unwrap();
        let cosh = 3_f64.cosh();
        for (found, right) in [(star[0], cosh), (star[1], (cosh + 8.0) / 9.0), (mesh[0], 59_f64.exp() / 60.0)]
        {
            assert!((found / right - 1.0).abs() < 1e-10, "{found} {right}");
        }
        assert!(communicability(&shape("mesh:400")).is_err());
    }

    #[test]
    fn random_levels_have_their_chances() {
        for (rule, weights) in [
            ("uniform", [1.0, 1.0, 1.0]),
            ("power-law:1", [40.0, 4.0, 1.0]),
            ("zipf-mandelbrot:2,1", [1.0 / 4.0, 1.0 / 9.0, 1.0 / 16.0]),
        ] {
            let chosen = chosen("ring:40000", rule);
            for (level, weight) in weights.iter().enumerate() {
                let share = chosen.iter().filter(|&&other| other == level).count() as f64 / 40_000.0;
                assert!(
                    (share - weight / weights.iter().sum::<f64>()).abs() < 0.01,
                    "{rule} {level} {share}"
                );
            }
        }
    }

    #[test]
    fn a_guess_is_compared_with_the_capacities_that_were_there() {
        let (mut network, mut notes) = (shape("line:5"), Notes::default());
        for (link, mbps) in network.links.iter_mut().zip([1.0, 40.0, 10.0, 7.0]) {
            link.capacity_mbps = Some(mbps);
        }
        set(&mut network, &[40.0, 1.0, 10.0], Some(Rule::Degree), 0, &mut notes).unwrap();
        assert!(
            notes.lines()[0]
                .contains("3 links that had one of these capacities, 2 keep it; the RMS error is 0.29")
        );
        assert_eq!(network.links[2].capacity_mbps, Some(40.0));
    }
}
