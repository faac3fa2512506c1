//! Content that a scenario puts wholly in the cache.

use anyhow::{Result, ensure};
use h2c_io::units::Size;
use h2c_mem::pool::Pool;
use h2c_tools::traffic::catalogue::{Catalogue, Packets};
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::consumer::Consumer;
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_tools::traffic::{Run, workload};

use super::rig::{self, OBJECT_CHUNKS, PREFIX, Rig};
use crate::config::Config;
use crate::runtime::Router;

pub struct WorkingSet {
    pub catalogue: Catalogue,
    pub objects: u64,
}

impl WorkingSet {
    pub fn new(chunk_size: Size, size: Size, packets: Packets) -> Result<Self> {
        Self::in_format(false, chunk_size, size, packets)
    }

    pub fn in_format(is_ccnx: bool, chunk_size: Size, size: Size, packets: Packets) -> Result<Self> {
        let root = if is_ccnx { h2c_wire::ccnx::key::ROOT } else { &[] };
        let catalogue = Catalogue::new(&[root, PREFIX].concat(), chunk_size.0, packets)?;
        let objects = size.0 / chunk_size.0 / u64::from(OBJECT_CHUNKS);
        ensure!(objects > 0, "working_set is {size}, but must hold at least {OBJECT_CHUNKS} chunks");
        Ok(Self { catalogue, objects })
    }

    pub fn dram_bytes(&self) -> u64 {
        // A CCNx object is cached with its key.
        let key_bytes = self.catalogue.ccnx_chunk_type.map_or(0, |_| self.catalogue.name_bytes());
        let footprint = Pool::footprint_of(self.catalogue.data_bytes() + key_bytes) as u64;
        self.objects * u64::from(OBJECT_CHUNKS) * footprint + (1 << 20)
    }

    pub fn fill(&self, rig: &Rig<'_>, memif: &Endpoint) -> Result<Run> {
        let mut consumer = rig::consumer(memif, &self.catalogue, rig::downloads(Box::new(0..self.objects)))?;
        rig.run(&mut consumer, Some(&mut rig::producer(memif, &self.catalogue)?), None, "filling the cache")
    }

    pub fn router(&self, rig: &Rig<'_>, config: &Config) -> Result<Router> {
        let router = rig.start(config)?;
        self.fill(rig, &rig::endpoint(&router, "memif")?).map(|_| router)
    }

    pub fn consumer(&self, connection: Connection) -> Consumer {
        Consumer::new(
            connection,
            self.catalogue.clone(),
            rig::downloads(workload::uniform(self.objects, 1)),
            rig::OPTIONS,
        )
    }
}
