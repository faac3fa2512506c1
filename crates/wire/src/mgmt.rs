//! The type numbers of NFD's management protocol, and its command parameters and responses.

use crate::tlv::{Reader, Writer};
use crate::{ccnx, name, tlv};

pub const CONTROL_RESPONSE: u32 = 101;
pub const STATUS_CODE: u32 = 102;
pub const STATUS_TEXT: u32 = 103;
pub const CONTROL_PARAMETERS: u32 = 104;
pub const FACE_ID: u32 = 105;
pub const COST: u32 = 106;
pub const STRATEGY: u32 = 107;
pub const FLAGS: u32 = 108;
pub const EXPIRATION_PERIOD: u32 = 109;
pub const ORIGIN: u32 = 111;
pub const MASK: u32 = 112;
pub const URI: u32 = 114;
/// One record of most datasets.
pub const RECORD: u32 = 128;
/// A next hop or a route, within a record.
pub const SUB_RECORD: u32 = 129;
pub const LOCAL_URI: u32 = 129;
pub const N_HITS: u32 = 129;
pub const N_MISSES: u32 = 130;
pub const CHANNEL_STATUS: u32 = 130;
pub const CAPACITY: u32 = 131;
pub const URI_SCHEME: u32 = 131;
pub const COUNT: u32 = 132;
pub const FACE_SCOPE: u32 = 132;
pub const FACE_PERSISTENCY: u32 = 133;
pub const LINK_TYPE: u32 = 134;
pub const N_CS_ENTRIES: u32 = 135;
pub const CONGESTION_INTERVAL: u32 = 135;
pub const CONGESTION_THRESHOLD: u32 = 136;
pub const MTU: u32 = 137;
/// Interests, Data and Nacks, in the order that datasets have them.
pub const N_IN: [u32; 3] = [144, 145, 151];
pub const N_OUT: [u32; 3] = [146, 147, 152];
pub const N_IN_BYTES: u32 = 148;
pub const N_OUT_BYTES: u32 = 149;
pub const FACE_QUERY_FILTER: u32 = 150;
pub const FACE_EVENT: u32 = 192;
pub const FACE_EVENT_KIND: u32 = 193;

pub const FACE_LOCAL_FIELDS: u64 = 1;
pub const FACE_RELIABILITY: u64 = 2;
pub const FACE_CONGESTION_MARKING: u64 = 4;
pub const ROUTE_CHILD_INHERIT: u64 = 1;
pub const ROUTE_CAPTURE: u64 = 2;
pub const CS_ADMIT: u64 = 1;
pub const CS_SERVE: u64 = 2;
pub const ORIGIN_APP: u64 = 0;
/// A neighbour registered it.
pub const ORIGIN_CLIENT: u64 = 65;
pub const ORIGIN_ANNOUNCEMENT: u64 = 129;
pub const ORIGIN_STATIC: u64 = 255;

/// The order that ndn-cxx writes them in.
const FIELD_ORDER: [u32; 16] = [
    tlv::NAME,
    FACE_ID,
    URI,
    LOCAL_URI,
    ORIGIN,
    COST,
    CAPACITY,
    COUNT,
    FLAGS,
    MASK,
    STRATEGY,
    EXPIRATION_PERIOD,
    FACE_PERSISTENCY,
    CONGESTION_INTERVAL,
    CONGESTION_THRESHOLD,
    MTU,
];

/// ControlParameters: the value of each field that is present, by its place in `FIELD_ORDER`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parameters([Option<Vec<u8>>; FIELD_ORDER.len()]);

fn place(field: u32) -> Option<usize> {
    FIELD_ORDER.iter().position(|&known| known == field)
}

impl Parameters {
    /// Reads a whole ControlParameters element. Unknown fields are skipped, as NFD does.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields =
            Reader::new(bytes).read().ok().filter(|outer| outer.kind == CONTROL_PARAMETERS)?.children();
        let mut parameters = Self::default();
        while !fields.is_empty() {
            let field = fields.read().ok()?;
            let Some(place) = place(field.kind) else { continue };
            let is_valid = match field.kind {
                tlv::NAME => {
                    name::is_well_formed(field.value()) || ccnx::key::segments(field.value()).is_some()
                }
                STRATEGY => {
                    field.children().get(tlv::NAME).is_some_and(|name| name::is_well_formed(name.value()))
                }
                URI | LOCAL_URI => std::str::from_utf8(field.value()).is_ok(),
                _ => field.number().is_ok(),
            };
            parameters.0[place].get_or_insert(is_valid.then(|| field.value().to_vec())?);
        }
        Some(parameters)
    }

    pub fn encode(&self) -> Vec<u8> {
        tlv::nested(CONTROL_PARAMETERS, |out| {
            self.fields().for_each(|(field, value)| out.put_element(field, value))
        })
    }

    pub fn fields(&self) -> impl Iterator<Item = (u32, &[u8])> {
        FIELD_ORDER.iter().zip(&self.0).filter_map(|(&field, value)| Some((field, value.as_deref()?)))
    }

    pub fn bytes(&self, field: u32) -> Option<&[u8]> {
        self.0[place(field)?].as_deref()
    }

    pub fn number(&self, field: u32) -> Option<u64> {
        tlv::number(self.bytes(field)?)
    }

    pub fn text(&self, field: u32) -> Option<&str> {
        std::str::from_utf8(self.bytes(field)?).ok()
    }

    pub fn name(&self) -> &[u8] {
        self.bytes(tlv::NAME).unwrap_or_default()
    }

    pub fn strategy(&self) -> &[u8] {
        self.bytes(STRATEGY)
            .and_then(|value| Reader::new(value).get(tlv::NAME))
            .map_or(&[], |name| name.value())
    }

    /// What Flags and Mask ask of one bit. Without a Mask, every bit counts.
    pub fn flag(&self, bit: u64) -> Option<bool> {
        self.number(FLAGS)
            .filter(|_| self.number(MASK).is_none_or(|mask| mask & bit != 0))
            .map(|flags| flags & bit != 0)
    }

    pub fn with_bytes(mut self, field: u32, value: impl AsRef<[u8]>) -> Self {
        self.0[place(field).expect("a field of ControlParameters")] = Some(value.as_ref().to_vec());
        self
    }

    /// Leaves the field as it is for `None`.
    pub fn with(self, field: u32, number: impl Into<Option<u64>>) -> Self {
        match number.into() {
            Some(number) => self.with_bytes(field, &number.to_be_bytes()[8 - tlv::number_len(number)..]),
            None => self,
        }
    }

    pub fn named(name: &[u8]) -> Self {
        Self::default().with_bytes(tlv::NAME, name)
    }

    pub fn with_strategy(self, name: &[u8]) -> Self {
        self.with_bytes(STRATEGY, tlv::nested(tlv::NAME, |out| out.put(name)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub code: u64,
    pub text: String,
    /// Sent even when empty, because python-ndn cannot read a response without it.
    pub body: Box<Parameters>,
}

impl Response {
    pub fn ok(body: Parameters) -> Self {
        Self::error(200, "OK").with_body(body)
    }

    pub fn error(code: u64, text: impl Into<String>) -> Self {
        Self { code, text: text.into(), body: Box::default() }
    }

    pub fn with_body(self, body: Parameters) -> Self {
        Self { body: Box::new(body), ..self }
    }

    pub fn encode(&self) -> Vec<u8> {
        tlv::nested(CONTROL_RESPONSE, |out| {
            out.put_number(STATUS_CODE, self.code);
            out.put_element(STATUS_TEXT, self.text.as_bytes());
            out.put(&self.body.encode());
        })
    }

    pub fn decode(content: &[u8]) -> Option<Self> {
        let fields = Reader::new(content).get(CONTROL_RESPONSE)?.children();
        let body = fields
            .clone()
            .get(CONTROL_PARAMETERS)
            .and_then(|body| Parameters::decode(&content[body.start..]));
        Some(Self {
            code: fields.clone().get(STATUS_CODE)?.number().ok()?,
            text: String::from_utf8_lossy(fields.get(STATUS_TEXT)?.value()).into_owned(),
            body: Box::new(body.unwrap_or_default()),
        })
    }
}
