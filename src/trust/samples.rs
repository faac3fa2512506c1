//! Keys and certificates for tests and fuzzing.

use h2c_wire::data::{CONTENT, CONTENT_TYPE, META_INFO, SIGNATURE_INFO, SIGNATURE_VALUE};
use h2c_wire::tlv::{self, Writer, nested};
use h2c_wire::uri;
use ring::signature::Ed25519KeyPair;

use super::certificate::{CONTENT_TYPE_KEY, Certificate};
use super::keys::sha256;
use super::signed::{Algorithm, KEY_LOCATOR, NOT_AFTER, NOT_BEFORE, VALIDITY_PERIOD};
use super::signer::{PrivateKey, Signer};

/// A SubjectPublicKeyInfo for Ed25519, up to its key.
const KEY_INFO: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
pub const ALWAYS: [&str; 2] = ["19700101T000000", "99991231T235959"];

/// The key that follows from `seed`, with a certificate for `identity`. With no issuer it signs itself.
pub fn issue(
    identity: &str,
    seed: &str,
    issuer: Option<&Signer>,
    [from, until]: [&str; 2],
) -> (Signer, Vec<u8>) {
    let key = PrivateKey::Ed25519(Ed25519KeyPair::from_seed_unchecked(&sha256(seed.as_bytes())).unwrap());
    let name = uri::parse(&format!("{identity}/KEY/k/issuer/v=1")).unwrap();
    let packet = nested(tlv::DATA, |out| {
        out.put_element(tlv::NAME, &name);
        out.put(&nested(META_INFO, |out| out.put_number(CONTENT_TYPE, CONTENT_TYPE_KEY)));
        out.put_element(CONTENT, &[KEY_INFO, key.public_bytes()].concat());
        out.put(&nested(SIGNATURE_INFO, |out| {
            out.put_number(h2c_wire::data::SIGNATURE_TYPE, Algorithm::Ed25519 as u64);
            let locator = issuer.map_or(&name[..], |issuer| issuer.certificate.key_name());
            out.put(&nested(KEY_LOCATOR, |out| out.put_element(tlv::NAME, locator)));
            out.put(&nested(VALIDITY_PERIOD, |out| {
                out.put_element(NOT_BEFORE, from.as_bytes());
                out.put_element(NOT_AFTER, until.as_bytes());
            }));
        }));
        let signature = issuer.map_or(&key, |issuer| &issuer.key).sign(out);
        out.put_element(SIGNATURE_VALUE, &signature);
    });
    (Signer { certificate: Certificate::parse(&packet).unwrap(), packet: packet.clone(), key }, packet)
}

/// Settings that trust one certificate.
pub fn trusting(certificate: &[u8]) -> crate::config::security::Trust {
    let text = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, certificate);
    let anchors = vec![crate::config::Text(crate::config::security::Anchor::Base64(text))];
    crate::config::security::Trust { anchors, ..Default::default() }
}
