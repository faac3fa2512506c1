//! A doubly linked list threaded through an array by index: the LRU queues, free lists and timer slots.

/// The index that means "no item".
pub const NIL: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub struct Links {
    pub prev: u32,
    pub next: u32,
}

impl Default for Links {
    fn default() -> Self {
        Self { prev: NIL, next: NIL }
    }
}

/// An item that is in several lists has links for each `KIND`.
pub trait Linked<const KIND: u8 = 0> {
    fn links(&mut self) -> &mut Links;
}

#[derive(Clone, Copy, Debug)]
pub struct List<const KIND: u8 = 0> {
    head: u32,
    tail: u32,
}

impl<const KIND: u8> Default for List<KIND> {
    fn default() -> Self {
        Self { head: NIL, tail: NIL }
    }
}

impl<const KIND: u8> List<KIND> {
    #[inline]
    pub fn head(&self) -> Option<u32> {
        (self.head != NIL).then_some(self.head)
    }

    #[inline]
    pub fn tail(&self) -> Option<u32> {
        (self.tail != NIL).then_some(self.tail)
    }

    #[inline]
    pub fn push_head<T: Linked<KIND>>(&mut self, items: &mut [T], id: u32) {
        *items[id as usize].links() = Links { prev: NIL, next: self.head };
        match self.head {
            NIL => self.tail = id,
            head => items[head as usize].links().prev = id,
        }
        self.head = id;
    }

    pub fn push_tail<T: Linked<KIND>>(&mut self, items: &mut [T], id: u32) {
        *items[id as usize].links() = Links { prev: self.tail, next: NIL };
        match self.tail {
            NIL => self.head = id,
            tail => items[tail as usize].links().next = id,
        }
        self.tail = id;
    }

    /// `id` must be in this list.
    #[inline]
    pub fn remove<T: Linked<KIND>>(&mut self, items: &mut [T], id: u32) {
        let Links { prev, next } = *items[id as usize].links();
        match prev {
            NIL => self.head = next,
            prev => items[prev as usize].links().next = next,
        }
        match next {
            NIL => self.tail = prev,
            next => items[next as usize].links().prev = prev,
        }
    }

    #[inline]
    pub fn move_to_head<T: Linked<KIND>>(&mut self, items: &mut [T], id: u32) {
        if self.head != id {
            self.remove(items, id);
            self.push_head(items, id);
        }
    }

    #[inline]
    pub fn pop_tail<T: Linked<KIND>>(&mut self, items: &mut [T]) -> Option<u32> {
        let id = self.tail()?;
        self.remove(items, id);
        Some(id)
    }
}
