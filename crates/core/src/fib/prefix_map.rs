//! A hash table by prefix, with longest match. It is probed only at lengths that some prefix has.

use h2c_mem::prefetch;
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;
use h2c_wire::name;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The most components in a prefix, as in NFD.
pub const MAX_DEPTH: usize = 32;
/// A map of so few prefixes stays in the processor's cache, where prefetching would only hash each name twice.
const CACHED_PREFIXES: usize = 256;

struct Node<V> {
    hash: u32,
    prefix: SmallVec<[u8; 32]>,
    value: Option<V>,
}

impl<V> Default for Node<V> {
    fn default() -> Self {
        Self { hash: 0, prefix: SmallVec::new(), value: None }
    }
}

pub struct PrefixMap<V> {
    table: Table,
    nodes: Slab<Node<V>>,
    /// How many prefixes have each length in bytes, modulo 256. A lookup skips the lengths that none has.
    lengths: [u32; 256],
    /// How many have each [`start_of`]. A name whose start none has can match only the root.
    starts: [u32; 256],
    root: Option<u32>,
    /// The shortest and the longest that any prefix but the root has been.
    shortest: usize,
    longest: usize,
    secret: u64,
}

/// A quick hash of the first component.
#[inline(always)]
fn start_of(name: &[u8]) -> usize {
    match *name {
        [_, len @ 1..=255, first, ..] => len.wrapping_mul(37).wrapping_add(first).into(),
        _ => 0,
    }
}

impl<V> PrefixMap<V> {
    pub fn new(limit: usize, secret: u64) -> Self {
        Self {
            table: Table::new(limit, true),
            nodes: Slab::new(limit, true),
            lengths: [0; 256],
            starts: [0; 256],
            root: None,
            shortest: usize::MAX,
            longest: 0,
            secret,
        }
    }

    #[inline]
    fn hash(&self, prefix: &[u8]) -> u32 {
        xxh3_64_with_seed(prefix, self.secret) as u32
    }

    #[inline(always)]
    fn find(&self, prefix: &[u8]) -> Option<u32> {
        self.table.find(self.hash(prefix), |id| self.nodes[id].prefix[..] == *prefix)
    }

    #[inline(always)]
    pub fn get(&self, prefix: &[u8]) -> Option<&V> {
        self.nodes[self.find(prefix)?].value.as_ref()
    }

    /// The length of the longest prefix of `name` that may be present, and is shorter than `below`. It is never the root.
    #[inline(always)]
    fn candidate(&self, name: &[u8], below: usize) -> Option<usize> {
        if below <= self.shortest || self.starts[start_of(name)] == 0 {
            return None;
        }
        let (below, mut found) = (below.min(self.longest + 1), None);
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

    /// Whether any prefix may be shorter than `len`.
    #[inline(always)]
    pub fn may_match_below(&self, len: usize) -> bool {
        len > self.shortest || (len > 0 && self.root.is_some())
    }

    /// The values of the prefixes of `name` that are shorter than `below`, longest first.
    #[inline]
    pub fn matches<'a>(&'a self, name: &'a [u8], mut below: usize) -> impl Iterator<Item = &'a V> {
        std::iter::from_fn(move || {
            let value;
            (below, value) = self.longest(name, below)?;
            Some(value)
        })
    }

    /// The longest prefix of `name` that is present and shorter than `below`: its length and its value.
    #[inline(always)]
    pub fn longest(&self, name: &[u8], mut below: usize) -> Option<(usize, &V)> {
        let root = self.root.filter(|_| below > 0 && name::is_under(name, &[]));
        while let Some(len) = self.candidate(name, below) {
            if let Some(value) = self.get(&name[..len]) {
                return Some((len, value));
            }
            below = len;
        }
        Some((0, self.nodes[root?].value.as_ref()?))
    }

    /// Starts loading the bucket of the longest prefix that may match, and returns its hash.
    #[inline(always)]
    pub fn prefetch_bucket(&self, name: &[u8]) -> Option<u32> {
        if self.table.len() <= CACHED_PREFIXES { None } else { self.prefetch_longest(name) }
    }

    fn prefetch_longest(&self, name: &[u8]) -> Option<u32> {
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

    pub fn set(&mut self, prefix: &[u8], value: Option<V>) {
        let hash = self.hash(prefix);
        match (self.find(prefix), value) {
            (Some(id), Some(value)) => self.nodes[id].value = Some(value),
            (Some(id), None) => {
                self.table.remove(hash, id);
                self.nodes.remove(id);
                if prefix.is_empty() {
                    return self.root = None;
                }
                self.lengths[prefix.len() % 256] -= 1;
                self.starts[start_of(prefix)] -= 1;
            }
            (None, Some(value)) => {
                let node = Node { hash, prefix: prefix.into(), value: Some(value) };
                let id = self.nodes.insert(node).expect("management keeps within the limit");
                self.table.insert(hash, id, |id| self.nodes[id].hash);
                if prefix.is_empty() {
                    return self.root = Some(id);
                }
                self.lengths[prefix.len() % 256] += 1;
                self.starts[start_of(prefix)] += 1;
                self.shortest = self.shortest.min(prefix.len());
                self.longest = self.longest.max(prefix.len());
            }
            (None, None) => {}
        }
    }
}
