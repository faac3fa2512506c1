//! The FIB and the strategy choices: hash tables by prefix, with longest match.
//!
//! Workers read one copy while the control thread changes the other, and then the two swap. So a lookup takes no
//! lock, and a change costs only itself. Child-inherit is resolved at lookup, so a change touches one entry.

use arrayvec::ArrayVec;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::faces::FaceId;
use super::strategy::Strategy;
use crate::mem::prefetch;
use crate::mem::slab::Slab;
use crate::mem::table::Table;
use crate::wire::name;

/// The most components in a prefix, as in NFD.
pub const MAX_DEPTH: usize = 32;
/// The most next hops that one Interest can have.
pub const MAX_NEXT_HOPS: usize = 256;
pub const MAX_STRATEGY_CHOICES: usize = 65536;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// For names whose longest match is this entry.
    Own,
    /// For longer entries to inherit.
    Heritable,
    OwnAndHeritable,
    /// Keeps this entry from inheriting the face.
    Masked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub cost: u64,
    pub face: FaceId,
    pub role: Role,
}

pub type NextHops = ArrayVec<Hop, MAX_NEXT_HOPS>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FibEntry {
    /// By rising cost.
    pub hops: SmallVec<[Hop; 1]>,
    /// Takes the heritable hops of shorter entries.
    pub inherits: bool,
    /// Longer entries inherit nothing from above this one.
    pub captures: bool,
}

#[derive(Clone, Default)]
struct Node<V> {
    hash: u32,
    prefix: SmallVec<[u8; 32]>,
    value: Option<V>,
}

pub struct PrefixMap<V> {
    table: Table,
    nodes: Slab<Node<V>>,
    /// How many prefixes have each length in bytes, modulo 256. A lookup skips the lengths that none has.
    lengths: [u32; 256],
    /// The longest that any prefix has been.
    longest: usize,
    secret: u64,
}

impl<V: Default + Clone> PrefixMap<V> {
    fn new(limit: usize, secret: u64) -> Self {
        Self {
            table: Table::new(limit, true),
            nodes: Slab::new(limit, true),
            lengths: [0; 256],
            longest: 0,
            secret,
        }
    }

    #[inline]
    fn hash(&self, prefix: &[u8]) -> u32 {
        xxh3_64_with_seed(prefix, self.secret) as u32
    }

    #[inline]
    fn find(&self, prefix: &[u8]) -> Option<u32> {
        self.table.find(self.hash(prefix), |id| self.nodes[id].prefix[..] == *prefix)
    }

    #[inline]
    pub fn get(&self, prefix: &[u8]) -> Option<&V> {
        self.nodes[self.find(prefix)?].value.as_ref()
    }

    /// The length of the longest prefix of `name` that may be present, and is shorter than `below`.
    #[inline(always)]
    fn candidate(&self, name: &[u8], below: usize) -> Option<usize> {
        let below = below.min(self.longest + 1);
        let mut found = (below > 0 && self.lengths[0] > 0 && name::is_under(name, &[])).then_some(0);
        for len in name::prefix_lens(name).take(MAX_DEPTH) {
            if len >= below {
                break;
            }
            if self.lengths[len % 256] > 0 {
                found = Some(len);
            }
        }
        found
    }

    /// The values of the prefixes of `name`, longest first.
    #[inline]
    pub fn matches<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = &'a V> {
        let mut below = usize::MAX;
        std::iter::from_fn(move || {
            let value;
            (below, value) = self.longest(name, below)?;
            Some(value)
        })
    }

    /// The longest prefix of `name` that is present and shorter than `below`: its length and its value.
    #[inline(always)]
    fn longest(&self, name: &[u8], mut below: usize) -> Option<(usize, &V)> {
        loop {
            below = self.candidate(name, below)?;
            if let Some(value) = self.get(&name[..below]) {
                return Some((below, value));
            }
        }
    }

    /// Starts loading the bucket of the longest prefix that may match, and returns its hash.
    #[inline]
    pub fn prefetch_bucket(&self, name: &[u8]) -> Option<u32> {
        let hash = self.hash(&name[..self.candidate(name, usize::MAX)?]);
        self.table.prefetch(hash);
        Some(hash)
    }

    #[inline]
    pub fn prefetch_entry(&self, hash: u32) {
        if let Some(id) = self.table.find(hash, |_| true) {
            let node = self.nodes.places().as_ptr().wrapping_add(id as usize);
            prefetch(node);
            prefetch(node.wrapping_add(1).cast::<u8>().wrapping_sub(1));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> {
        self.nodes.places().iter().filter_map(|node| Some((&node.prefix[..], node.value.as_ref()?)))
    }

    fn set(&mut self, prefix: &[u8], value: Option<V>) {
        let hash = self.hash(prefix);
        match (self.find(prefix), value) {
            (Some(id), Some(value)) => self.nodes[id].value = Some(value),
            (Some(id), None) => {
                self.table.remove(hash, id);
                self.nodes.remove(id);
                self.lengths[prefix.len() % 256] -= 1;
            }
            (None, Some(value)) => {
                let node = Node { hash, prefix: prefix.into(), value: Some(value) };
                let id = self.nodes.insert(node).expect("management keeps within the limit");
                self.table.insert(hash, id, |id| self.nodes[id].hash);
                self.lengths[prefix.len() % 256] += 1;
                self.longest = self.longest.max(prefix.len());
            }
            (None, None) => {}
        }
    }
}

pub struct Routes {
    pub fib: PrefixMap<FibEntry>,
    pub strategies: PrefixMap<Strategy>,
    max_entries: usize,
}

/// `None` removes the entry.
#[derive(Clone, Debug)]
pub enum Change {
    Fib(Box<[u8]>, Option<FibEntry>),
    Strategy(Box<[u8]>, Option<Strategy>),
}

pub type RoutesWriter = left_right::WriteHandle<Routes, Change>;
pub type RoutesReader = left_right::ReadHandle<Routes>;

impl Routes {
    pub fn new(max_entries: usize, secret: u64) -> Self {
        let strategies = PrefixMap::new(MAX_STRATEGY_CHOICES, secret);
        Self { fib: PrefixMap::new(max_entries, secret), strategies, max_entries }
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
        }
    }

    #[inline]
    pub fn strategy(&self, name: &[u8]) -> Strategy {
        self.strategies.matches(name).next().copied().unwrap_or_default()
    }

    /// Fills the empty `hops` from the longest entry that has any for `name`, by rising cost.
    #[inline]
    pub fn next_hops(&self, name: &[u8], hops: &mut NextHops) {
        if self.hops_of_longest(name, hops) && hops.is_empty() {
            self.next_hops_above(name, hops);
        }
    }

    /// Fills the empty `hops` from the longest entry for `name`, with what it inherits. False if none matches.
    #[inline]
    pub fn hops_of_longest(&self, name: &[u8], hops: &mut NextHops) -> bool {
        let mut matches = self.fib.matches(name);
        let Some(entry) = matches.next() else { return false };
        entry.hops.iter().filter(|hop| hop.role != Role::Heritable).for_each(|&hop| _ = hops.try_push(hop));
        let own = hops.len();
        while let Some(ancestor) = entry.inherits.then(|| matches.next()).flatten() {
            for &hop in
                ancestor.hops.iter().filter(|hop| matches!(hop.role, Role::Heritable | Role::OwnAndHeritable))
            {
                if hops.iter().all(|nearer| nearer.face != hop.face) {
                    let _ = hops.try_push(hop);
                }
            }
            if ancestor.captures {
                break;
            }
        }
        if hops.len() > own {
            hops.sort_unstable_by_key(|hop| (hop.cost, hop.face));
        }
        hops.retain(|hop| hop.role != Role::Masked);
        true
    }

    /// An entry whose hops have all been removed from the FIB stays for its heirs, but matches nothing.
    #[cold]
    fn next_hops_above(&self, name: &[u8], hops: &mut NextHops) {
        let matched = self.fib.longest(name, usize::MAX).map(|(len, _)| len);
        let shorter =
            std::iter::once(0).chain(name::prefix_lens(name)).take_while(|&len| Some(len) < matched).last();
        if let Some(len) = shorter.filter(|&len| name::is_under(name, &name[..len])) {
            self.next_hops(&name[..len], hops);
        }
    }
}

impl Clone for Routes {
    fn clone(&self) -> Self {
        let mut copy = Self::new(self.max_entries, self.fib.secret);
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
        first.fib.iter().for_each(|(prefix, entry)| self.fib.set(prefix, Some(entry.clone())));
        first.strategies.iter().for_each(|(prefix, &strategy)| self.strategies.set(prefix, Some(strategy)));
    }
}
