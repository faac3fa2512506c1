//! The Ethernet addresses of a port's neighbours. Each queue has its own copy, and tells the others what it hears.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use h2c_mem::time::Time;

use crate::face::address::Mac;

/// A full table starts again, and each neighbour in use is asked once more.
const MAX_NEIGHBOURS: usize = 7000;
const NEWS_ITEMS: usize = 256;
/// An address that has not been confirmed for this long is still used, but is asked for again.
const STALE_MS: u64 = 10_000;
const ASK_EVERY_MS: u64 = 250;

#[derive(Clone, Copy, Default)]
struct Neighbour {
    mac: Option<Mac>,
    confirmed_at: Time,
    ask_at: Time,
}

pub struct Neighbours {
    /// Nothing is removed but by clearing it, so it never reallocates.
    table: HashMap<IpAddr, Neighbour>,
    /// The last one found, since packets come in runs.
    last: Option<(IpAddr, Neighbour)>,
    news: Arc<[ArrayQueue<(IpAddr, Mac, Time)>]>,
    index: usize,
}

impl Neighbours {
    pub fn group(count: usize) -> impl Iterator<Item = Self> {
        let news: Arc<[_]> = (0..count).map(|_| ArrayQueue::new(NEWS_ITEMS)).collect();
        (0..count).map(move |index| Self {
            table: HashMap::with_capacity(MAX_NEIGHBOURS),
            last: None,
            news: news.clone(),
            index,
        })
    }

    fn entry(&mut self, address: IpAddr) -> &mut Neighbour {
        if self.table.len() == MAX_NEIGHBOURS {
            self.table.clear();
        }
        self.last = None;
        self.table.entry(address).or_default()
    }

    fn note(&mut self, address: IpAddr, mac: Option<Mac>, at: Time) {
        let entry = self.entry(address);
        if mac.is_some() {
            (entry.mac, entry.confirmed_at) = (mac, at);
        }
    }

    fn tell(&self, address: IpAddr, mac: Mac, now: Time) {
        let others = self.news.iter().enumerate().filter(|(index, _)| *index != self.index);
        others.for_each(|(_, queue)| _ = queue.force_push((address, mac, now)));
    }

    #[inline]
    fn get(&mut self, address: IpAddr) -> Option<Neighbour> {
        while !self.news[self.index].is_empty() {
            let Some((address, mac, at)) = self.news[self.index].pop() else { break };
            self.note(address, Some(mac).filter(|&mac| mac != Mac::default()), at);
        }
        if self.last.is_none_or(|last| last.0 != address) {
            self.last = Some((address, *self.table.get(&address)?));
        }
        self.last.map(|last| last.1)
    }

    /// Whether any queue has heard of it or asked for it.
    pub fn knows(&mut self, address: IpAddr) -> bool {
        self.get(address).is_some()
    }

    pub fn confirm(&mut self, address: IpAddr, mac: Mac, now: Time) {
        self.note(address, Some(mac), now);
        self.tell(address, mac, now);
    }

    /// [`Self::confirm`] for ordinary traffic, which seldom brings news.
    #[inline]
    pub fn learn(&mut self, address: IpAddr, mac: Mac, now: Time) {
        if self
            .get(address)
            .is_none_or(|known| known.mac != Some(mac) || now.ms_since(known.confirmed_at) >= STALE_MS / 2)
        {
            self.confirm(address, mac, now);
        }
    }

    /// The address if it is known, and whether to ask for it now.
    #[inline]
    pub fn look_up(&mut self, address: IpAddr, now: Time) -> (Option<Mac>, bool) {
        let known = self.get(address).unwrap_or_default();
        let should_ask =
            (known.mac.is_none() || now.ms_since(known.confirmed_at) >= STALE_MS) && now >= known.ask_at;
        if should_ask {
            self.entry(address).ask_at =
                now.after_ms(if known.mac.is_some() { 4 * ASK_EVERY_MS } else { ASK_EVERY_MS });
            // News without an address, so that whichever queue gets the answer expects it.
            self.tell(address, Mac::default(), now);
        }
        (known.mac, should_ask)
    }
}
