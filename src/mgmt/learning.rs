//! The control thread's part in self-learning: which announcement came with which Data, and which to send with it.

use std::collections::{BTreeMap, VecDeque};

use h2c_core::faces::FaceId;
use h2c_core::rib::Rib;
use h2c_io::clock::unix_ms;
use h2c_mem::time::Time;
use h2c_wire::mgmt::ORIGIN_ANNOUNCEMENT;
use h2c_wire::name;

use super::announcement::Announcement;

/// How many that came with Data are kept for the strategy's report of that Data, and for how long.
const MAX_HEARD: usize = 256;
const HEARD_MS: u64 = 1000;
/// Routes keep their announcements, to pass them on, within so many bytes.
const MAX_KEPT_BYTES: usize = 4 << 20;
/// The bounds of the period that the router announces for a route, as in NFD.
const OWN_PERIOD_MS: (u64, u64) = (15_000, 3_600_000);

struct Heard {
    face: FaceId,
    data_name: Vec<u8>,
    announcement: Announcement,
    at: Time,
}

#[derive(Default)]
pub struct Learning {
    heard: VecDeque<Heard>,
    kept: BTreeMap<Vec<u8>, Vec<u8>>,
    kept_bytes: usize,
}

fn longest_first(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lens: Vec<_> =
        std::iter::once(0).chain(name::prefix_lens(name).take(h2c_core::fib::MAX_DEPTH)).collect();
    lens.into_iter().rev().map(|len| &name[..len])
}

fn is_announced(prefix: &[u8], rib: &Rib) -> bool {
    rib.routes(prefix).iter().any(|route| route.origin == ORIGIN_ANNOUNCEMENT)
}

impl Learning {
    /// One that does not cover its Data is ignored.
    pub fn hear(&mut self, face: FaceId, data_name: &[u8], announcement: Announcement, now: Time) {
        if data_name.starts_with(announcement.prefix()) {
            self.heard.truncate(MAX_HEARD - 1);
            self.heard.push_front(Heard { face, data_name: data_name.into(), announcement, at: now });
        }
    }

    fn recent(&self, now: Time) -> impl Iterator<Item = &Heard> {
        self.heard.iter().take_while(move |heard| now.ms_since(heard.at) <= HEARD_MS)
    }

    /// What came from `face` with the Data for an Interest of this name.
    pub fn heard_for(&self, face: FaceId, name: &[u8], now: Time) -> Option<Announcement> {
        let heard = self.recent(now).find(|heard| heard.face == face && heard.data_name.starts_with(name))?;
        Some(heard.announcement.clone())
    }

    /// It has made a route.
    pub fn keep(&mut self, announcement: &Announcement, rib: &Rib) {
        let packet = announcement.data.as_bytes();
        self.kept_bytes -= self.kept.remove(announcement.prefix()).map_or(0, |old| old.len());
        if self.kept_bytes + packet.len() > MAX_KEPT_BYTES {
            self.kept.retain(|prefix, _| is_announced(prefix, rib));
            self.kept_bytes = self.kept.values().map(Vec::len).sum();
        }
        if self.kept_bytes + packet.len() <= MAX_KEPT_BYTES {
            self.kept_bytes += packet.len();
            self.kept.insert(announcement.prefix().into(), packet.into());
        }
    }

    /// The one that came with this Data, or that made its route, or else a new one for that route.
    pub fn announcement_for(&self, data_name: &[u8], rib: &Rib, now: Time) -> Option<Vec<u8>> {
        if let Some(heard) = self.recent(now).find(|heard| heard.data_name == data_name) {
            return Some(heard.announcement.data.as_bytes().into());
        }
        let prefix = longest_first(data_name).find(|prefix| !rib.routes(prefix).is_empty())?;
        if let Some(kept) = self.kept.get(prefix).filter(|_| is_announced(prefix, rib)) {
            return Some(kept.clone());
        }
        let left_ms = rib
            .routes(prefix)
            .iter()
            .map(|route| route.expiry.map_or(u64::MAX, |at| at.ms_since(now)))
            .max()?;
        Some(Announcement::build(prefix, left_ms.clamp(OWN_PERIOD_MS.0, OWN_PERIOD_MS.1), unix_ms()))
    }
}

/// Removes the announced route by which an Interest of this name went to `face`.
pub fn forget_route(name: &[u8], face: FaceId, rib: &mut Rib) {
    if let Some(prefix) =
        longest_first(name).find(|prefix| rib.route(prefix, face, ORIGIN_ANNOUNCEMENT).is_some())
    {
        rib.unregister(prefix, face, ORIGIN_ANNOUNCEMENT);
    }
}
