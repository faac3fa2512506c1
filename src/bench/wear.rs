//! Write amplification: a router's real writes, played on a model of a drive's page map and collector.

use anyhow::{Result, ensure};
use h2c_core::counters::Counter;
use h2c_core::store::layout::LayoutKind;
use h2c_io::units::Size;
use h2c_tools::tune::recording::Recorded;

use super::Setting;
use super::child::Child;
use super::figures::{Figure, Target};
use super::rig::{self, OBJECT_CHUNKS, Rig};

const PAGE_BYTES: u64 = 4096;
const BLOCK_PAGES: usize = 256;
const SPARE: f64 = 0.07;
const CHUNK_BYTES: u64 = 4096;
/// The store is written over this often, and the last two times count.
const FILLS: u64 = 5;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wear {
    size: Size,
    workers: Vec<u32>,
    amplification: Option<Target>,
}

/// A drive that appends every page to an open block, and frees the block with the fewest live pages when it runs short.
struct Flash {
    /// For each block, the pages that were programmed into it, and how many of them are still live.
    blocks: Vec<(Vec<usize>, usize)>,
    /// For each page, its block and its place there.
    places: Vec<Option<(usize, usize)>>,
    free: Vec<usize>,
    open: usize,
    programmed_pages: u64,
}

impl Flash {
    fn new(page_limit: usize, pages_in_use: usize) -> Self {
        let count = (pages_in_use as f64 * (1.0 + SPARE)) as usize / BLOCK_PAGES + 3;
        let blocks = vec![(Vec::new(), 0); count];
        Self {
            blocks,
            places: vec![None; page_limit],
            free: (1..count).collect(),
            open: 0,
            programmed_pages: 0,
        }
    }

    fn program(&mut self, page: usize) {
        if self.blocks[self.open].0.len() == BLOCK_PAGES {
            self.open = self.free.pop().expect("the collector keeps two blocks free");
        }
        if let Some((block, _)) = self.places[page].replace((self.open, self.blocks[self.open].0.len())) {
            self.blocks[block].1 -= 1;
        }
        self.blocks[self.open].0.push(page);
        self.blocks[self.open].1 += 1;
        self.programmed_pages += 1;
    }

    fn write(&mut self, page: usize) {
        while self.free.len() < 2 {
            let full = (0..self.blocks.len())
                .filter(|&block| block != self.open && !self.blocks[block].0.is_empty());
            let victim = full.min_by_key(|&block| self.blocks[block].1).expect("most blocks are full");
            for (place, page) in std::mem::take(&mut self.blocks[victim].0).into_iter().enumerate() {
                if self.places[page] == Some((victim, place)) {
                    self.program(page);
                }
            }
            self.free.push(victim);
        }
        self.program(page);
    }
}

/// Flash bytes for each byte of the last two fifths of `writes`, which are offsets and lengths.
fn amplification(writes: &[(u64, u64)]) -> f64 {
    let pages = |&(offset, bytes): &(u64, u64)| {
        (offset / PAGE_BYTES) as usize..(offset + bytes).div_ceil(PAGE_BYTES) as usize
    };
    let in_use: std::collections::HashSet<usize> = writes.iter().flat_map(pages).collect();
    let mut flash = Flash::new(in_use.iter().max().map_or(0, |last| last + 1), in_use.len());
    let (warm_up, measured) = writes.split_at(writes.len() * 3 / 5);
    warm_up.iter().flat_map(pages).for_each(|page| flash.write(page));
    let before = flash.programmed_pages;
    measured.iter().flat_map(pages).for_each(|page| flash.write(page));
    ((flash.programmed_pages - before) * PAGE_BYTES) as f64
        / measured.iter().map(|write| write.1).sum::<u64>() as f64
}

impl Wear {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!((32 << 20..=4 << 30).contains(&self.size.0), "the model needs a store of 32MiB to 4GiB");
        let (rig, mut figures) = (Rig::new(setting)?, Vec::new());
        for layout in [LayoutKind::Log, LayoutKind::Slots] {
            for &workers in &self.workers {
                let writes = self.record(&rig, layout, workers)?;
                let label = |what: &str| format!("{}, {workers} worker(s): {what}", layout.name());
                let mean_kib =
                    writes.iter().map(|write| write.1).sum::<u64>() as f64 / writes.len() as f64 / 1024.0;
                figures.push(
                    Figure::single(
                        label("flash bytes for each byte written"),
                        "times",
                        amplification(&writes),
                    )
                    .against(self.amplification.filter(|_| layout == LayoutKind::Log)),
                );
                figures.push(Figure::single(label("mean write"), "KiB", mean_kib));
            }
        }
        Ok(figures)
    }

    /// The writes of a router that admits everything, while objects of four times its size are drawn at random.
    fn record(&self, rig: &Rig<'_>, layout: LayoutKind, workers: u32) -> Result<Vec<(u64, u64)>> {
        let (file, catalogue) = (rig.new_file()?, rig::catalogue(CHUNK_BYTES)?);
        let flags: [&dyn AsRef<_>; _] = [
            &"--dram=4MiB",
            &"--r-min=1",
            &"--ssd",
            &file.path(),
            &format!("--ssd-size={}", self.size),
            &format!("--ssd-layout={}", layout.name()),
            &format!("--workers={workers}"),
        ];
        let mut child = Child::start(rig, Child::this_program()?, &flags)?;
        let mut producer = rig::producer(&child.memif, &catalogue)?;
        let mut consumer = rig::consumer(&child.memif, &catalogue, super::restart::in_order(0..0))?;
        let (objects, mut rng) =
            (4 * self.size.0 / CHUNK_BYTES / u64::from(OBJECT_CHUNKS), fastrand::Rng::with_seed(1));
        let (mut writes, mut written_bytes) = (Vec::new(), 0);
        child.ssd_operations()?;
        while written_bytes < FILLS * self.size.0 {
            let drawn: Vec<u64> = (0..96).map(|_| rng.u64(..objects)).collect();
            consumer.restart(Some(rig::whole(Box::new(drawn.into_iter()))), rig::OPTIONS);
            rig.run(&mut consumer, Some(&mut producer), None, "writing the store over")?;
            let status = child.await_status(|status| status.get(Counter::SsdJobs) < 96)?;
            ensure!(status.drives[0].fault.is_none(), "the drive failed");
            for Recorded { operation, .. } in child.ssd_operations()? {
                if operation.is_write {
                    writes.push((operation.offset, operation.bytes.into()));
                    written_bytes += u64::from(operation.bytes);
                }
            }
        }
        Ok(writes)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_model_copies_nothing_for_a_log_and_much_for_random_pages() {
        let in_order: Vec<_> = (0..5 * 64).map(|write| ((write % 64) << 20, 1 << 20)).collect();
        assert_eq!(super::amplification(&in_order), 1.0);
        let mut rng = fastrand::Rng::with_seed(1);
        let scattered: Vec<_> = (0..5 << 14).map(|_| (rng.u64(..1 << 14) << 12, 4096)).collect();
        // Greedy collection with spare share s tends to (1 + s) / 2s.
        assert!((5.0..9.0).contains(&super::amplification(&scattered)));
    }
}
