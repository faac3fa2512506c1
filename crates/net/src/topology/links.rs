//! Gives links their delays, weights and buffers.

use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use hashbrown::HashMap;

use super::text::{amount, has_unit, milliseconds, quoted, whole};
use super::{MAX_CACHE, Notes, check_searches};
use crate::network::{Link, LinkId, Network, NodeId, Position};
use crate::paths::Paths;

const EARTH_RADIUS_KM: f64 = 6371.0;
/// Light in fibre covers 200 km in a millisecond.
const FIBRE_MS_PER_KM: f64 = 0.005;

#[derive(Clone, Copy, Debug)]
pub enum Delay {
    Ms(f64),
    MsPerKm(f64),
}

impl FromStr for Delay {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.split_once(':') {
            Some(("distance", each)) => Self::MsPerKm(milliseconds(each, "the delay of a km")?),
            _ if text == "distance" => Self::MsPerKm(FIBRE_MS_PER_KM),
            _ => Self::Ms(milliseconds(text, "a delay other than \"distance\"")?),
        })
    }
}

/// Along a great circle, or on a plane whose unit is a km.
fn distance_km(a: Position, b: Position) -> Option<f64> {
    match (a, b) {
        (Position::Plane { x, y }, Position::Plane { x: to_x, y: to_y }) => Some((x - to_x).hypot(y - to_y)),
        (
            Position::Earth { latitude, longitude },
            Position::Earth { latitude: to_latitude, longitude: to_longitude },
        ) => {
            let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
            let narrowing = latitude.to_radians().cos() * to_latitude.to_radians().cos();
            let sum = haversine(latitude - to_latitude) + narrowing * haversine(longitude - to_longitude);
            Some(2.0 * EARTH_RADIUS_KM * sum.sqrt().min(1.0).asin())
        }
        _ => None,
    }
}

/// A link of unknown length is an error, unless the caller `has_default` for links that are left with no delay.
pub fn set_delays(network: &mut Network, delay: Delay, has_default: bool) -> Result<()> {
    for link in network.link_ids() {
        let [a, b] = network.links[link].ends.map(|end| &network.nodes[end]);
        let delay_ms = match delay {
            Delay::Ms(ms) => Some(ms),
            Delay::MsPerKm(ms) => {
                a.position.zip(b.position).and_then(|(a, b)| distance_km(a, b)).map(|km| km * ms)
            }
        };
        if delay_ms.is_none() && !has_default {
            let reason = match [a, b].into_iter().find(|end| end.position.is_none()) {
                Some(end) => format!("{} has no position", quoted(&end.name)),
                None => "one end is on Earth and the other on a plane".into(),
            };
            bail!(
                "{} has no length, since {reason}; --default-delay covers such links",
                network.link_name(link)
            );
        }
        ensure!(delay_ms.is_none_or(f64::is_finite), "{} is too long", network.link_name(link));
        network.links[link].delay_ms = delay_ms;
    }
    Ok(())
}

/// Gives `value` to the links that lack one.
pub fn fill(
    network: &mut Network,
    field: fn(&mut Link) -> &mut Option<f64>,
    value: f64,
    unit: &str,
    notes: &mut Notes,
) {
    let what = format!("gave {value} {unit} to links that had no value");
    for link in network.link_ids() {
        if field(&mut network.links[link]).is_none() {
            *field(&mut network.links[link]) = Some(value);
            notes.count(&what, || network.link_name(link));
        }
    }
}

/// By link. Each is above zero.
pub(super) fn capacities_mbps(network: &Network) -> Result<Vec<f64>> {
    let capacity = |link: LinkId| match network.links[link].capacity_mbps {
        Some(mbps) if mbps > 0.0 => Ok(mbps),
        Some(_) => bail!("{} has a capacity of zero; --capacity sets another", network.link_name(link)),
        None => {
            bail!("{} has no capacity; --capacity or --default-capacity sets it", network.link_name(link))
        }
    };
    network.link_ids().map(capacity).collect()
}

#[derive(Clone, Copy, Debug)]
pub enum Weight {
    None,
    Constant(f64),
    Delay,
    /// The largest capacity over the link's own.
    InverseCapacity,
}

impl FromStr for Weight {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text {
            "none" => Self::None,
            "delay" => Self::Delay,
            "inverse-capacity" => Self::InverseCapacity,
            _ => Self::Constant(amount(text, "a weight other than delay, inverse-capacity or none")?),
        })
    }
}

pub fn set_weights(network: &mut Network, weight: Weight) -> Result<()> {
    let weights = match weight {
        Weight::None => vec![None; network.links.len()],
        Weight::Constant(weight) => vec![Some(weight); network.links.len()],
        Weight::Delay => {
            if let Some(link) = network.link_ids().find(|&link| network.links[link].delay_ms.is_none()) {
                bail!("{} has no delay; --delay or --default-delay sets it", network.link_name(link));
            }
            network.links.iter().map(|link| link.delay_ms).collect()
        }
        Weight::InverseCapacity => {
            let capacities = capacities_mbps(network)?;
            let most = capacities.iter().copied().fold(0.0, f64::max);
            capacities.iter().map(|capacity| Some(most / capacity)).collect()
        }
    };
    network.links.iter_mut().zip(weights).for_each(|(link, weight)| link.weight = weight);
    Ok(())
}

/// Takes each link's weight from the link of `other` whose ends have the same names.
pub fn copy_weights(network: &mut Network, other: &Network) -> Result<()> {
    fn names(network: &Network, link: LinkId) -> [&str; 2] {
        let [a, b] = network.links[link].ends.map(|end| &*network.nodes[end].name);
        [a.min(b), a.max(b)]
    }
    let weights: HashMap<_, _> =
        other.link_ids().map(|link| (names(other, link), other.links[link].weight)).collect();
    for link in network.link_ids() {
        let weight = weights.get(&names(network, link)).copied().flatten();
        let weight = weight.with_context(|| format!("it has no weight for {}", network.link_name(link)))?;
        network.links[link].weight = Some(weight);
    }
    Ok(())
}

#[derive(Clone, Copy, Debug)]
pub enum Buffer {
    Packets(u64),
    /// What the link sends in this time.
    Ms(f64),
    /// What it sends in the mean round trip of the routes that use it.
    RoundTrip,
}

impl FromStr for Buffer {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text {
            "rtt" => Self::RoundTrip,
            _ if has_unit(text) => Self::Ms(milliseconds(text, "the buffer")?),
            _ => Self::Packets(whole(text, "a buffer other than a time or \"rtt\"", MAX_CACHE)?),
        })
    }
}

/// By link, over the routes between all pairs of nodes. A link that no route uses has its own round trip.
fn mean_round_trips_ms(network: &Network) -> Result<Vec<f64>> {
    check_searches(network, "--buffer rtt")?;
    let paths = Paths::new(network)?;
    // Each entry is a count of routes, and the sum of their delays.
    let mut by_link = vec![(0.0, 0.0); network.links.len()];
    for root in network.node_ids() {
        let tree = paths.search(root);
        let mut by_node: Vec<_> = tree.steps.iter().map(|step| (1.0, step.delay_ms)).collect();
        for node in tree.farthest_first().into_iter().filter(|&node: &NodeId| node != root) {
            let (step, (routes, delay_ms)) = (tree.steps[node], by_node[node]);
            for sum in [&mut by_link[step.link], &mut by_node[step.next]] {
                *sum = (sum.0 + routes, sum.1 + delay_ms);
            }
        }
    }
    let mean =
        |((routes, sum), &own): ((f64, f64), &f64)| 2.0 * if routes > 0.0 { sum / routes } else { own };
    Ok(by_link.into_iter().zip(&paths.delays_ms).map(mean).collect())
}

/// A buffer that is worked out holds at least one packet.
pub fn set_buffers(network: &mut Network, buffer: Buffer, packet_bytes: u64) -> Result<()> {
    let times_ms = match buffer {
        Buffer::Packets(packets) => {
            network.links.iter_mut().for_each(|link| link.buffer_packets = Some(packets));
            return Ok(());
        }
        Buffer::Ms(ms) => vec![ms; network.links.len()],
        Buffer::RoundTrip => mean_round_trips_ms(network)?,
    };
    let capacities = capacities_mbps(network)?;
    for ((link, mbps), ms) in network.links.iter_mut().zip(capacities).zip(times_ms) {
        let bytes = mbps * ms * 1e3 / 8.0;
        link.buffer_packets = Some(((bytes / packet_bytes as f64).round() as u64).clamp(1, MAX_CACHE));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    #[test]
    fn delays_follow_distance_on_earth_and_on_a_plane() {
        let mut network = from_links(&[("a", "b", 9.0), ("b", "d", 9.0), ("d", "e", 9.0)], 0);
        // The short way between these is over the pole: a sixth of a great circle.
        network.nodes[0].position = Some(Position::Earth { latitude: 60.0, longitude: -30.0 });
        network.nodes[1].position = Some(Position::Earth { latitude: 60.0, longitude: 150.0 });
        let distance = "distance".parse().unwrap();
        let error = set_delays(&mut network, distance, false).unwrap_err().to_string();
        assert!(error.contains(r#"between "b" and "d" has no length, since "d" has no position"#), "{error}");
        network.nodes[2].position = Some(Position::Plane { x: 100.0, y: 0.0 });
        network.nodes[3].position = Some(Position::Plane { x: 400.0, y: 400.0 });
        set_delays(&mut network, distance, true).unwrap();
        fill(&mut network, |link| &mut link.delay_ms, 7.0, "ms", &mut Notes::default());
        let delays: Vec<_> =
            network.links.iter().map(|link| format!("{:.2}", link.delay_ms.unwrap())).collect();
        assert_eq!(delays, ["33.36", "7.00", "2.50"]);
    }

    #[test]
    fn weights_and_buffers_follow_capacities_and_routes() {
        let mut network = from_links(&[("a", "b", 1.0), ("b", "d", 3.0), ("a", "d", 10.0)], 0);
        assert!(set_weights(&mut network, Weight::InverseCapacity).is_err());
        for (link, mbps) in network.links.iter_mut().zip([120.0, 1200.0, 12.0]) {
            link.capacity_mbps = Some(mbps);
        }
        let mut buffers = |rule: &str| {
            set_buffers(&mut network, rule.parse().unwrap(), 1500).unwrap();
            network.links.iter().map(|link| link.buffer_packets.unwrap()).collect::<Vec<_>>()
        };
        assert_eq!(buffers("64"), [64; 3]);
        assert_eq!(buffers("2ms"), [20, 200, 2]);
        // The round trips are 2 and 8 ms on the first link, 6 and 8 on the second, and the third is not used.
        assert_eq!(buffers("rtt"), [50, 700, 20]);
        set_weights(&mut network, Weight::InverseCapacity).unwrap();
        assert_eq!(
            network.links.iter().map(|link| link.weight.unwrap()).collect::<Vec<_>>(),
            [10.0, 1.0, 100.0]
        );
    }
}
