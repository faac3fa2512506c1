//! The faces that wait on PIT entries. Finding, adding or removing one costs the same however many there are.
//!
//! Each record is in its entry's list and in its face's. Those that join an entry after its first are also in two
//! tables, by face and by nonce, so an entry with one downstream touches neither.

use h2c_mem::list::{Linked, Links, List, NIL};
use h2c_mem::pool::Buf;
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;
use h2c_mem::time::Time;
use h2c_wire::interest::Interest;
use h2c_wire::lp::Token;

use super::EntryId;
use super::room::{Claim, MANAGEMENT_UNITS, PitLimits, Quota, units_of};
use crate::counters::Counter;
use crate::faces::FaceId;
use crate::faces::origin::Origin;

/// Which of a record's two lists.
const OF_FACE: u8 = 1;

#[derive(Debug)]
pub struct Downstream {
    pub face: FaceId,
    pub origin: Origin,
    /// A copy, to send upstream or to return.
    pub interest: Interest<Buf>,
    pub expiry: Time,
    pub token: Token,
}

#[derive(Default)]
pub struct Record {
    in_entry: Links,
    of_face: Links,
    entry: u32,
    is_indexed: bool,
    downstream: Option<Downstream>,
}

impl Linked for Record {
    #[inline(always)]
    fn links(&mut self) -> &mut Links {
        &mut self.in_entry
    }
}

impl Linked<OF_FACE> for Record {
    #[inline(always)]
    fn links(&mut self) -> &mut Links {
        &mut self.of_face
    }
}

/// What an index knows a record by, besides its entry.
type KeyOf = fn(&Downstream) -> Option<u32>;
const BY_FACE: usize = 0;
const BY_NONCE: usize = 1;
const KEYS: [KeyOf; 2] = [|downstream| Some(downstream.face.0), |downstream| downstream.interest.nonce()];

#[derive(Clone, Default)]
struct FaceRecords {
    list: List<OF_FACE>,
    units: u32,
}

pub struct Downstreams {
    records: Slab<Record>,
    indices: [Table; 2],
    secret: u64,
    /// By the low bits of the face id.
    faces: Box<[FaceRecords]>,
    units_per_face: usize,
    quota: Quota,
}

fn hash(secret: u64, entry: u32, key: u32) -> u32 {
    xxhash_rust::xxh3::xxh3_64_with_seed(&(u64::from(entry) << 32 | u64::from(key)).to_le_bytes(), secret)
        as u32
}

impl Record {
    fn hash(&self, secret: u64, index: usize) -> Option<u32> {
        Some(hash(secret, self.entry, KEYS[index](self.downstream.as_ref()?)?))
    }
}

impl Downstreams {
    pub fn new(limits: PitLimits, face_places: usize, secret: u64, huge: bool) -> Self {
        let most = limits.units + MANAGEMENT_UNITS;
        Self {
            records: Slab::new(most, huge),
            indices: [Table::new(most, false), Table::new(most, false)],
            secret,
            faces: vec![FaceRecords::default(); face_places].into(),
            units_per_face: limits.units_per_face,
            quota: Quota::new(limits.units),
        }
    }

    #[inline]
    pub fn place_of(&self, face: FaceId) -> usize {
        face.0 as usize & (self.faces.len() - 1)
    }

    #[inline(always)]
    pub fn get(&self, id: u32) -> Option<&Downstream> {
        self.records.places().get(id as usize)?.downstream.as_ref()
    }

    /// The record that joined the entry just before this one, or [`NIL`].
    #[inline(always)]
    pub fn older(&self, id: u32) -> u32 {
        self.records[id].in_entry.next
    }

    #[inline(always)]
    pub fn newer(&self, id: u32) -> u32 {
        self.records[id].in_entry.prev
    }

    #[inline]
    pub fn find_by_face(&self, entry: EntryId, list: List, face: FaceId) -> Option<u32> {
        self.find(entry, list, BY_FACE, face.0)
    }

    #[inline]
    pub fn find_by_nonce(&self, entry: EntryId, list: List, nonce: u32) -> Option<u32> {
        self.find(entry, list, BY_NONCE, nonce)
    }

    #[inline(always)]
    fn find(&self, entry: EntryId, list: List, index: usize, key: u32) -> Option<u32> {
        let matches =
            |id: u32| self.records[id].entry == entry.0 && self.get(id).and_then(KEYS[index]) == Some(key);
        // Only the oldest can be missing from the tables.
        let oldest = list.tail()?;
        match matches(oldest) {
            true => Some(oldest),
            false if self.newer(oldest) == NIL => None,
            false => self.indices[index].find(hash(self.secret, entry.0, key), matches),
        }
    }

    /// The record that has waited longest among the faces that share a place, and its entry.
    pub fn oldest_at(&self, place: usize) -> Option<(EntryId, FaceId)> {
        let id = self.faces[place].list.tail()?;
        Some((EntryId(self.records[id].entry), self.get(id)?.face))
    }

    /// Whether `face` may add an Interest of `len` bytes, in place of any record `replaced`.
    #[inline]
    pub fn check_room(
        &self,
        face: FaceId,
        len: usize,
        replaced: Option<u32>,
        claim: Claim,
    ) -> Result<(), Counter> {
        let freed =
            replaced.and_then(|id| self.get(id)).map_or(0, |old| units_of(old.interest.buffer().len()));
        let more = units_of(len).saturating_sub(freed);
        let own = self.faces[self.place_of(face)].units as usize + more;
        let grace = if claim == Claim::Management { MANAGEMENT_UNITS / 4 } else { 0 };
        match more {
            0 => Ok(()),
            _ if own > self.units_per_face + grace => Err(Counter::PitFaceQuota),
            _ => self.quota.check(claim, more, own),
        }
    }

    #[inline(always)]
    pub fn add(&mut self, entry: EntryId, list: &mut List, downstream: Downstream) {
        let (units, place) = (units_of(downstream.interest.buffer().len()), self.place_of(downstream.face));
        self.quota.charge(downstream.origin, units);
        let is_indexed = list.head().is_some();
        let record = Record { entry: entry.0, is_indexed, downstream: Some(downstream), ..Record::default() };
        let id = self.records.insert(record).expect("every record takes a unit");
        list.push_head(self.records.places_mut(), id);
        let face = &mut self.faces[place];
        face.list.push_head(self.records.places_mut(), id);
        face.units += units as u32;
        if is_indexed {
            self.index(id);
        }
    }

    #[inline(never)]
    fn index(&mut self, id: u32) {
        for (index, table) in self.indices.iter_mut().enumerate() {
            let hash_of = |id: u32| self.records[id].hash(self.secret, index);
            if let Some(hash) = hash_of(id) {
                table.insert(hash, id, |id| hash_of(id).expect("it had one when it was added"));
            }
        }
    }

    #[inline(never)]
    fn unindex(&mut self, id: u32) {
        for (index, table) in self.indices.iter_mut().enumerate() {
            if let Some(hash) = self.records[id].hash(self.secret, index) {
                table.remove(hash, id);
            }
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, list: &mut List, id: u32) -> Downstream {
        if self.records[id].is_indexed {
            self.unindex(id);
        }
        let place = self.place_of(self.get(id).expect("it is in a list").face);
        list.remove(self.records.places_mut(), id);
        self.faces[place].list.remove(self.records.places_mut(), id);
        let downstream = self.records.remove(id).downstream.expect("as above");
        let units = units_of(downstream.interest.buffer().len());
        self.faces[place].units -= units as u32;
        self.quota.refund(downstream.origin, units);
        downstream
    }
}
