//! DRAM hits: the router against the bare responder.

use anyhow::{Result, ensure};

use super::Setting;
use super::bare::{Bare, Packets};
use super::figures::{Figure, Target};
use super::rig::{self, OBJECT_CHUNKS, PREFIX, Rig, Side};
use crate::config::size::Size;
use crate::counters::Counter;
use crate::mem::pool::Pool;
use crate::traffic::Run;
use crate::traffic::catalogue::Catalogue;
use crate::traffic::endpoint::Endpoint;
use crate::traffic::workload;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hits {
    transport: String,
    chunk_size: Size,
    working_set: Size,
    target: Option<Target>,
}

impl Hits {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, catalogue) = (Rig::new(setting)?, Catalogue::new(PREFIX, self.chunk_size.0)?);
        let objects = (self.working_set.0 / self.chunk_size.0 / u64::from(OBJECT_CHUNKS)).max(1);
        let dram = objects * u64::from(OBJECT_CHUNKS) * Pool::footprint_of(catalogue.chunk_bytes + 64) as u64;
        let router = rig.start(&rig.config(dram + (1 << 20)))?;
        let (memif, socket) = (rig::endpoint(&router, &self.transport)?, rig.new_socket());
        let mut filler = rig::consumer(&memif, &catalogue, rig::downloads(Box::new(0..objects)))?;
        rig.run(&mut filler, Some(&mut rig::producer(&memif, &catalogue)?), None, "filling the cache")?;
        drop(filler);
        let bare = Bare::memif_responder(
            &socket,
            rig.subject_core(),
            Packets::new(&catalogue, objects, OBJECT_CHUNKS)?,
        )?;
        let consumer = |endpoint: &Endpoint| {
            rig::consumer(endpoint, &catalogue, rig::downloads(workload::uniform(objects, 1)))
        };
        let (spent_ns, switch) = (Box::new(|| bare.busy_us() * 1000), Box::new(|on| bare.switch(on)));
        let bare_side = Side {
            spent_ns,
            switch,
            ..Side::of_router("bare", &router, consumer(&Endpoint::Memif(socket))?)
        };
        let misses = router.shared.total(Counter::Misses);
        let rounds =
            rig.alternate(&mut [Side::of_router("router", &router, consumer(&memif)?), bare_side])?;
        ensure!(router.shared.total(Counter::Misses) == misses, "some requests missed the cache");
        let [ours, theirs] = [0, 1].map(|side| rounds[side].each(Run::gbps));
        Ok(vec![
            Figure::new("router", "Gbps", ours.clone()),
            Figure::new("bare", "Gbps", theirs.clone()),
            Figure::ratio("router / bare", ours, theirs).against(self.target),
        ])
    }
}
