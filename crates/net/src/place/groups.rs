//! Splits caches into groups of near neighbours, by k-medoids on delay.

use anyhow::{Result, ensure};
use rayon::prelude::*;

use super::medians::Costs;
use crate::network::NodeId;
use crate::paths::Paths;

/// The group of each of `caches`, from 0. No group is empty, and the same input gives the same groups.
pub fn groups(paths: &Paths, caches: &[NodeId], count: usize) -> Result<Vec<u32>> {
    ensure!(count > 0, "there must be at least one group of caches");
    ensure!(count <= caches.len(), "{count} groups need as many caches, but there are {}", caches.len());
    if count == 1 {
        return Ok(vec![0; caches.len()]);
    }
    paths.check_size(caches.len(), "grouping the caches")?;
    let delays_to = |&medoid: &NodeId| {
        let steps = paths.search(medoid).steps;
        caches.iter().map(|&cache| steps[cache].delay_ms).collect()
    };
    let costs = Costs(caches.par_iter().map(delays_to).collect());
    let medoids = costs.choose(count).sites;
    let group_of = |cache: usize| {
        let delay_ms = |group: &usize| costs.0[medoids[*group]][cache];
        let nearest = || (0..count).min_by(|a, b| delay_ms(a).total_cmp(&delay_ms(b))).unwrap_or(0);
        // A medoid stays in its own group even if another is no delay away.
        medoids.binary_search(&cache).unwrap_or_else(|_| nearest()) as u32
    };
    Ok((0..caches.len()).map(group_of).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    fn groups_of_line(delays_ms: &[f64], count: usize) -> Result<Vec<u32>> {
        let link = |(at, &delay_ms)| (format!("r{at}"), format!("r{}", at + 1), delay_ms);
        let network = from_links(&delays_ms.iter().enumerate().map(link).collect::<Vec<_>>(), 1);
        groups(&Paths::new(&network)?, &network.caches(), count)
    }

    #[test]
    fn groups_part_at_the_long_links() {
        assert_eq!(groups_of_line(&[1.0, 1.0, 20.0, 1.0, 30.0], 3).unwrap(), [0, 0, 0, 1, 1, 2]);
        assert_eq!(groups_of_line(&[1.0, 20.0], 1).unwrap(), [0, 0, 0]);
        let long: Vec<_> = (1..200).map(|at| if at % 20 == 0 { 500.0 } else { 1.0 }).collect();
        assert_eq!(groups_of_line(&long, 10).unwrap(), (0..200).map(|at| at / 20).collect::<Vec<_>>());
    }

    #[test]
    fn no_group_is_empty() {
        assert_eq!(groups_of_line(&[0.0, 0.0], 3).unwrap(), [0, 1, 2]);
        assert!(groups_of_line(&[1.0], 3).unwrap_err().to_string().contains("but there are 2"));
        assert!(groups_of_line(&[1.0], 0).is_err());
    }
}
