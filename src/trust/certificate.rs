//! NDN certificates: Data named `IDENTITY/KEY/KEY-ID/ISSUER/VERSION`, with a public key as its content.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use h2c_wire::data::{CONTENT_TYPE, Data, META_INFO};
use h2c_wire::name::GENERIC;
use h2c_wire::tlv::{self, Reader};
use h2c_wire::uri::Uri;

use super::keys::PublicKey;
use super::signed::{Signed, Validity, fields};

pub const CONTENT_TYPE_KEY: u64 = 2;
/// Far more than any certificate or key takes.
const MAX_FILE_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug)]
pub struct Certificate {
    pub signed: Signed,
    pub(super) key: PublicKey,
    pub validity: Validity,
    identity_len: usize,
    key_name_len: usize,
}

pub fn content_type(data: &Data<&[u8]>) -> Option<u64> {
    fields(data.as_bytes()).get(META_INFO)?.children().get(CONTENT_TYPE)?.number().ok()
}

/// What comes before `KEY` in the name of a key or of a certificate.
pub fn identity_of(locator: &[u8]) -> Option<&[u8]> {
    let components: Vec<_> = Reader::new(locator).collect();
    let key = components.iter().rev().take(4).find(|part| (part.kind, part.value()) == (GENERIC, b"KEY"))?;
    Some(&locator[..key.start])
}

/// The bytes of a file that is in base64, as `ndnsec` and PEM write them, or else its bytes as they are.
pub(super) fn read_decoded(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    ensure!(path.metadata()?.is_file(), "it is not a file");
    std::fs::File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    let decoded = crate::config::file::decode(&bytes).and_then(|text| from_base64(&text));
    Ok(decoded.unwrap_or(bytes))
}

pub fn from_base64(text: &str) -> Result<Vec<u8>> {
    let digits: String =
        text.lines().filter(|line| !line.starts_with("-----")).flat_map(str::split_whitespace).collect();
    base64::engine::general_purpose::STANDARD.decode(digits).context("it is not base64")
}

impl Certificate {
    pub fn load(path: &Path) -> Result<Self> {
        read_decoded(path)
            .and_then(|bytes| Self::parse(&bytes))
            .with_context(|| format!("cannot read the certificate {path:?}"))
    }

    pub fn parse(packet: &[u8]) -> Result<Self> {
        ensure!(
            packet.first() == Some(&(tlv::DATA as u8)),
            "it is not an NDN certificate, such as `ndnsec cert-dump` writes"
        );
        let data = Data::parse(packet)?;
        let components: Vec<_> = Reader::new(data.name().as_bytes()).collect();
        let (identity_len, key_name_len) = match &components[..] {
            [.., key, _, issuer, _] if (key.kind, key.value()) == (GENERIC, b"KEY") => {
                (key.start, issuer.start)
            }
            _ => bail!("{} is not the name of a certificate", data.name()),
        };
        ensure!(content_type(&data) == Some(CONTENT_TYPE_KEY), "its content is not marked as a key");
        let signed = Signed::of_data(&data)?;
        let validity = signed.validity.clone().context("it has no validity period")?;
        Ok(Self { key: PublicKey::parse(data.content())?, signed, validity, identity_len, key_name_len })
    }

    pub fn name(&self) -> &[u8] {
        &self.signed.name
    }

    pub fn identity(&self) -> &[u8] {
        &self.name()[..self.identity_len]
    }

    pub fn key_name(&self) -> &[u8] {
        &self.name()[..self.key_name_len]
    }

    /// Rules judge a key by its locator, so one that is too short to say which key it means matches none.
    pub fn is_located_by(&self, locator: &[u8]) -> bool {
        locator.len() >= self.key_name_len && self.name().starts_with(locator)
    }

    pub fn check_dates(&self, unix_ms: u64) -> Result<()> {
        ensure!(unix_ms <= *self.validity.end(), "the certificate {} has expired", Uri(self.name()));
        ensure!(unix_ms >= *self.validity.start(), "the certificate {} is not valid yet", Uri(self.name()));
        Ok(())
    }
}
