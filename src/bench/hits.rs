//! DRAM hits over memif: the router and the bare responder in turn, on the same core.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::bare::{Bare, Packets};
use super::rig::{self, OPTIONS, PREFIX, Rig};
use super::{Progress, Spread};
use crate::counters::Counter;
use crate::mem::pool::Pool;
use crate::traffic::catalogue::Catalogue;
use crate::traffic::connection::Connection;
use crate::traffic::consumer::{Consumer, Options};
use crate::traffic::endpoint::Endpoint;
use crate::traffic::workload::{self, Downloads};

const OBJECT_CHUNKS: u32 = 8;
const INTERLEAVE: usize = 1024;

#[derive(serde::Serialize)]
pub struct Comparison {
    pub router_gbps: Spread,
    pub bare_gbps: Spread,
    /// Of each round's two throughputs.
    pub ratio: Spread,
}

pub fn run(working_set: u64, rounds: usize, round: Duration, progress: Progress<'_>) -> Result<Comparison> {
    let chunk_bytes: u64 = 4096;
    let (rig, catalogue) = (Rig::new(None)?, Catalogue::new(PREFIX, chunk_bytes)?);
    let objects = (working_set / chunk_bytes / u64::from(OBJECT_CHUNKS)).max(1);
    let dram = objects * u64::from(OBJECT_CHUNKS) * Pool::footprint_of(chunk_bytes as usize + 64) as u64;
    let router = rig.start(rig.config(dram + (1 << 20)), None)?;
    let bare = Bare::memif_responder(
        &rig.socket("bare"),
        rig.subject_core(),
        Packets::new(&catalogue, objects, OBJECT_CHUNKS)?,
    )?;
    let connections = [rig.memif()?, Connection::open(&Endpoint::Memif(rig.socket("bare")))?];
    let downloads = |objects| Downloads::new(objects, OBJECT_CHUNKS, INTERLEAVE);
    let verifying = Options { verify: true, ..OPTIONS };
    let mut consumers = connections.map(|connection| {
        Consumer::new(connection, catalogue.clone(), downloads(Box::new(0..objects)), verifying)
    });
    rig::run(&mut consumers[0], Some(&mut rig.producer(&catalogue)?), None, "filling the cache", progress)?;
    bare.switch(true);
    rig::run(&mut consumers[1], None, None, "checking the bare responder", progress)?;

    let misses = router.shared.total(Counter::Misses);
    let mut gbps = [Vec::new(), Vec::new()];
    for seed in 0..rounds as u64 {
        for (side, label) in ["router", "bare"].into_iter().enumerate() {
            bare.switch(side == 1);
            consumers[side].restart(Some(downloads(workload::uniform(objects, seed))), OPTIONS);
            let run = rig::run(&mut consumers[side], None, Some(round), label, progress)?;
            gbps[side].push(run.gbps());
        }
    }
    ensure!(router.shared.total(Counter::Misses) == misses, "some requests missed the cache");
    let [router_gbps, bare_gbps] = gbps.each_ref().map(|values| Spread::of(values.iter().copied()));
    Ok(Comparison {
        router_gbps,
        bare_gbps,
        ratio: Spread::of(gbps[0].iter().zip(&gbps[1]).map(|(router, bare)| router / bare)),
    })
}
