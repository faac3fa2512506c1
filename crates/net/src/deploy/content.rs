//! The names and Data that an emulation sends: the generator's, under each origin's prefix.

use anyhow::{Context, Result, ensure};
use h2c_io::units::Size;
use h2c_tools::traffic::catalogue::{Catalogue, Packets};
use h2c_wire::segment::Segment;
use h2c_wire::uri::Uri;
use h2c_wire::{ccnx, name, tlv::Writer};

use super::sites::Site;
use super::sizes::{Objects, SEGMENT_CHUNKS};
use crate::demand::Demand;

pub struct Content {
    /// By origin: for every chunk but the last, and for the last.
    catalogues: Vec<[Catalogue; 2]>,
    chunks: u32,
}

impl Content {
    pub fn new(demand: &Demand, sites: &[Site], objects: Objects) -> Result<Self> {
        ensure!(
            objects.segments() == 1,
            "an emulated object is at most one segment, {SEGMENT_CHUNKS} times --chunk-size, because routers cache \
             segments and the simulator caches objects; lower --object-size from {}",
            Size(objects.bytes)
        );
        let of_origin = |&origin| {
            let site: &Site = &sites[origin];
            let prefix = site.prefix.as_deref().expect("an origin has a prefix");
            let [first, last] =
                [0, objects.chunks() - 1].map(|chunk| catalogue(prefix, objects.packet_bytes(chunk)));
            first.and_then(|first| Ok([first, last?])).with_context(|| format!("under {}", Uri(prefix)))
        };
        let catalogues = demand.origins.iter().map(of_origin).collect::<Result<_>>()?;
        Ok(Self { catalogues, chunks: objects.chunks() as u32 })
    }

    /// In each object.
    pub fn chunks(&self) -> u32 {
        self.chunks
    }

    /// `origin` is a place in [`Demand::origins`].
    pub fn prefix(&self, origin: usize) -> &[u8] {
        self.catalogues[origin][0].prefix()
    }

    pub fn catalogue(&self, origin: usize, chunk: u32) -> &Catalogue {
        &self.catalogues[origin][usize::from(chunk + 1 == self.chunks)]
    }

    /// What the members of a cluster pick an object's owner by.
    pub fn public_hash(&self, origin: usize, object: u64) -> u64 {
        let mut name = self.catalogues[origin][0].object_name(object);
        name.put_number(name::SEGMENT, 0);
        Segment::of(&name, SEGMENT_CHUNKS).public_hash()
    }
}

/// Its content is padded to stand for a signature, so that its packets are as long as those that caches are sized for.
fn catalogue(prefix: &[u8], packet_bytes: usize) -> Result<Catalogue> {
    ensure!(!ccnx::key::is_key(prefix), "an emulation sends NDN packets only");
    let with = |content_bytes: usize| Catalogue::new(prefix, content_bytes as u64, Packets::Short);
    let overhead = with(packet_bytes)?.data_bytes() - packet_bytes;
    with(packet_bytes.saturating_sub(overhead).max(1))
}
