//! The lock-free rings between roles, each with one producer and one consumer.

use std::sync::Arc;

use rtrb::{Consumer, Producer, RingBuffer};

use super::mailbox::Doorbell;

/// A ring's producing end. It wakes the consumer once for each batch.
pub struct Sender<T> {
    ring: Producer<T>,
    /// Absent if the consumer is on this thread.
    bell: Option<Arc<Doorbell>>,
    has_news: bool,
}

pub fn ring<T>(capacity: usize, bell: Option<Arc<Doorbell>>) -> (Sender<T>, Consumer<T>) {
    let (ring, consumer) = RingBuffer::new(capacity);
    (Sender { ring, bell, has_news: false }, consumer)
}

impl<T> Sender<T> {
    /// False if the ring is full.
    #[inline]
    #[must_use]
    pub fn push(&mut self, item: T) -> bool {
        self.has_news = true;
        self.ring.push(item).is_ok()
    }

    /// Reads the consumer's position only when the last reading is not enough.
    #[inline]
    pub fn has_room(&self, items: usize) -> bool {
        self.ring.cached_slots() >= items || self.ring.slots() >= items
    }

    #[inline]
    pub fn wake(&mut self) {
        if std::mem::take(&mut self.has_news)
            && let Some(bell) = &self.bell
        {
            bell.ring();
        }
    }
}
