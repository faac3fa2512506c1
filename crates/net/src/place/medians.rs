//! The p-median problem: choose sites so that the clients, each served by its cheapest, cost the least in all.
//!
//! k-medoids is the case in which the clients are the sites. A small problem is solved by trying every choice. A
//! large one starts from a greedy choice and swaps one site for another while that helps, which is known both as PAM
//! and as vertex substitution.

use std::collections::BinaryHeap;

/// Every choice is tried if that reads no more costs than this.
const EXACT_WORK: f64 = 5e7;
/// Swapping can end at a choice that is not the best, so it starts again from random ones: as many times as the
/// table of costs fits in this, up to `MAX_RESTARTS`.
const RESTART_WORK: usize = 4_000_000;
const MAX_RESTARTS: usize = 64;

/// By site, and then by client. They are finite and not negative.
pub struct Costs(pub Vec<Vec<f64>>);

pub struct Choice {
    /// In rising order.
    pub sites: Vec<usize>,
    /// Whether every choice was tried.
    pub is_exact: bool,
}

/// A client's two cheapest sites, each as a place in the choice with its cost.
#[derive(Clone, Copy)]
struct Cheapest([(usize, f64); 2]);

impl Cheapest {
    fn offer(&mut self, place: usize, cost: f64) {
        if cost < self.0[0].1 {
            self.0 = [(place, cost), self.0[0]];
        } else if cost < self.0[1].1 {
            self.0[1] = (place, cost);
        }
    }
}

impl Costs {
    /// `count` is from one to the number of sites.
    pub fn choose(&self, count: usize) -> Choice {
        // The search also visits each beginning of a choice, and all of those number C(sites + 1, count).
        let visits: f64 = (0..count).map(|at| (self.0.len() + 1 - at) as f64 / (count - at) as f64).product();
        let is_exact = count == 1 || count == self.0.len() || visits * self.clients() as f64 <= EXACT_WORK;
        let mut sites = if is_exact { self.best_of_all(count) } else { self.best_by_swaps(count) };
        sites.sort_unstable();
        Choice { sites, is_exact }
    }

    fn clients(&self) -> usize {
        self.0[0].len()
    }

    fn total(&self, sites: &[usize]) -> f64 {
        (0..self.clients()).map(|client| self.cheapest(sites, client).0[0].1).sum()
    }

    fn cheapest(&self, sites: &[usize], client: usize) -> Cheapest {
        let mut cheapest = Cheapest([(usize::MAX, f64::INFINITY); 2]);
        for (place, &site) in sites.iter().enumerate() {
            cheapest.offer(place, self.0[site][client]);
        }
        cheapest
    }

    fn best_of_all(&self, count: usize) -> Vec<usize> {
        let mut sites: Vec<_> = (0..count).collect();
        if count == self.0.len() {
            return sites;
        }
        // Row k has what each client pays with the first k sites. Those up to `changed` are still right.
        let mut paid = vec![vec![f64::INFINITY; self.clients()]; count + 1];
        let (mut best, mut changed) = ((f64::INFINITY, sites.clone()), 0);
        loop {
            for place in changed..count {
                let (before, after) = paid.split_at_mut(place + 1);
                for ((new, old), cost) in after[0].iter_mut().zip(&before[place]).zip(&self.0[sites[place]]) {
                    *new = old.min(*cost);
                }
            }
            let total = paid[count].iter().sum();
            if total < best.0 {
                best = (total, sites.clone());
            }
            let Some(place) = (0..count).rfind(|&place| sites[place] < self.0.len() - count + place) else {
                return best.1;
            };
            let first = sites[place] + 1;
            sites[place..].iter_mut().zip(first..).for_each(|(site, next)| *site = next);
            changed = place;
        }
    }

    fn best_by_swaps(&self, count: usize) -> Vec<usize> {
        let mut best = self.improve(self.greedy(count));
        let (mut rng, mut all) = (fastrand::Rng::with_seed(1), (0..self.0.len()).collect::<Vec<_>>());
        for _ in 0..(RESTART_WORK / (self.0.len() * self.clients())).min(MAX_RESTARTS) {
            rng.shuffle(&mut all);
            let other = self.improve(all[..count].to_vec());
            if self.total(&other) < self.total(&best) {
                best = other;
            }
        }
        best
    }

    /// Adds the site that saves most, again and again. A site's saving only falls, so most need no second look.
    fn greedy(&self, count: usize) -> Vec<usize> {
        let mut sites = self.best_of_all(1);
        let mut paid = self.0[sites[0]].clone();
        // Numbers that are not negative have the order of their bits.
        let mut savings: BinaryHeap<_> =
            (0..self.0.len()).filter(|&site| site != sites[0]).map(|site| (u64::MAX, site)).collect();
        while sites.len() < count {
            let Some((_, site)) = savings.pop() else { break };
            let saving: f64 = paid.iter().zip(&self.0[site]).map(|(old, new)| old - old.min(*new)).sum();
            if savings.peek().is_some_and(|next| next.0 > saving.to_bits()) {
                savings.push((saving.to_bits(), site));
            } else {
                paid.iter_mut().zip(&self.0[site]).for_each(|(old, new)| *old = old.min(*new));
                sites.push(site);
            }
        }
        sites
    }

    /// Swaps until no swap helps. One pass over the clients prices a newcomer against all the chosen sites.
    fn improve(&self, mut sites: Vec<usize>) -> Vec<usize> {
        let mut clients: Vec<_> = (0..self.clients()).map(|client| self.cheapest(&sites, client)).collect();
        // Smaller gains may be rounding errors, which could go round for ever.
        let least_gain = self.total(&sites) * 1e-12;
        let (mut losses, mut tried) = (vec![0.0; sites.len()], 0);
        for newcomer in (0..self.0.len()).cycle() {
            if tried == self.0.len() {
                break;
            }
            tried += 1;
            if sites.contains(&newcomer) {
                continue;
            }
            losses.fill(0.0);
            let mut gain = 0.0;
            for (&Cheapest([first, second]), &cost) in clients.iter().zip(&self.0[newcomer]) {
                if cost < first.1 {
                    gain += first.1 - cost;
                } else {
                    losses[first.0] += cost.min(second.1) - first.1;
                }
            }
            let place = (0..sites.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b])).unwrap_or(0);
            if gain - losses[place] > least_gain {
                (sites[place], tried) = (newcomer, 0);
                for (client, cheapest) in clients.iter_mut().enumerate() {
                    if cheapest.0.iter().any(|entry| entry.0 == place) {
                        *cheapest = self.cheapest(&sites, client);
                    } else {
                        cheapest.offer(place, self.0[newcomer][client]);
                    }
                }
            }
        }
        sites
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paths::Paths;
    use crate::place::testing::{random_network, subsets};

    /// Between the routers. Odd seeds weigh the clients, as p-median does, and even ones do not, as k-medoids does.
    fn costs(routers: usize, seed: u64) -> Costs {
        let network = random_network(routers, seed);
        let (paths, sites) = (Paths::new(&network).unwrap(), network.caches());
        let weight = |client: u32| 1.0 + (seed % 2 * u64::from(client * 7 % 10)) as f64;
        let row = |&site| sites.iter().map(|&from| weight(from.0) * paths.delay_ms(from, site)).collect();
        Costs(sites.iter().map(row).collect())
    }

    #[test]
    fn a_small_problem_gets_the_best_of_all_choices() {
        for seed in 0..100 {
            let (costs, count) = (costs(9, seed), 1 + seed as usize % 9);
            let least = subsets(9, count).map(|sites| costs.total(&sites)).fold(f64::INFINITY, f64::min);
            let choice = costs.choose(count);
            assert!(choice.is_exact && choice.sites.len() == count);
            assert_eq!(costs.total(&choice.sites), least, "seed {seed}");
        }
    }

    #[test]
    fn swapping_seldom_misses_the_best_choice() {
        let (mut once, mut restarted) = (Vec::new(), Vec::new());
        for seed in 0..300 {
            let (costs, count) = (costs(24, seed), 2 + seed as usize % 5);
            let least = costs.total(&costs.best_of_all(count));
            once.push(costs.total(&costs.improve(costs.greedy(count))) / least - 1.0);
            restarted.push(costs.total(&costs.best_by_swaps(count)) / least - 1.0);
        }
        for (name, excesses, most_misses, most_excess) in
            [("one start", once, 60, 0.1), ("restarts", restarted, 0, 1e-9)]
        {
            let misses = excesses.iter().filter(|&&excess| excess > 1e-9).count();
            let worst = excesses.iter().copied().fold(0.0, f64::max);
            println!("{name}: {misses} of 300 missed, the worst by {:.2}%", 100.0 * worst);
            assert!(misses <= most_misses && worst < most_excess);
        }
    }

    #[test]
    fn no_single_swap_improves_a_large_choice() {
        let costs = costs(60, 1);
        let Choice { sites, is_exact } = costs.choose(8);
        assert!(!is_exact);
        for (place, newcomer) in (0..8).flat_map(|place| (0..60).map(move |site| (place, site))) {
            let mut other = sites.clone();
            other[place] = newcomer;
            assert!(costs.total(&other) > costs.total(&sites) - 1e-9);
        }
    }
}
