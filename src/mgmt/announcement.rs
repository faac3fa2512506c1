//! Prefix announcements: Data named `PREFIX/32=PA/VERSION/SEGMENT`, by which a producer asks for a route.

use anyhow::{Context, Result, bail, ensure};
use h2c_wire::data::{Data, DataBuilder};
use h2c_wire::mgmt::EXPIRATION_PERIOD;
use h2c_wire::name::{SEGMENT, VERSION};
use h2c_wire::tlv::{Reader, Writer};

use crate::trust::certificate::content_type;
use crate::trust::signed::{VALIDITY_PERIOD, Validity, read_validity};

const KEYWORD: u32 = 32;
const CONTENT_TYPE_ANNOUNCEMENT: u64 = 5;

#[derive(Clone, Debug)]
pub struct Announcement {
    pub data: Data<Vec<u8>>,
    prefix_len: usize,
    period_ms: u64,
    validity: Option<Validity>,
}

impl Announcement {
    pub fn parse(packet: &[u8]) -> Result<Self> {
        let data = Data::parse(packet)?;
        let components: Vec<_> = Reader::new(data.name().as_bytes()).collect();
        let prefix_len = match &components[..] {
            [.., mark, version, segment]
                if (mark.kind, mark.value(), version.kind, segment.kind)
                    == (KEYWORD, b"PA", VERSION, SEGMENT) =>
            {
                mark.start
            }
            _ => bail!("its name must end in /32=PA, a version and a segment"),
        };
        ensure!(
            content_type(&data) == Some(CONTENT_TYPE_ANNOUNCEMENT),
            "its content is not marked as an announcement"
        );
        let fields = || Reader::new(data.content());
        let is_understood = fields()
            .all(|field| !field.is_critical() || [EXPIRATION_PERIOD, VALIDITY_PERIOD].contains(&field.kind));
        ensure!(is_understood, "it has an unknown field");
        let period_ms = fields().get(EXPIRATION_PERIOD).context("it has no expiration period")?.number()?;
        let validity = fields().get(VALIDITY_PERIOD).map(|period| read_validity(&period)).transpose()?;
        Ok(Self { data: Data::parse(packet.to_vec())?, prefix_len, period_ms, validity })
    }

    /// One of the router's own, signed with a digest.
    pub fn build(prefix: &[u8], period_ms: u64, unix_ms: u64) -> Vec<u8> {
        let (mut name, mut content) = (prefix.to_vec(), Vec::new());
        name.put_element(KEYWORD, b"PA");
        name.put_number(VERSION, unix_ms);
        name.put_number(SEGMENT, 0);
        content.put_number(EXPIRATION_PERIOD, period_ms);
        let content_type = Some(CONTENT_TYPE_ANNOUNCEMENT);
        DataBuilder { name: &name, content_type, content: &content, ..DataBuilder::default() }.build()
    }

    pub fn prefix(&self) -> &[u8] {
        &self.data.name().as_bytes()[..self.prefix_len]
    }

    /// How long its route may last from now. Zero outside its validity period.
    pub fn lifetime_ms(&self, unix_ms: u64) -> u64 {
        let left_ms =
            |validity: &Validity| if validity.contains(&unix_ms) { validity.end() - unix_ms } else { 0 };
        self.period_ms.min(self.validity.as_ref().map_or(i64::MAX as u64, left_ms))
    }
}
