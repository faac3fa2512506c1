//! Signs commands with a private key, such as `ndnsec` keeps.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use h2c_tools::traffic::commands::signed_interest;
use h2c_wire::data::SIGNATURE_TYPE;
use h2c_wire::tlv::{self, Writer};
use ring::rand::SystemRandom;
use ring::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use spki::der::asn1::{AnyRef, OctetStringRef};
use spki::der::{Decode, Reader};

use super::certificate::{Certificate, read_decoded};
use super::keys::{P256_BYTES, PublicKey, sha256};
use super::signed::{Algorithm, KEY_LOCATOR};

pub(super) enum PrivateKey {
    Rsa(RsaKeyPair),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

/// The number in an ECPrivateKey of RFC 5915, which is what `ndnsec` stores.
fn secret_of(der: &[u8]) -> spki::der::Result<&[u8]> {
    AnyRef::from_der(der)?.sequence(|fields| {
        let (_version, secret) = (u8::decode(fields)?, OctetStringRef::decode(fields)?);
        fields.read_slice(fields.remaining_len()).map(|_| secret.as_bytes())
    })
}

impl PrivateKey {
    /// `der` is PKCS #8, or the algorithm's own format.
    fn parse(der: &[u8], public: &PublicKey) -> Result<Self> {
        let (curve, random) = (&signature::ECDSA_P256_SHA256_ASN1_SIGNING, &SystemRandom::new());
        let key = match (public.algorithm, secret_of(der)) {
            (Algorithm::Rsa, _) => {
                RsaKeyPair::from_der(der).or_else(|_| RsaKeyPair::from_pkcs8(der)).map(Self::Rsa)
            }
            (Algorithm::Ecdsa, _) if public.bytes.len() != P256_BYTES => {
                bail!("of the elliptic curves, only P-256 can sign")
            }
            (Algorithm::Ecdsa, Ok(secret)) => {
                EcdsaKeyPair::from_private_key_and_public_key(curve, secret, &public.bytes, random)
                    .map(Self::Ecdsa)
            }
            (Algorithm::Ecdsa, Err(_)) => EcdsaKeyPair::from_pkcs8(curve, der, random).map(Self::Ecdsa),
            _ => Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).map(Self::Ed25519),
        };
        let key =
            key.map_err(|error| anyhow!("it is not the certificate's private key, unencrypted ({error})"))?;
        ensure!(key.public_bytes() == public.bytes, "it is the key of another certificate");
        Ok(key)
    }

    pub fn public_bytes(&self) -> &[u8] {
        match self {
            Self::Rsa(key) => key.public_key().as_ref(),
            Self::Ecdsa(key) => key.public_key().as_ref(),
            Self::Ed25519(key) => key.public_key().as_ref(),
        }
    }

    pub fn sign(&self, bytes: &[u8]) -> Vec<u8> {
        let (random, works) = (&SystemRandom::new(), "the system has random numbers");
        match self {
            Self::Rsa(key) => {
                let mut out = vec![0; key.public().modulus_len()];
                key.sign(&signature::RSA_PKCS1_SHA256, random, bytes, &mut out).expect(works);
                out
            }
            Self::Ecdsa(key) => key.sign(random, bytes).expect(works).as_ref().into(),
            Self::Ed25519(key) => key.sign(bytes).as_ref().into(),
        }
    }
}

pub struct Signer {
    pub certificate: Certificate,
    /// The certificate as Data.
    pub packet: Vec<u8>,
    pub(super) key: PrivateKey,
}

/// `ndnsec` names the file by a hash of the key's name.
fn key_file_of(certificate: &Certificate) -> Result<PathBuf> {
    let digest = sha256(&tlv::nested(tlv::NAME, |out| out.put(certificate.key_name())));
    let digits: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
    let home =
        std::env::home_dir().context("there is no home directory to find the key in; name its file")?;
    Ok(home.join(format!(".ndn/ndnsec-key-file/{digits}.privkey")))
}

impl Signer {
    pub fn load(certificate: &Path, key: Option<&Path>) -> Result<Self> {
        let (certificate, packet) = (Certificate::load(certificate)?, read_decoded(certificate)?);
        let path = key.map_or_else(|| key_file_of(&certificate), |path| Ok(path.into()))?;
        let key = read_decoded(&path).and_then(|der| PrivateKey::parse(&der, &certificate.key));
        Ok(Self {
            key: key.with_context(|| format!("cannot read the private key {path:?}"))?,
            certificate,
            packet,
        })
    }

    /// The fields of a SignatureInfo that say who signs.
    pub(super) fn info(&self) -> Vec<u8> {
        let mut info = Vec::new();
        info.put_number(SIGNATURE_TYPE, self.certificate.key.algorithm as u64);
        info.put(&tlv::nested(KEY_LOCATOR, |out| out.put_element(tlv::NAME, self.certificate.name())));
        info
    }

    /// A signed Interest for `name`.
    pub fn command(&self, name: &[u8], lifetime_ms: u64) -> Vec<u8> {
        signed_interest(name, &self.info(), lifetime_ms, |bytes| self.key.sign(bytes))
    }
}
