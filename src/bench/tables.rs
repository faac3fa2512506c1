//! How misses and route changes scale with the size of the FIB and the PIT.
//!
//! Each object has a route of its own, so every miss finds a different FIB entry.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::counters::Counter;
use h2c_core::faces::FaceId;
use h2c_tools::traffic::catalogue::Catalogue;
use h2c_tools::traffic::commands::command_interest;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::producer::Producer;
use h2c_tools::traffic::workload::Downloads;
use h2c_wire::interest::InterestBuilder;
use h2c_wire::lp::LinkFields;
use h2c_wire::mgmt::{FACE_ID, Parameters};

use super::Setting;
use super::figures::{Figure, Target};
use super::rig::{self, Rig, Side};
use crate::mgmt::client::Client;
use crate::runtime::Router;

const SINK: &[u8] = b"\x08\x04sink";

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tables {
    small: u64,
    large: u64,
    target: Option<Target>,
}

fn object_name(prefix: &[u8], object: u64) -> Vec<u8> {
    [prefix, &[8, 8], &object.to_be_bytes()].concat()
}

/// Sends `packets`, with at most `window` unanswered, and waits for an answer to each if there is a window.
fn pour(
    rig: &Rig<'_>,
    connection: &mut Connection,
    packets: impl Iterator<Item = Vec<u8>>,
    window: Option<usize>,
    label: &str,
) -> Result<()> {
    let (mut packets, mut unanswered, mut moved_at) = (packets.peekable(), 0, Instant::now());
    while packets.peek().is_some() || (window.is_some() && unanswered > 0) {
        let before = unanswered;
        while packets
            .next_if(|packet| {
                window.is_none_or(|window| unanswered < window)
                    && connection.send(&LinkFields::default(), [packet, &[], &[]])
            })
            .is_some()
        {
            unanswered += 1;
        }
        connection.flush();
        let received = connection.receive(64, 1, |_| {})?;
        if received > 0 || unanswered > before {
            (unanswered, moved_at) = (unanswered - received, Instant::now());
        } else {
            ensure!(moved_at.elapsed() < Duration::from_secs(10), "{label}: the router stopped answering");
            rig.report(label)?;
            Connection::wait([&mut *connection], Duration::from_micros(50))?;
        }
    }
    Ok(())
}

/// A router with `size` routes and `size` pending Interests, and the links that hold them.
fn prepare(rig: &Rig<'_>, catalogue: &Catalogue, size: u64) -> Result<(Router, Producer, Connection)> {
    let mut config = rig.config(1 << 20);
    (config.limits.pit, config.limits.pit_per_face, config.limits.routes) =
        (size as usize + 65536, Some(size as usize + 1024), 2 * size as usize);
    let router = rig.start(&config)?;
    let memif = rig::endpoint(&router, "memif")?;
    let (mut upstream, mut holder) = (Connection::open(&memif)?, Connection::open(&memif)?);
    let sink = Parameters::named(SINK).with(FACE_ID, u64::from(FaceId::NULL.0));
    let routes = (0..size).map(|object| Parameters::named(&catalogue.object_name(object))).chain([sink]);
    pour(
        rig,
        &mut upstream,
        routes.map(|route| command_interest("rib/register", &route)),
        Some(256),
        "adding routes",
    )?;
    let pending = |number| {
        InterestBuilder {
            name: &object_name(SINK, number),
            lifetime_ms: Some(3_600_000),
            ..Default::default()
        }
        .build()
    };
    pour(rig, &mut holder, (0..size).map(pending), None, "filling the PIT")?;
    let is_full = || router.shared.refresh_threads() && router.shared.total(Counter::PitEntries) == size;
    ensure!(
        router.shared.wait_until(Instant::now() + Duration::from_secs(5), is_full),
        "the PIT did not fill"
    );
    Ok((router, Producer::new(upstream, catalogue.clone()), holder))
}

/// Adds and removes routes, among them `/`, which every other inherits. Returns how long each addition took.
fn churn(router: &Router, is_on: &AtomicBool, is_over: &AtomicBool) -> Result<Vec<f64>> {
    let (mut client, mut times_us) =
        (Client::new(rig::endpoint(router, "unix")?.connect_stream()?)?, Vec::new());
    while !is_over.load(Relaxed) {
        std::thread::sleep(Duration::from_millis(2));
        if is_on.load(Relaxed) {
            let prefix =
                if times_us.len() % 2 == 0 { Vec::new() } else { object_name(b"", times_us.len() as u64) };
            let (route, began) = (Parameters::named(&prefix), Instant::now());
            client.command("rib/register", &route.clone().with(h2c_wire::mgmt::COST, 9))?;
            times_us.push(began.elapsed().as_secs_f64() * 1e6);
            client.command("rib/unregister", &route)?;
        }
    }
    ensure!(!times_us.is_empty(), "no route was added in that time");
    Ok(times_us)
}

impl Tables {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(
            10_000 <= self.small && self.small <= self.large,
            "small must be at least 10000, and large no smaller"
        );
        let (rig, catalogue, sizes) = (Rig::new(setting)?, rig::catalogue(100)?, [self.small, self.large]);
        let (small, large) = (prepare(&rig, &catalogue, sizes[0])?, prepare(&rig, &catalogue, sizes[1])?);
        let (routers, switches, is_over) =
            ([&small.0, &large.0], [(); 2].map(|()| AtomicBool::new(false)), AtomicBool::new(false));
        let mut sides = Vec::new();
        for ((router, producer), size) in routers.into_iter().zip([small.1, large.1]).zip(sizes) {
            // A large prime stride visits every route in a scattered order, too seldom for the cache to matter.
            let objects = (0..).map(move |step: u64| step % size * 2_147_483_647 % size);
            let consumer = rig::consumer(
                &rig::endpoint(router, "memif")?,
                &catalogue,
                Downloads::new(Box::new(objects), 1, 1),
            )?;
            sides.push(Side {
                producer: Some(producer),
                ..Side::of_router(format!("{size} of each"), router, consumer)
            });
        }
        let quiet = rig.alternate(&mut sides)?;
        for (side, is_on) in sides.iter_mut().zip(&switches) {
            side.switch = Box::new(|on| is_on.store(on, Relaxed));
        }
        let (busy, additions) = std::thread::scope(|scope| {
            let threads = [0, 1].map(|at| {
                let (router, is_on, is_over) = (routers[at], &switches[at], &is_over);
                scope.spawn(move || churn(router, is_on, is_over))
            });
            let busy = rig.alternate(&mut sides);
            is_over.store(true, Relaxed);
            (busy, threads.map(|thread| thread.join().ok().context("the thread that adds routes died")))
        });
        ensure!(
            routers.iter().all(|router| router.shared.total(Counter::DramHits) == 0),
            "some requests hit the cache"
        );
        let (busy, mut figures) = (busy?, Vec::new());
        for (at, (size, additions)) in sizes.into_iter().zip(additions).enumerate() {
            let p99 = |run: &h2c_tools::traffic::Run| run.tally.latency_us(0.99);
            figures.extend([
                Figure::new(format!("a miss, with {size} of each"), "ns", quiet[at].cost_ns()),
                Figure::new(format!("adding a route under load, with {size}"), "us", additions??),
                Figure::new(format!("p99 of a miss, with {size}"), "us", quiet[at].each(p99)),
                Figure::new(format!("p99 while routes change, with {size}"), "us", busy[at].each(p99)),
            ]);
        }
        figures.push(
            Figure::ratio("cost of a miss, large / small", quiet[1].cost_ns(), quiet[0].cost_ns())
                .against(self.target),
        );
        Ok(figures)
    }
}
