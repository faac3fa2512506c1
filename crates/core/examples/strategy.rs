//! A strategy that learns which next hop is fastest, tried beside best-route on a path that slows down.

use std::time::Duration;

use h2c_core::sim::{Link, Network, RouterSettings};
use h2c_core::strategy::{FaceId, Pending, Strategy};
use h2c_core::wire::{DataBuilder, InterestBuilder, NameBuf};

const MS: Duration = Duration::from_millis(1);

/// Sends each Interest to the next hop with the lowest round-trip time, and one in twenty to any, to keep learning.
struct Fastest;

impl Strategy for Fastest {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        let (hops, Some(prefix)) = (pending.next_hops(), pending.route_prefix()) else {
            return pending.no_route();
        };
        if pending.is_forwarded() && !pending.may_retransmit() {
            return;
        }
        let choice = match pending.random_below(20) {
            0 => hops.get(pending.random_below(hops.len())),
            // A hop that has never been measured comes first.
            _ => hops.iter().min_by_key(|hop| pending.measurement(prefix, Some(hop.face)).rtt),
        };
        match choice {
            Some(hop) => pending.forward(hop.face),
            None => pending.no_route(),
        }
    }

    fn on_data(&self, pending: &mut Pending<'_>, from: FaceId, rtt: Option<Duration>) {
        if let (Some(prefix), Some(rtt)) = (pending.route_prefix(), rtt) {
            pending.measure(prefix, Some(from), |measurement| measurement.add_rtt(rtt));
        }
    }
}

/// The mean time to fetch a chunk over two paths, before and after the cheaper one slows from 2 ms to 40 ms.
fn mean_delays(strategy: Option<Fastest>) -> [Duration; 2] {
    let prefix: NameBuf = "/video".parse().expect("it is a name");
    let mut network = Network::new(1);
    let [edge, origin] = [(); 2].map(|()| network.add_router(&RouterSettings::new()));
    let [cheap, dear] = [2, 10].map(|ms| network.connect(edge, origin, Link::new(ms * MS)).0);
    network.add_route(edge, &prefix, cheap, 1);
    network.add_route(edge, &prefix, dear, 2);
    network
        .add_producer(origin, &prefix, |interest| Some(DataBuilder::new(interest.name(), b"frame").build()));
    if let Some(strategy) = strategy {
        network.set_strategy(edge, &prefix, strategy);
    }
    let consumer = network.add_consumer(edge);
    [(0..500, 2), (500..1000, 40)].map(|(chunks, ms)| {
        network.set_link(edge, cheap, Link::new(ms * MS));
        let delays = chunks.map(|chunk| {
            let asked_at = network.now();
            network.send(consumer, &InterestBuilder::new(&prefix.clone().with_segment(chunk)).build());
            network.advance(100 * MS);
            network.receive(consumer)[0].at - asked_at
        });
        delays.sum::<Duration>() / 500
    })
}

fn main() {
    for (label, strategy) in [("best-route", None), ("fastest", Some(Fastest))] {
        let [before, after] = mean_delays(strategy);
        println!("{label:>10}: {before:.1?} at first, and {after:.1?} once the cheap path is slow");
    }
}
