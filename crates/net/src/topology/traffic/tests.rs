use super::*;
use crate::testing::from_links;

const STEADY: Settings = Settings {
    mu: 0.5,
    sigma: 0.0,
    noise: None,
    swing: 0.0,
    samples: 1,
    periods: 1,
    utilisation: 0.9,
    seed: 1,
};

/// From links with their capacities.
fn network(links: &[(&str, &str, f64)]) -> Network {
    let mut network = from_links(links, 0);
    network.links.iter_mut().for_each(|link| link.capacity_mbps = link.delay_ms.take());
    network
}

fn among_all(network: &Network, settings: Settings) -> Traffic {
    let all: Vec<_> = network.node_ids().collect();
    Traffic::new(network, &all, &all, settings, &mut Notes::default()).unwrap()
}

fn mean_and_deviation(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (mean, (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64).sqrt())
}

#[test]
fn the_busiest_link_has_the_utilisation_at_the_top_of_the_cycle() {
    // Two pairs cross each link in each direction, so at the top each pair sends 0.9 * 100 / 2.
    let line = network(&[("a", "b", 100.0), ("b", "d", 1000.0)]);
    let traffic = among_all(&line, Settings { swing: 0.5, samples: 4, periods: 2, ..STEADY });
    assert_eq!((traffic.pairs.len(), traffic.mbps.len()), (6, 8));
    for (volumes, right) in traffic.mbps.iter().zip([30.0, 45.0, 30.0, 15.0].repeat(2)) {
        assert!(volumes.iter().all(|mbps| (mbps - right).abs() < 1e-9), "{volumes:?}");
    }
}

#[test]
fn pairs_rank_by_capacity_then_degree_then_fewest_paths_under_failure() {
    let links = [
        ("a", "b", 1.0),
        ("b", "d", 1.0),
        ("d", "e", 1.0),
        ("e", "a", 1.0),
        ("a", "f", 2.0),
        ("a", "g", 9.0),
    ];
    let network = network(&links);
    // With a-b down, b reaches all through d, and d is in the middle of 4 paths. Intact, it is in half of one.
    assert_eq!(paths_under_failure(&network, &mut Notes::default()).unwrap(), [9.0, 6.0, 4.0, 6.0, 0.0, 0.0]);
    let traffic = among_all(&network, Settings { sigma: 1.0, ..STEADY });
    let volume = |(a, b)| {
        let pair = [a, b].map(|name| network.find(name).unwrap());
        traffic.mbps[0][traffic.pairs.iter().position(|&other| other == pair).unwrap()]
    };
    let rising = [("f", "a"), ("f", "d"), ("b", "a"), ("b", "d"), ("g", "a")].map(volume);
    assert!(rising.is_sorted_by(|a, b| a < b), "{rising:?}");
}

#[test]
fn means_are_lognormal() {
    let names: Vec<_> = (0..100).map(|at| at.to_string()).collect();
    let star = network(&names.iter().map(|name| ("hub", &**name, 1.0)).collect::<Vec<_>>());
    let logs: Vec<_> =
        among_all(&star, Settings { sigma: 0.7, ..STEADY }).mbps[0].iter().map(|mbps| mbps.ln()).collect();
    assert!((mean_and_deviation(&logs).1 - 0.7).abs() < 0.02);
}

#[test]
fn noise_follows_the_mean_and_never_makes_a_volume_negative() {
    let series = |noise: &str| {
        let settings = Settings { mu: 2.0, noise: Some(noise.parse().unwrap()), samples: 10_000, ..STEADY };
        among_all(&network(&[("a", "b", 10.0)]), settings).mbps.concat()
    };
    // The mean is e^2, and the deviation (e^2 / e^3)^(1 / 2).
    let (mean, deviation) = mean_and_deviation(&series("2,3"));
    assert!((deviation / mean / (-2.5_f64).exp() - 1.0).abs() < 0.02);
    assert_eq!(series("sprint").into_iter().reduce(f64::min), Some(0.0));
}

#[test]
fn names_stay_text_in_the_csv() {
    let network = network(&[("=1+1", "a,\"b\"", 10.0), ("a,\"b\"", "-7", 10.0)]);
    let (notes, mut text) = (&mut Notes::default(), Vec::new());
    let settings = Settings { mu: 0.0, utilisation: 1.0, ..STEADY };
    let traffic = Traffic::new(&network, &[NodeId(0)], &[NodeId(1), NodeId(2)], settings, notes).unwrap();
    traffic.write_csv(&network, &mut text, notes).unwrap();
    assert_eq!(
        String::from_utf8(text).unwrap(),
        "sample,source,sink,mbps\n0,'=1+1,\"a,\"\"b\"\"\",5.0\n0,'=1+1,-7,5.0\n"
    );
}
