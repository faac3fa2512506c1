//! An LRU queue of segments' hashes, with no Data.

use h2c_mem::list::{Linked, Links, List};
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;

#[derive(Default)]
struct Node<V> {
    hash: u64,
    links: Links,
    value: V,
}

impl<V> Linked for Node<V> {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

pub struct Names<V> {
    table: Table,
    nodes: Slab<Node<V>>,
    lru: List,
}

impl<V: Default> Names<V> {
    /// `limit` is at least one.
    pub fn new(limit: usize) -> Self {
        Self { table: Table::new(limit, false), nodes: Slab::new(limit, false), lru: List::default() }
    }

    fn find(&self, hash: u64) -> Option<u32> {
        self.table.find(hash as u32, |id| self.nodes[id].hash == hash)
    }

    pub fn get(&mut self, hash: u64) -> Option<&mut V> {
        self.find(hash).map(|id| &mut self.nodes[id].value)
    }

    /// Moves a name to the head. False if it is absent.
    pub fn touch(&mut self, hash: u64) -> bool {
        self.find(hash).map(|id| self.lru.move_to_head(self.nodes.places_mut(), id)).is_some()
    }

    /// Adds a name that is absent, and forgets the oldest if there is no room.
    pub fn insert(&mut self, hash: u64, value: V) {
        if let Some(oldest) = self.lru.tail().filter(|_| self.nodes.is_full()) {
            self.remove(oldest);
        }
        let id = self.nodes.insert(Node { hash, links: Links::default(), value }).expect("there is room");
        self.table.insert(hash as u32, id, |id| self.nodes[id].hash as u32);
        self.lru.push_head(self.nodes.places_mut(), id);
    }

    pub fn take(&mut self, hash: u64) -> Option<V> {
        self.find(hash).map(|id| self.remove(id))
    }

    fn remove(&mut self, id: u32) -> V {
        self.lru.remove(self.nodes.places_mut(), id);
        let node = self.nodes.remove(id);
        self.table.remove(node.hash as u32, id);
        node.value
    }

    pub fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + size_of_val(self.nodes.places())
    }
}
