//! The Interests by which a client manages a forwarder.

use std::time::Duration;

use anyhow::{Result, ensure};
use h2c_io::clock::unix_ms;
use h2c_wire::data::{DIGEST_SHA256, SIGNATURE_TYPE};
use h2c_wire::interest::{InterestBuilder, PARAMETERS};
use h2c_wire::mgmt::{Parameters, Response};
use h2c_wire::name::MANAGEMENT;
use h2c_wire::tlv::Writer;
use h2c_wire::{name, tlv};
use sha2::{Digest, Sha256};

const SIGNATURE_NONCE: u32 = 38;
const SIGNATURE_TIME: u32 = 40;
const SIGNATURE_INFO: u32 = 44;
const SIGNATURE_VALUE: u32 = 46;
/// An erase waits for the drives, so this is generous.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// `topic` is a module and a verb, such as `rib/list`.
pub fn topic_name(topic: &str) -> Vec<u8> {
    let mut name = MANAGEMENT.to_vec();
    topic.split('/').for_each(|component| name.put_element(name::GENERIC, component.as_bytes()));
    name
}

/// A command Interest, signed with a digest.
pub fn command_interest(topic: &str, parameters: &Parameters) -> Vec<u8> {
    let mut name = topic_name(topic);
    name.put_element(name::GENERIC, &parameters.encode());
    let mut tail = Vec::new();
    tail.put_header(PARAMETERS, 0);
    tail.put(&tlv::nested(SIGNATURE_INFO, |out| {
        out.put_number(SIGNATURE_TYPE, DIGEST_SHA256);
        out.put_element(SIGNATURE_NONCE, &fastrand::u64(..).to_be_bytes());
        out.put_number(SIGNATURE_TIME, unix_ms());
    }));
    let signature = Sha256::new().chain_update(&name).chain_update(&tail).finalize();
    tail.put_element(SIGNATURE_VALUE, &signature);
    name.put_element(name::PARAMETERS_DIGEST, &Sha256::digest(&tail));
    InterestBuilder { tail: &tail, ..request(&name, false) }.build()
}

pub fn request(name: &[u8], can_be_prefix: bool) -> InterestBuilder<'_> {
    let (nonce, lifetime_ms) = (Some(fastrand::u32(..)), Some(PATIENCE.as_millis() as u64));
    InterestBuilder {
        name,
        can_be_prefix,
        must_be_fresh: can_be_prefix,
        nonce,
        lifetime_ms,
        ..InterestBuilder::default()
    }
}

/// The body of a successful response.
pub fn accepted(response: Response) -> Result<Parameters> {
    ensure!(response.code == 200, "the router refused: {} ({})", response.text.escape_debug(), response.code);
    Ok(*response.body)
}
