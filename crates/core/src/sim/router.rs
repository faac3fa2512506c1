//! A whole router's forwarding without threads, sockets or a clock: frames in, frames out.

use std::collections::VecDeque;
use std::sync::Arc;

use h2c_mem::pool::{Buf, Pool};
use h2c_mem::region::Commit;
use h2c_mem::time::Time;
use h2c_wire::ccnx;
use h2c_wire::lp::{LinkFields, LinkPacket};
use h2c_wire::segment::Sharding;

use crate::counters::{Counter, Counters};
use crate::faces::{Face, FaceId, FaceTable, Flags};
use crate::forward::{Context, Egress, Forwarder, ForwarderConfig, PitLimits, Relay};
use crate::links::Links;
use crate::packet;
use crate::packet::Packet;
use crate::reassembly::Reassembler;
use crate::rib::{Rib, Route};
use crate::routes::Routes;
use crate::store::StoreConfig;
use crate::store::prefix_index::{PrefixIndex, PrefixIndexSize};
use crate::strategy::Measurements;

pub const MAX_FACES: usize = 1024;
const MAX_ROUTES: usize = 1 << 16;

#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub struct SentPacket {
    pub face: FaceId,
    pub fields: LinkFields,
    pub packet: Vec<u8>,
}

#[doc(hidden)]
impl SentPacket {
    /// The packet with its link header.
    pub fn frame(&self) -> Vec<u8> {
        [&self.fields.header(None, self.packet.len())[..], &self.packet].concat()
    }
}

#[derive(Default)]
struct Recorder {
    sent: Vec<SentPacket>,
    relays: VecDeque<(usize, Relay)>,
}

impl Links for Recorder {
    fn send(&mut self, face: Face, fields: &LinkFields, packet: &Buf) {
        let mut packet = packet[..ccnx::wire_len(packet)].to_vec();
        if !ccnx::is_ccnx(&packet) {
            return self.sent.push(SentPacket { face: face.id, fields: *fields, packet });
        }
        packet.splice(..ccnx::FIXED_BYTES, ccnx::outgoing_header(&packet, fields));
        self.sent.push(SentPacket { face: face.id, fields: LinkFields::NONE, packet });
    }
}

impl Egress for Recorder {
    fn relay(&mut self, worker: usize, relay: Relay) -> bool {
        self.relays.push_back((worker, relay));
        true
    }
}

#[doc(hidden)]
pub struct Router {
    pub now_us: u64,
    pub rib: Rib,
    pub faces: Arc<FaceTable>,
    pub counters: Arc<Counters>,
    sharding: Sharding,
    reassembler: Reassembler,
    pub workers: Vec<Forwarder>,
    pool: Pool,
}

#[doc(hidden)]
impl Router {
    pub fn new(workers: u32, adjust: impl Fn(&mut ForwarderConfig)) -> Self {
        let sharding = Sharding { workers, stripes: Sharding::FINEST, segment_chunks: 8 };
        let (faces, counters, prefixes) =
            (Arc::new(FaceTable::new(MAX_FACES, 1)), Arc::<Counters>::default(), Arc::default());
        let measurements = Arc::new(Measurements::new(4096, 7));
        let mut prefix_index = None;
        let worker = |worker| {
            let mut config = ForwarderConfig {
                worker,
                sharding,
                store: StoreConfig::new(1 << 20, 8, 42),
                pit: PitLimits { units: 1 << 15, units_per_face: 1 << 14 },
                max_lifetime_ms: 60_000,
                dead_nonces: 1 << 16,
                aliases: 256,
                regions: Vec::new(),
                accepts_data_from: Default::default(),
                unsolicited_data: Default::default(),
                on_path: Default::default(),
                prefetch: 1,
                owners: Arc::default(),
                measurements: measurements.clone(),
            };
            adjust(&mut config);
            let store = &mut config.store;
            let index = prefix_index.get_or_insert_with(|| {
                let size = PrefixIndexSize::for_cache(store.capacity_bytes as u64 * u64::from(workers), 0);
                Arc::new(PrefixIndex::new(size, store.secret, store.segment_chunks, false))
            });
            store.prefix_index.get_or_insert_with(|| index.clone());
            Forwarder::new(config, faces.clone(), Arc::clone(&prefixes), counters.clone()).unwrap()
        };
        Self {
            now_us: 1_000_000_000,
            rib: Rib::new(Routes::shared(MAX_ROUTES, 7), MAX_ROUTES),
            workers: (0..workers as usize).map(worker).collect(),
            faces,
            counters,
            sharding,
            reassembler: Reassembler::new(256 << 10),
            pool: Pool::new(8 << 20, Commit::OnUse, false).unwrap(),
        }
    }

    pub fn now(&self) -> Time {
        Time::from_us(self.now_us)
    }

    pub fn face(&self, flags: Flags) -> FaceId {
        self.faces.open(flags, 0, Default::default()).unwrap()
    }

    /// A UDP peer.
    #[cfg(test)]
    pub fn remote_face(&self, address: &str) -> FaceId {
        self.faces
            .open(Flags::default(), 0, crate::faces::origin::Origin::of_udp(address.parse().unwrap()))
            .unwrap()
    }

    pub fn route(&mut self, prefix: &[u8], face: FaceId, cost: u64, flags: u64) -> Vec<SentPacket> {
        self.rib.register(prefix, Route { face, origin: 0, cost, flags, expiry: None }).unwrap();
        self.rib.publish();
        self.workers.iter_mut().for_each(Forwarder::next_hops_changed);
        self.run(None)
    }

    pub fn close(&mut self, face: FaceId) -> Vec<SentPacket> {
        self.faces.close(face);
        self.rib.remove_face(face);
        for worker in &mut self.workers {
            worker.face_closed(face);
        }
        self.run(None)
    }

    /// Everything that one frame causes to be sent.
    pub fn receive(&mut self, face: FaceId, frame: &[u8]) -> Vec<SentPacket> {
        if ccnx::is_ccnx(frame) {
            return self.receive_ccnx(face, frame);
        }
        let packet = self.decode(face, frame).inspect_err(|&reason| self.counters.bump(reason));
        self.run(packet.ok().flatten())
    }

    /// The wall clock reads the same as [`Self::now`].
    fn receive_ccnx(&mut self, face: FaceId, frame: &[u8]) -> Vec<SentPacket> {
        let (Some(buf), Some(face), now) = (self.pool.copy(frame), self.faces.get(face), self.now()) else {
            self.counters.bump(Counter::TooLarge);
            return Vec::new();
        };
        let mut plain = Vec::with_capacity(1);
        let Err(buf) =
            packet::ccnx::decode_plain(buf, face, ccnx::DEFAULT_CHUNK_TYPE, &mut self.pool, &mut plain)
        else {
            return self.run(plain.pop());
        };
        match packet::ccnx::decode(buf, face, ccnx::DEFAULT_CHUNK_TYPE, &mut self.pool, (now, || now.0)) {
            Ok(packet) => self.run(Some(packet)),
            Err(refusal) => {
                let mut out = Recorder::default();
                self.counters.bump(refusal.counter);
                if let Some((fields, interest)) = &refusal.returned {
                    out.send(face, fields, interest);
                }
                out.sent
            }
        }
    }

    /// A frame that was still on its way to its worker when its face closed.
    #[cfg(test)]
    pub fn receive_late(&mut self, face: FaceId, frame: &[u8]) -> Vec<SentPacket> {
        let packet = self.decode(face, frame).unwrap();
        self.close(face);
        self.run(packet)
    }

    fn decode(&mut self, face: FaceId, frame: &[u8]) -> Result<Option<Packet>, Counter> {
        let frame = LinkPacket::parse(self.pool.copy(frame).ok_or(Counter::TooLarge)?)?;
        let (origin, now) = (self.faces.origin(face), self.now());
        let whole = self.reassembler.packet_in(frame, (face, origin), now, &mut self.pool, &self.counters)?;
        let face = self.faces.get(face).ok_or(Counter::FaceGone)?;
        whole.map(|(buf, fields)| Packet::decode(buf, &fields, face, self.now())).transpose()
    }

    pub fn advance_ms(&mut self, ms: u64) -> Vec<SentPacket> {
        self.advance_to(self.now_us + 1000 * ms)
    }

    pub fn advance_to(&mut self, now_us: u64) -> Vec<SentPacket> {
        self.now_us = now_us;
        self.reassembler.expire(self.now(), &self.counters);
        self.run(None)
    }

    fn run(&mut self, packet: Option<Packet>) -> Vec<SentPacket> {
        let mut out = Recorder::default();
        self.rib.publish();
        self.rib.read(|routes| {
            let cx = &mut Context::new(self.now_us, routes, &mut out);
            if let Some(packet) = packet {
                self.workers[packet.worker(&self.sharding)].process(&mut vec![packet], cx);
            }
            while let Some((worker, relay)) = cx.out.relays.pop_front() {
                self.workers[worker].on_relay(relay, &mut cx.erased());
            }
            for worker in &mut self.workers {
                while worker.work(cx) {}
            }
        });
        out.sent
    }

    pub fn pit_entries(&self) -> usize {
        self.workers.iter().map(|worker| worker.pending_entries()).sum()
    }

    /// Lets everything expire and empties the cache, then checks that nothing is left behind.
    pub fn assert_drains(&mut self) {
        for worker in &mut self.workers {
            worker.store.set_max_chunks(0);
        }
        self.advance_ms(61_000);
        self.pool.reclaim();
        assert_eq!((self.pit_entries(), self.pool.live()), (0, 0));
        for worker in &mut self.workers {
            worker.publish_gauges();
            assert_eq!(self.counters.get(Counter::Buffers), 0);
            assert!(worker.awaits_nothing());
            worker.store.set_max_chunks(usize::MAX);
        }
    }
}
