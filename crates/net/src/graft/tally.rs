//! What the slices count, in a form that can be added up and sent between ranks.

use serde::{Deserialize, Serialize};

/// The measured time is cut into so many samples for the steady-state test: ModelGraft's W.
pub(super) const SAMPLES: usize = 10;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sample {
    /// By cache.
    pub requests: Vec<u64>,
    pub hits: Vec<u64>,
    /// By list: the ticks of stay that it granted. Over the sample's length, that is its mean occupancy.
    pub granted: Vec<f64>,
    /// By origin.
    pub served: Vec<u64>,
    /// Summed over requests, one way.
    pub delay_ms: f64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Tally(pub Vec<Sample>);

impl Sample {
    pub fn new(caches: usize, lists: usize, origins: usize) -> Self {
        Self {
            requests: vec![0; caches],
            hits: vec![0; caches],
            granted: vec![0.0; lists],
            served: vec![0; origins],
            delay_ms: 0.0,
        }
    }

    fn plus(mut self, other: &Self) -> Self {
        fn add<T: Copy + std::ops::AddAssign>(sums: &mut [T], parts: &[T]) {
            sums.iter_mut().zip(parts).for_each(|(sum, &part)| *sum += part);
        }
        add(&mut self.requests, &other.requests);
        add(&mut self.hits, &other.hits);
        add(&mut self.granted, &other.granted);
        add(&mut self.served, &other.served);
        self.delay_ms += other.delay_ms;
        self
    }

    pub fn simulated(&self) -> u64 {
        self.hits.iter().chain(&self.served).sum()
    }
}

impl Tally {
    pub fn plus(self, other: Self) -> Self {
        Self(self.0.into_iter().zip(&other.0).map(|(own, other)| own.plus(other)).collect())
    }

    pub fn total(&self) -> Sample {
        self.0[1..].iter().fold(self.0[0].clone(), Sample::plus)
    }
}
