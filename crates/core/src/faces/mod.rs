//! What every thread knows about each face, in atomics, so that any of them can open one or look one up.

pub mod origin;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use h2c_mem::time::Time;
use h2c_wire::MAX_PACKET_BYTES;

use self::origin::{Origin, Shares};
use crate::counters::Cell;

/// NFD's defaults: mark once a send queue has stayed over the threshold for the interval.
const CONGESTION_INTERVAL_MS: u32 = 100;
const CONGESTION_THRESHOLD_BYTES: u32 = 65536;

/// One host may open seven eighths of the faces that others leave, since many peers can be behind one address.
const FACE_SHARE_FACTOR: usize = 7;

/// The number of a *face*, which is a router's link to one peer or application. Numbers rise from 256, as in NFD, and
/// are not used again until they wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FaceId(#[doc(hidden)] pub u32);

impl From<FaceId> for u64 {
    fn from(face: FaceId) -> Self {
        face.0.into()
    }
}

impl std::fmt::Display for FaceId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

#[doc(hidden)]
impl FaceId {
    pub const MANAGEMENT: Self = Self(1);
    /// The IncomingFaceId of Data from the cache.
    pub const CONTENT_STORE: Self = Self(254);
    /// A route to this face discards Interests.
    pub const NULL: Self = Self(255);
    pub const FIRST: Self = Self(256);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u16);

impl Flags {
    /// The peer is on this machine.
    pub const LOCAL: Self = Self(1);
    pub const LOCAL_FIELDS: Self = Self(2);
    pub const CONGESTION_MARKING: Self = Self(4);
    /// Its frames are copied for `h2c capture`.
    pub const CAPTURED: Self = Self(8);
    /// Waiting to reconnect, or on a link that is down. Strategies pass it over.
    pub const DOWN: Self = Self(16);
    /// Several peers share the link, so Nacks mean nothing on it.
    pub const MULTI_ACCESS: Self = Self(32);
    /// The peer probes us as a member of its cluster, whether or not we list it. What it asks for is never redirected.
    pub const MEMBER: Self = Self(64);
    /// It is in our list, so it is trusted to supply what it asks for.
    pub const LISTED: Self = Self(128);
    /// It answers our probes.
    pub const ANSWERS: Self = Self(256);
    /// Its frames are sent again until the peer acknowledges them.
    pub const RELIABLE: Self = Self(512);
    /// Its frames leave no faster than [`Details::rate`].
    pub const PACED: Self = Self(1024);
    /// A multi-access link whose peers may not hear each other, so a packet may go back out on it.
    pub const AD_HOC: Self = Self(2048);
    /// Either flag with which frames wait in an outbox.
    pub const QUEUED: Self = Self::RELIABLE.or(Self::PACED);

    #[inline(always)]
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub const fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn with(self, flag: Self, on: bool) -> Self {
        Self(if on { self.0 | flag.0 } else { self.0 & !flag.0 })
    }
}

impl std::ops::BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.or(other)
    }
}

/// An open face.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Face {
    pub id: FaceId,
    pub flags: Flags,
    /// The transceiver role that sends for workers with no queue of their own on its port.
    pub transceiver: u16,
}

impl Face {
    fn to_word(self) -> u64 {
        u64::from(self.id.0) | u64::from(self.flags.0) << 32 | u64::from(self.transceiver) << 48
    }
}

/// Interests, Data, Nacks and bytes in one direction.
#[derive(Debug, Default)]
pub struct Traffic {
    pub interests: Cell,
    pub data: Cell,
    pub nacks: Cell,
    pub bytes: Cell,
}

/// One transceiver role's account of a face. A face on a port with several queues is in the accounts of several.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Usage {
    pub received: Traffic,
    pub sent: Traffic,
    pub last_received_ms: Cell,
}

impl Usage {
    fn reset(&self) {
        for traffic in [&self.received, &self.sent] {
            for cell in &[&traffic.interests, &traffic.data, &traffic.nacks, &traffic.bytes] {
                cell.set(0);
            }
        }
        self.last_received_ms.set(0);
    }
}

/// A face's settings.
#[derive(Debug, Default)]
pub struct Details {
    /// For a stranger, the secret hash of its address and port.
    peer_key: Cell,
    origin: Cell,
    /// One if the peer opened it, so that it counts against its host's share.
    is_charged: Cell,
    /// The last local face that had this place.
    closed_local: Cell,
    /// The operator's limit on frames. At the packet size it means none.
    pub mtu: Cell,
    /// What the link itself allows.
    pub link_mtu: Cell,
    /// In bytes a second, or zero for no limit.
    pub rate: Cell,
    pub congestion_interval_ms: Cell,
    pub congestion_threshold_bytes: Cell,
}

impl Details {
    fn reset(&self) {
        self.peer_key.set(0);
        self.origin.set(0);
        self.is_charged.set(0);
        self.mtu.set(MAX_PACKET_BYTES as u64);
        self.link_mtu.set(u64::MAX);
        self.rate.set(0);
        self.congestion_interval_ms.set(CONGESTION_INTERVAL_MS.into());
        self.congestion_threshold_bytes.set(CONGESTION_THRESHOLD_BYTES.into());
    }
}

/// What a new face starts with.
#[derive(Clone, Copy, Debug)]
pub struct Defaults {
    pub udp_mtu: u64,
    /// In bytes a second, or zero for no limit.
    pub udp_rate: u64,
    pub marks_congestion: bool,
}

impl Default for Defaults {
    fn default() -> Self {
        Self { udp_mtu: MAX_PACKET_BYTES as u64, udp_rate: 0, marks_congestion: true }
    }
}

/// A face's place is the low bits of its id. Ids whose place is taken are skipped.
pub struct FaceTable {
    words: Box<[AtomicU64]>,
    details: Box<[Details]>,
    /// By transceiver role, then by place.
    usage: Box<[Usage]>,
    /// By the low bits of its key, the latest stranger to be given a face.
    strangers: Box<[AtomicU32]>,
    next_id: AtomicU32,
    open: AtomicUsize,
    shares: Shares,
    limit: usize,
    pub defaults: Defaults,
}

impl FaceTable {
    pub fn new(limit: usize, transceivers: usize) -> Self {
        let places = (limit + limit / 2 + FaceId::FIRST.0 as usize).next_power_of_two();
        let table = Self {
            words: (0..places).map(|_| 0.into()).collect(),
            details: (0..places).map(|_| Details::default()).collect(),
            usage: (0..places * transceivers).map(|_| Usage::default()).collect(),
            strangers: (0..places).map(|_| 0.into()).collect(),
            next_id: FaceId::FIRST.0.into(),
            open: 0.into(),
            shares: Shares::new(FACE_SHARE_FACTOR),
            limit,
            defaults: Defaults::default(),
        };
        for id in [FaceId::MANAGEMENT, FaceId::CONTENT_STORE, FaceId::NULL] {
            // Management must know where each packet is from.
            let flags = Flags::LOCAL.with(Flags::LOCAL_FIELDS, id == FaceId::MANAGEMENT);
            table.words[table.place(id)].store(Face { id, flags, transceiver: 0 }.to_word(), Relaxed);
            table.details(id).reset();
        }
        table
    }

    pub fn places(&self) -> usize {
        self.words.len()
    }

    #[inline(always)]
    pub fn place(&self, id: FaceId) -> usize {
        id.0 as usize & (self.words.len() - 1)
    }

    /// A face for a local peer, or one that the operator asks for. `None` at the limit.
    pub fn open(&self, flags: Flags, transceiver: u16, origin: Origin) -> Option<FaceId> {
        self.open_leaving(0, flags, transceiver, origin)
    }

    /// A face that a remote peer asks for. `None` if there is no room for its host.
    pub fn open_on_demand(&self, flags: Flags, transceiver: u16, origin: Origin) -> Option<FaceId> {
        if !self.has_room_for(origin) {
            return None;
        }
        let id = self.open_leaving(self.local_reserve(), flags, transceiver, origin)?;
        self.details(id).is_charged.set(1);
        self.shares.charge(origin, 1);
        Some(id)
    }

    fn open_leaving(&self, reserve: usize, flags: Flags, transceiver: u16, origin: Origin) -> Option<FaceId> {
        let flags =
            if self.defaults.marks_congestion { flags } else { flags.with(Flags::CONGESTION_MARKING, false) };
        self.open
            .fetch_update(AcqRel, Acquire, |open| (open + reserve < self.limit).then_some(open + 1))
            .ok()?;
        loop {
            let id = FaceId(self.next_id.fetch_add(1, Relaxed));
            let word = Face { id, flags, transceiver }.to_word();
            if id >= FaceId::FIRST
                && self.words[self.place(id)].compare_exchange(0, word, AcqRel, Relaxed).is_ok()
            {
                self.details(id).reset();
                self.details(id).origin.set(origin.to_word());
                self.set_limits(id, None, None);
                self.usages(id).for_each(Usage::reset);
                return Some(id);
            }
        }
    }

    /// A face for a stranger, and whether it is new. One that reaches several queues at once gets one face.
    pub fn open_for_stranger(
        &self,
        key: u64,
        origin: Origin,
        flags: Flags,
        transceiver: u16,
    ) -> Option<(Face, bool)> {
        let latest = &self.strangers[key as usize & (self.strangers.len() - 1)];
        loop {
            let earlier = FaceId(latest.load(Acquire));
            if let Some(face) = self.get(earlier).filter(|_| self.details(earlier).peer_key.get() == key) {
                return Some((face, false));
            }
            let id = self.open_on_demand(flags, transceiver, origin)?;
            self.details(id).peer_key.set(key);
            if latest.compare_exchange(earlier.0, id.0, AcqRel, Acquire).is_ok() {
                return self.get(id).map(|face| (face, true));
            }
            self.close(id);
        }
    }

    /// Sets a face's MTU, and its rate in bytes a second. `None` stands for the default.
    pub fn set_limits(&self, id: FaceId, mtu: Option<u64>, rate: Option<u64>) {
        let is_udp = self.origin(id).subnet_and_port().is_some() && !self.has(id, Flags::MULTI_ACCESS);
        let defaults = if is_udp { self.defaults } else { Defaults::default() };
        let rate = rate.unwrap_or(defaults.udp_rate);
        self.details(id).mtu.set(mtu.unwrap_or(defaults.udp_mtu));
        self.details(id).rate.set(rate);
        self.set_flag(id, Flags::PACED, rate > 0);
    }

    /// How many faces are kept back from remote peers.
    fn local_reserve(&self) -> usize {
        self.limit / 16
    }

    /// Whether that host may open another face.
    pub fn has_room_for(&self, origin: Origin) -> bool {
        self.shares.allows(origin, self.limit.saturating_sub(self.open.load(Acquire) + self.local_reserve()))
    }

    #[inline]
    pub fn origin(&self, id: FaceId) -> Origin {
        Origin::from_word(self.details(id).origin.get())
    }

    pub fn close(&self, id: FaceId) {
        if let Some(face) = self.get(id) {
            if face.flags.has(Flags::LOCAL) {
                self.details(id).closed_local.set(id.0.into());
            }
            self.shares.refund(self.origin(id), self.details(id).is_charged.get() as u32);
            self.words[self.place(id)].store(0, Release);
            self.open.fetch_sub(1, AcqRel);
        }
    }

    #[inline(always)]
    pub fn get(&self, id: FaceId) -> Option<Face> {
        let word = self.words[self.place(id)].load(Acquire);
        (word as u32 == id.0 && word != 0).then_some(Face {
            id,
            flags: Flags((word >> 32) as u16),
            transceiver: (word >> 48) as u16,
        })
    }

    /// Every open face. It looks at each place, so it is slow.
    pub fn iter(&self) -> impl Iterator<Item = Face> {
        self.words.iter().filter_map(|word| self.get(FaceId(word.load(Relaxed) as u32)))
    }

    /// Also for a face that has just closed, such as that of an application that pushes Data and leaves.
    pub fn was_local(&self, id: FaceId) -> bool {
        self.has(id, Flags::LOCAL) || self.details(id).closed_local.get() == u64::from(id.0)
    }

    /// False for a face that is closed.
    #[inline(always)]
    pub fn has(&self, id: FaceId, flag: Flags) -> bool {
        self.get(id).is_some_and(|face| face.flags.has(flag))
    }

    /// Only the control thread changes flags, or closes a face that others know of.
    pub fn set_flag(&self, id: FaceId, flag: Flags, on: bool) {
        if let Some(face) = self.get(id) {
            self.words[self.place(id)]
                .store(Face { flags: face.flags.with(flag, on), ..face }.to_word(), Release);
        }
    }

    #[inline(always)]
    pub fn usage(&self, transceiver: u16, id: FaceId) -> &Usage {
        &self.usage[usize::from(transceiver) * self.places() + self.place(id)]
    }

    pub fn usages(&self, id: FaceId) -> impl Iterator<Item = &Usage> {
        self.usage[self.place(id)..].iter().step_by(self.places())
    }

    /// When the peer last sent anything, or else when the face was opened.
    pub fn last_received(&self, id: FaceId) -> Time {
        Time(self.usages(id).map(|usage| usage.last_received_ms.get()).max().unwrap_or(0))
    }

    #[inline(always)]
    pub fn details(&self, id: FaceId) -> &Details {
        &self.details[self.place(id)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_that_reach_two_queues_at_once_get_one_face_each() {
        let (table, barrier) = (FaceTable::new(8192, 2), std::sync::Barrier::new(2));
        let meet = |transceiver| {
            let open = |key| {
                (
                    barrier.wait(),
                    table.open_for_stranger(key, Origin::default(), Flags::default(), transceiver).unwrap(),
                )
                    .1
            };
            (1..=2000).map(open).collect::<Vec<_>>()
        };
        let (theirs, ours) = std::thread::scope(|scope| {
            let other = scope.spawn(|| meet(1));
            let ours = meet(0);
            (other.join().unwrap(), ours)
        });
        assert!(ours.iter().zip(&theirs).all(|(ours, theirs)| ours.0 == theirs.0 && ours.1 != theirs.1));
        assert_eq!(table.open.load(Acquire), 2000);
    }

    #[test]
    fn a_host_or_a_network_that_opens_all_it_can_leaves_faces_for_others() {
        let table = FaceTable::new(1024, 1);
        let fill = |address: &dyn Fn(u32) -> String| -> Vec<FaceId> {
            let origin = |n| Origin::of(address(n).parse().unwrap());
            (1..).map_while(|n| table.open_on_demand(Flags::default(), 0, origin(n))).collect()
        };
        let host = fill(&|_| "2001:db8::1".into());
        let network = fill(&|n| format!("2001:db8::1:{n:x}"));
        let other = fill(&|_| "192.0.2.1".into());
        assert_eq!([host.len(), network.len(), other.len()], [840, 60, 53]);
        let local = std::iter::from_fn(|| table.open(Flags::LOCAL, 0, Origin::default()));
        assert_eq!(local.count(), 64 + 7);
        for face in host {
            table.close(face);
        }
        assert!(fill(&|_| "2001:db8::1".into()).len() > 600, "closed faces are still charged");
    }
}
