//! The FIB, the strategy choices and a cluster's data paths, as the workers read them.
//!
//! Workers read one copy while the control thread changes the other, and then the two swap. So a lookup takes no
//! lock, and a change costs only itself.

use crate::cluster::data_path::DataPaths;
use crate::fib::{Fib, FibEntry, PrefixMap};
use crate::strategy::Choice;

pub const MAX_STRATEGY_CHOICES: usize = 65536;

pub struct Routes {
    pub fib: Fib,
    pub strategies: PrefixMap<Choice>,
    pub data_paths: DataPaths,
    /// For names that no choice covers.
    best_route: Choice,
    max_entries: usize,
    secret: u64,
}

/// `None` removes the entry.
#[derive(Clone, Debug)]
pub enum Change {
    Fib(Box<[u8]>, Option<FibEntry>),
    Strategy(Box<[u8]>, Option<Choice>),
    DataPaths(Box<DataPaths>),
}

pub type RoutesWriter = left_right::WriteHandle<Routes, Change>;
pub type RoutesReader = left_right::ReadHandle<Routes>;

impl Routes {
    pub fn new(max_entries: usize, secret: u64) -> Self {
        let strategies = PrefixMap::new(MAX_STRATEGY_CHOICES, secret);
        Self {
            fib: PrefixMap::new(max_entries, secret),
            strategies,
            data_paths: DataPaths::default(),
            best_route: Choice::default(),
            max_entries,
            secret,
        }
    }

    pub fn shared(max_entries: usize, secret: u64) -> RoutesWriter {
        let (mut writer, _) = left_right::new_from_empty(Self::new(max_entries, secret));
        // Changes made before the first publish would reach the second copy by a full copy.
        writer.publish().publish();
        writer
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Fib(prefix, entry) => self.fib.set(&prefix, entry),
            Change::Strategy(prefix, strategy) => self.strategies.set(&prefix, strategy),
            Change::DataPaths(paths) => self.data_paths = *paths,
        }
    }

    #[inline]
    pub fn strategy(&self, name: &[u8]) -> &Choice {
        self.strategies.longest(name, usize::MAX).map_or(&self.best_route, |(_, choice)| choice)
    }
}

impl Clone for Routes {
    fn clone(&self) -> Self {
        let mut copy = Self::new(self.max_entries, self.secret);
        left_right::Absorb::sync_with(&mut copy, self);
        copy
    }
}

impl left_right::Absorb<Change> for Routes {
    fn absorb_first(&mut self, change: &mut Change, _: &Self) {
        self.apply(change.clone());
    }

    fn absorb_second(&mut self, change: Change, _: &Self) {
        self.apply(change);
    }

    fn sync_with(&mut self, first: &Self) {
        self.data_paths = first.data_paths.clone();
        for (prefix, entry) in first.fib.iter() {
            self.fib.set(prefix, Some(entry.clone()));
        }
        for (prefix, choice) in first.strategies.iter() {
            self.strategies.set(prefix, Some(choice.clone()));
        }
    }
}
