//! Public keys, and checking a signature with one.

use anyhow::{Context, Result, anyhow, bail, ensure};
use ring::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

use super::signed::{Algorithm, Signed};

pub const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
pub const ELLIPTIC_CURVE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
pub const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
/// The lengths of points. They tell the curve, which older keys spell out rather than name.
pub const P256_BYTES: usize = 65;
const P384_BYTES: usize = 97;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    pub algorithm: Algorithm,
    pub bytes: Vec<u8>,
}

impl PublicKey {
    /// `der` is a SubjectPublicKeyInfo.
    pub fn parse(der: &[u8]) -> Result<Self> {
        let info = SubjectPublicKeyInfoRef::try_from(der)
            .map_err(|error| anyhow!("its key is malformed: {error}"))?;
        let bytes = info.subject_public_key.as_bytes().context("its key is malformed")?.to_vec();
        let algorithm = match (info.algorithm.oid, bytes.len()) {
            (RSA, _) => Algorithm::Rsa,
            (ELLIPTIC_CURVE, P256_BYTES | P384_BYTES) => Algorithm::Ecdsa,
            (ED25519, _) => Algorithm::Ed25519,
            _ => bail!("its key is not RSA, P-256, P-384 or Ed25519"),
        };
        Ok(Self { algorithm, bytes })
    }

    pub fn verify(&self, signed: &Signed) -> Result<()> {
        ensure!(signed.algorithm == self.algorithm, "the signature is not of its key's type");
        let method: &dyn VerificationAlgorithm = match (self.algorithm, self.bytes.len()) {
            (Algorithm::Rsa, _) => &signature::RSA_PKCS1_2048_8192_SHA256,
            (Algorithm::Ecdsa, P256_BYTES) => &signature::ECDSA_P256_SHA256_ASN1,
            (Algorithm::Ecdsa, _) => &signature::ECDSA_P384_SHA256_ASN1,
            _ => &signature::ED25519,
        };
        let key = UnparsedPublicKey::new(method, &self.bytes);
        key.verify(&signed.covered, &signed.signature).map_err(|_| anyhow!("the signature is wrong"))
    }
}

pub fn sha256(bytes: &[u8]) -> Vec<u8> {
    ring::digest::digest(&ring::digest::SHA256, bytes).as_ref().into()
}
