//! Finds the signature of an Interest or a Data packet, and the bytes that it covers.

use anyhow::{Context, Result, bail, ensure};
use h2c_tools::traffic::commands::{INTEREST_SIGNATURE_INFO, INTEREST_SIGNATURE_VALUE, SIGNATURE_TIME};
use h2c_wire::data::{Data, SIGNATURE_INFO, SIGNATURE_TYPE, SIGNATURE_VALUE};
use h2c_wire::interest::{Interest, PARAMETERS};
use h2c_wire::name::{IMPLICIT_DIGEST, PARAMETERS_DIGEST};
use h2c_wire::tlv::{self, Element, Reader};

pub const KEY_LOCATOR: u32 = 28;
pub const VALIDITY_PERIOD: u32 = 253;
pub const NOT_BEFORE: u32 = 254;
pub const NOT_AFTER: u32 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
pub enum Algorithm {
    /// A digest, which proves nothing about the sender.
    #[serde(rename = "sha256")]
    Digest = 0,
    #[serde(rename = "rsa-sha256")]
    Rsa = 1,
    #[serde(rename = "ecdsa-sha256")]
    Ecdsa = 3,
    #[serde(rename = "ed25519")]
    Ed25519 = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Interest,
    Data,
}

/// From and until when something holds, in milliseconds since 1970.
pub type Validity = std::ops::RangeInclusive<u64>;

#[derive(Clone, Debug)]
pub struct Signed {
    pub kind: Kind,
    /// As rules see it: an Interest's is without the components of its signature.
    pub name: Vec<u8>,
    pub algorithm: Algorithm,
    /// The name of the key or of its certificate. Empty for a digest.
    pub locator: Vec<u8>,
    pub unix_ms: Option<u64>,
    pub validity: Option<Validity>,
    pub covered: Vec<u8>,
    pub signature: Vec<u8>,
}

/// The fields of a checked packet.
pub fn fields(packet: &[u8]) -> Reader<'_> {
    Reader::new(packet).next().map_or(Reader::new(&[]), |packet| packet.children())
}

impl Signed {
    pub fn of_data(data: &Data<&[u8]>) -> Result<Self> {
        let (packet, field) =
            (data.as_bytes(), |kind| fields(data.as_bytes()).get(kind).context("it is not signed"));
        let (info, value) = (field(SIGNATURE_INFO)?, field(SIGNATURE_VALUE)?);
        let covered = packet[field(tlv::NAME)?.start..info.end()].to_vec();
        Self::new(Kind::Data, data.name().as_bytes(), &info, covered, value.value())
    }

    /// Reads the present format, and the older one that has the signature in the name.
    pub fn of_interest(interest: &Interest<&[u8]>) -> Result<Self> {
        let (packet, name) = (interest.as_bytes(), interest.name().as_bytes());
        let components: Vec<_> = Reader::new(name).collect();
        let field = |kind| fields(packet).get(kind);
        let Some(info) = field(INTEREST_SIGNATURE_INFO) else {
            let [.., time, _, info, value] = &components[..] else { bail!("it is not signed") };
            let (Some(inner_info), Some(signature)) =
                (info.children().get(SIGNATURE_INFO), value.children().get(SIGNATURE_VALUE))
            else {
                bail!("it is not signed")
            };
            let signed = Self::new(
                Kind::Interest,
                &name[..info.start],
                &inner_info,
                name[..value.start].into(),
                signature.value(),
            )?;
            return Ok(Self { unix_ms: time.number().ok(), ..signed });
        };
        let last = components.last().filter(|last| last.kind == PARAMETERS_DIGEST);
        let parameters = field(PARAMETERS).filter(|parameters| parameters.start < info.start);
        let (Some(last), Some(parameters), Some(value)) = (last, parameters, field(INTEREST_SIGNATURE_VALUE))
        else {
            bail!("its signature is malformed")
        };
        ensure!(info.end() <= value.start, "its signature is malformed");
        let covered = [&name[..last.start], &packet[parameters.start..value.start]].concat();
        Self::new(Kind::Interest, &name[..last.start], &info, covered, value.value())
    }

    fn new(kind: Kind, name: &[u8], info: &Element<'_>, covered: Vec<u8>, signature: &[u8]) -> Result<Self> {
        let number = |kind| info.children().get(kind)?.number().ok();
        let code = number(SIGNATURE_TYPE).context("its signature has no type")?;
        let algorithms = [Algorithm::Digest, Algorithm::Rsa, Algorithm::Ecdsa, Algorithm::Ed25519];
        let algorithm = algorithms.into_iter().find(|&known| known as u64 == code);
        let algorithm = algorithm.with_context(|| format!("signatures of type {code} cannot be checked"))?;
        let locator =
            match info.children().get(KEY_LOCATOR).and_then(|locator| locator.children().get(tlv::NAME)) {
                _ if algorithm == Algorithm::Digest => &[][..],
                Some(key) if h2c_wire::name::is_well_formed(key.value()) && !key.value().is_empty() => {
                    let digest = Reader::new(key.value())
                        .last()
                        .filter(|last| last.kind == IMPLICIT_DIGEST && last.start > 0);
                    &key.value()[..digest.map_or(key.value().len(), |digest| digest.start)]
                }
                _ => bail!("its signature names no key"),
            };
        let validity =
            info.children().get(VALIDITY_PERIOD).map(|period| read_validity(&period)).transpose()?;
        let (name, locator, signature) = (name.into(), locator.into(), signature.into());
        Ok(Self {
            kind,
            name,
            algorithm,
            locator,
            unix_ms: number(SIGNATURE_TIME),
            validity,
            covered,
            signature,
        })
    }
}

pub fn read_validity(period: &Element<'_>) -> Result<Validity> {
    let time = |kind| {
        let text = str::from_utf8(period.children().get(kind)?.value())
            .ok()
            .filter(|text| text.len() == 15 && text.is_ascii())?;
        if &text[..4] < "1970" {
            return Some(0);
        }
        let dashed =
            format!("{}-{}-{}:{}:{}Z", &text[..4], &text[4..6], &text[6..11], &text[11..13], &text[13..]);
        Some(humantime::parse_rfc3339(&dashed).ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_millis()
            as u64)
    };
    // The last second counts whole.
    time(NOT_BEFORE)
        .zip(time(NOT_AFTER))
        .map(|(from, until)| from..=until + 999)
        .context("its validity period is malformed")
}
