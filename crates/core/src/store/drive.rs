//! What the workers and the control thread share about one drive.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicU64, AtomicUsize};

use h2c_wire::ccnx::key::ROOT;
use h2c_wire::name::is_under;

use super::layout::Layout;
use super::log::regions::Regions;

/// The prefixes erased from a drive that a sweep has not yet removed from it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Erasures {
    /// Rises with each erase.
    pub epoch: u64,
    /// Each prefix with the epoch that its erase began.
    pub prefixes: Vec<(Vec<u8>, u64)>,
}

impl Erasures {
    /// Whether `name`, written in `epoch`, has been erased since.
    #[inline]
    pub fn covers(&self, name: &[u8], epoch: u64) -> bool {
        epoch < self.epoch
            && self.prefixes.iter().any(|(prefix, since)| epoch < *since && is_under(name, prefix))
    }

    pub fn add(&mut self, prefix: &[u8]) {
        self.epoch += 1;
        self.prefixes.retain(|(older, _)| !is_under(older, prefix));
        self.prefixes.push((prefix.to_vec(), self.epoch));
    }

    /// Erases everything. The empty prefix is only NDN's root.
    pub fn void(&mut self) {
        self.epoch += 1;
        self.prefixes = vec![(Vec::new(), self.epoch), (ROOT.to_vec(), self.epoch)];
    }

    /// Every record from before this epoch is erased, whatever its names.
    pub fn void_epoch(&self) -> u64 {
        let epoch_of =
            |root: &[u8]| self.prefixes.iter().find(|(prefix, _)| prefix == root).map_or(0, |entry| entry.1);
        epoch_of(&[]).min(epoch_of(ROOT))
    }
}

/// One bit for each group of segments that received Data before recovery reached their stripe. Their copies on
/// the drive may be outdated, so recovery discards them.
#[derive(Debug)]
pub struct Superseded(Box<[AtomicU64]>);

impl Superseded {
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word).into()).collect())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|word| word.load(Relaxed).to_le_bytes()).collect()
    }

    pub fn insert(&self, public_hash: u64) {
        let (word, bit) = self.locate(public_hash);
        word.fetch_or(bit, Relaxed);
    }

    pub fn contains(&self, public_hash: u64) -> bool {
        let (word, bit) = self.locate(public_hash);
        word.load(Relaxed) & bit != 0
    }

    fn locate(&self, public_hash: u64) -> (&AtomicU64, u64) {
        (&self.0[((public_hash >> 6) % self.0.len() as u64) as usize], 1 << (public_hash & 63))
    }
}

#[derive(Debug)]
pub struct Drive {
    pub layout: Layout,
    /// Just formatted, so there is nothing to recover.
    pub blank: bool,
    pub superseded: Superseded,
    /// Present on a log.
    pub regions: Option<Arc<Regions>>,
    /// Zero while the drive is in use.
    fault: AtomicI32,
    /// How many times it has been put back.
    returns: AtomicU64,
    /// By worker: the latest return since which it has wiped all that was replaced meanwhile.
    caught_up: Box<[AtomicU64]>,
    recovering_workers: AtomicUsize,
    /// By worker: the epoch up to which erased records are gone from the drive.
    swept: Box<[AtomicU64]>,
}

impl Drive {
    pub fn new(layout: Layout, blank: bool, superseded: Superseded, workers: usize) -> Self {
        Self {
            layout,
            blank,
            superseded,
            regions: None,
            fault: 0.into(),
            returns: 0.into(),
            caught_up: (0..workers).map(|_| 0.into()).collect(),
            recovering_workers: workers.into(),
            swept: (0..workers).map(|_| 0.into()).collect(),
        }
    }

    /// The error number that took the drive out of use: `ETIMEDOUT` for a stall.
    #[inline]
    pub fn fault(&self) -> Option<i32> {
        Some(self.fault.load(Acquire)).filter(|&errno| errno != 0)
    }

    /// The first reason stands.
    pub fn take_out(&self, errno: i32) {
        let _ = self.fault.compare_exchange(0, errno, Relaxed, Relaxed);
    }

    pub fn put_back(&self) {
        self.returns.fetch_add(1, AcqRel);
        self.fault.store(0, Release);
    }

    #[inline]
    pub fn returns(&self) -> u64 {
        self.returns.load(Acquire)
    }

    /// Whether the records that were replaced while it was out have been wiped.
    pub fn has_caught_up(&self) -> bool {
        self.caught_up.iter().all(|returns| returns.load(Acquire) == self.returns())
    }

    pub(super) fn worker_caught_up(&self, worker: usize, returns: u64) {
        self.caught_up[worker].store(returns, Release);
    }

    pub fn is_recovering(&self) -> bool {
        self.recovering_workers.load(Acquire) > 0
    }

    pub(super) fn worker_recovered(&self) {
        self.recovering_workers.fetch_sub(1, AcqRel);
    }

    /// The epoch that every worker has swept up to.
    pub fn swept_epoch(&self) -> u64 {
        self.swept.iter().map(|epoch| epoch.load(Acquire)).min().unwrap_or(0)
    }

    pub(super) fn worker_swept(&self, worker: usize, epoch: u64) {
        self.swept[worker].store(epoch, Release);
    }
}
