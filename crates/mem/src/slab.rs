//! A bounded array whose free places are reused, most recently freed first.

use std::ops::{Index, IndexMut};

use super::region::reserved;

/// A free place holds `T::default()`.
pub struct Slab<T> {
    items: Vec<T>,
    free: Vec<u32>,
    limit: usize,
}

impl<T: Default> Slab<T> {
    pub fn new(limit: usize, huge: bool) -> Self {
        Self { items: reserved(limit, huge), free: reserved(limit, false), limit }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.items.len() - self.free.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() == self.limit
    }

    #[inline]
    pub fn insert(&mut self, item: T) -> Option<u32> {
        if let Some(id) = self.free.pop() {
            self.items[id as usize] = item;
            return Some(id);
        }
        (self.items.len() < self.limit).then(|| {
            self.items.push(item);
            self.items.len() as u32 - 1
        })
    }

    #[inline]
    pub fn remove(&mut self, id: u32) -> T {
        self.free.push(id);
        std::mem::take(&mut self.items[id as usize])
    }

    /// Every place used so far, free ones included.
    #[inline]
    pub fn places(&self) -> &[T] {
        &self.items
    }

    #[inline]
    pub fn places_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: u32) -> &T {
        &self.items[id as usize]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, id: u32) -> &mut T {
        &mut self.items[id as usize]
    }
}
