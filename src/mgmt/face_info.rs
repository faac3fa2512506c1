//! How management describes a face.

use h2c_core::faces::{FaceId, FaceTable, Flags, Traffic, Usage};
use h2c_io::face::address::Remote;
use h2c_mem::time::Time;
use h2c_wire::mgmt::Parameters;
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_PACKET_BYTES, mgmt as codec, tlv};

/// The flags that management may change, each with its bit in the protocol.
pub const FLAG_BITS: [(u64, Flags); 3] = [
    (codec::FACE_LOCAL_FIELDS, Flags::LOCAL_FIELDS),
    (codec::FACE_RELIABILITY, Flags::RELIABLE),
    (codec::FACE_CONGESTION_MARKING, Flags::CONGESTION_MARKING),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Persistency {
    /// Stays until it is destroyed or its connection fails.
    Persistent = 0,
    /// Made by the peer, and closed when idle.
    #[value(skip)]
    OnDemand = 1,
    /// Reconnects when its connection fails.
    Permanent = 2,
}

impl Persistency {
    pub fn from_number(number: u64) -> Option<Self> {
        [Self::Persistent, Self::OnDemand, Self::Permanent].get(usize::try_from(number).ok()?).copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaceEvent {
    Created = 1,
    Destroyed = 2,
    Up = 3,
    Down = 4,
}

#[derive(Clone, Debug)]
pub struct FaceInfo {
    pub id: FaceId,
    pub remote_uri: String,
    pub local_uri: String,
    /// Set for faces that `faces/create` could have made.
    pub remote: Option<Remote>,
    pub persistency: Persistency,
    pub may_manage: bool,
    /// Its flags when it was opened, for describing it after it has closed.
    pub first_flags: Flags,
}

impl FaceInfo {
    /// Only datagram faces fragment, have an MTU to set, and close when idle.
    pub fn is_datagram(&self) -> bool {
        self.remote.is_some_and(Remote::is_datagram)
    }

    fn flags(&self, table: &FaceTable) -> Flags {
        table.get(self.id).map_or(self.first_flags, |face| face.flags)
    }

    fn flag_bits(&self, table: &FaceTable) -> u64 {
        FLAG_BITS.iter().filter(|(_, flag)| self.flags(table).has(*flag)).map(|(bit, _)| bit).sum()
    }

    /// Scope, persistency and link type.
    pub fn traits(&self) -> [(u32, u64); 3] {
        [
            (codec::FACE_SCOPE, self.first_flags.has(Flags::LOCAL).into()),
            (codec::FACE_PERSISTENCY, self.persistency as u64),
            (
                codec::LINK_TYPE,
                [Flags::MULTI_ACCESS, Flags::AD_HOC]
                    .map(|flag| u64::from(self.first_flags.has(flag)))
                    .iter()
                    .sum(),
            ),
        ]
    }

    fn settings(&self, table: &FaceTable) -> [(u32, u64); 3] {
        let details = table.details(self.id);
        [
            (codec::CONGESTION_INTERVAL, details.congestion_interval_ms.get() * 1_000_000),
            (codec::CONGESTION_THRESHOLD, details.congestion_threshold_bytes.get()),
            (codec::MTU, details.mtu.get().min(details.link_mtu.get()).min(MAX_PACKET_BYTES as u64)),
        ]
    }

    /// When it will close unless its peer sends something.
    pub fn idle_deadline(&self, table: &FaceTable, idle_timeout_ms: u64) -> Option<Time> {
        let expires = self.persistency == Persistency::OnDemand && self.is_datagram();
        expires.then(|| table.last_received(self.id).after_ms(idle_timeout_ms))
    }

    /// The body of a reply to `faces/update`.
    pub fn to_parameters(&self, table: &FaceTable) -> Parameters {
        let parameters = Parameters::default()
            .with(codec::FACE_ID, u64::from(self.id.0))
            .with(codec::FACE_PERSISTENCY, self.persistency as u64)
            .with(codec::FLAGS, self.flag_bits(table));
        self.settings(table)
            .into_iter()
            .fold(parameters, |parameters, (field, value)| parameters.with(field, value))
    }

    /// The body of a reply to `faces/create`.
    pub fn to_parameters_with_uris(&self, table: &FaceTable) -> Parameters {
        self.to_parameters(table)
            .with_bytes(codec::URI, &self.remote_uri)
            .with_bytes(codec::LOCAL_URI, &self.local_uri)
    }

    fn put_identity(&self, out: &mut Vec<u8>) {
        out.put_number(codec::FACE_ID, self.id.0.into());
        out.put_element(codec::URI, self.remote_uri.as_bytes());
        out.put_element(codec::LOCAL_URI, self.local_uri.as_bytes());
    }

    pub fn encode_status(&self, table: &FaceTable, expires_in_ms: Option<u64>) -> Vec<u8> {
        let total = |direction: fn(&Usage) -> &Traffic| {
            table.usages(self.id).map(direction).fold([0; 4], |[interests, data, nacks, bytes], more| {
                [
                    interests + more.interests.get(),
                    data + more.data.get(),
                    nacks + more.nacks.get(),
                    bytes + more.bytes.get(),
                ]
            })
        };
        let ([received @ .., bytes_in], [sent @ .., bytes_out]) =
            (total(|usage| &usage.received), total(|usage| &usage.sent));
        let numbers = (expires_in_ms.map(|ms| (codec::EXPIRATION_PERIOD, ms)).into_iter())
            .chain(self.traits())
            .chain(self.settings(table))
            .chain(codec::N_IN.into_iter().zip(received))
            .chain(codec::N_OUT.into_iter().zip(sent))
            .chain([(codec::N_IN_BYTES, bytes_in), (codec::N_OUT_BYTES, bytes_out)])
            .chain([(codec::FLAGS, self.flag_bits(table))]);
        tlv::nested(codec::RECORD, |out| {
            self.put_identity(out);
            numbers.for_each(|(field, value)| out.put_number(field, value));
        })
    }

    pub fn encode_event(&self, event: FaceEvent, table: &FaceTable) -> Vec<u8> {
        tlv::nested(codec::FACE_EVENT, |out| {
            out.put_number(codec::FACE_EVENT_KIND, event as u64);
            self.put_identity(out);
            for (field, value) in self.traits() {
                out.put_number(field, value);
            }
            out.put_number(codec::FLAGS, self.flag_bits(table));
        })
    }
}
