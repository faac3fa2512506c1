//! Segments in a few queues, with one index over them all. New ones enter at the head.

use anyhow::{Result, ensure};
use h2c_mem::list::{Linked, Links, List, NIL};

use crate::plan::memory::{self, KeyMap};

pub struct Entry {
    hash: u64,
    links: Links,
    pub size: u32,
    queue: u8,
    /// For the policy's own use. It starts at zero in each queue.
    pub hits: u8,
}

impl Linked for Entry {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

#[derive(Default)]
pub struct Queues {
    index: KeyMap<u32>,
    entries: Vec<Entry>,
    free: List,
    lists: [List; 4],
    sizes: [u64; 4],
}

impl Queues {
    pub fn reserve(&mut self, more: usize) -> Result<()> {
        ensure!(self.entries.len() + more < NIL as usize, "a baseline can hold at most {NIL} segments");
        memory::reserve(&mut self.entries, more)?;
        memory::reserve_keys(&mut self.index, more)
    }

    /// The entry, and the queue that it is in.
    pub fn find(&self, hash: u64) -> Option<(u32, usize)> {
        self.index.get(&hash).map(|&id| (id, self.entries[id as usize].queue.into()))
    }

    pub fn entry(&mut self, id: u32) -> &mut Entry {
        &mut self.entries[id as usize]
    }

    pub fn size(&self, queue: usize) -> u64 {
        self.sizes[queue]
    }

    pub fn oldest(&self, queue: usize) -> Option<u32> {
        self.lists[queue].tail()
    }

    pub fn newer(&self, id: u32) -> Option<u32> {
        Some(self.entries[id as usize].links.prev).filter(|&id| id != NIL)
    }

    pub fn insert(&mut self, queue: usize, hash: u64, size: u32) {
        let entry = Entry { hash, links: Links::default(), size, queue: 0, hits: 0 };
        let id = self.free.pop_tail(&mut self.entries).unwrap_or(self.entries.len() as u32);
        match self.entries.get_mut(id as usize) {
            Some(place) => *place = entry,
            None => self.entries.push(entry),
        }
        self.index.insert(hash, id);
        self.link(queue, id);
    }

    pub fn move_to(&mut self, queue: usize, id: u32) {
        self.unlink(id);
        self.link(queue, id);
    }

    pub fn remove(&mut self, id: u32) {
        self.unlink(id);
        self.index.remove(&self.entries[id as usize].hash);
        self.free.push_tail(&mut self.entries, id);
    }

    /// False if the queue is empty.
    pub fn remove_oldest(&mut self, queue: usize) -> bool {
        let Some(id) = self.oldest(queue) else { return false };
        self.remove(id);
        true
    }

    fn link(&mut self, queue: usize, id: u32) {
        let entry = &mut self.entries[id as usize];
        (entry.queue, entry.hits) = (queue as u8, 0);
        self.sizes[queue] += u64::from(entry.size);
        self.lists[queue].push_head(&mut self.entries, id);
    }

    fn unlink(&mut self, id: u32) {
        let Entry { queue, size, .. } = self.entries[id as usize];
        self.sizes[usize::from(queue)] -= u64::from(size);
        self.lists[usize::from(queue)].remove(&mut self.entries, id);
    }
}
