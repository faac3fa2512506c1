//! The Interests by which a client manages a forwarder.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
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
pub const SIGNATURE_TIME: u32 = 40;
pub const INTEREST_SIGNATURE_INFO: u32 = 44;
pub const INTEREST_SIGNATURE_VALUE: u32 = 46;
/// An erase waits for the drives, so this is generous.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// `topic` is a module and a verb, such as `rib/list`.
pub fn topic_name(topic: &str) -> Vec<u8> {
    name_under(MANAGEMENT, topic)
}

fn name_under(prefix: &[u8], topic: &str) -> Vec<u8> {
    let mut name = prefix.to_vec();
    topic.split('/').for_each(|component| name.put_element(name::GENERIC, component.as_bytes()));
    name
}

/// `prefix` is the manager's, such as `/localhost/nfd`.
pub fn command_name(prefix: &[u8], topic: &str, parameters: &Parameters) -> Vec<u8> {
    let mut name = name_under(prefix, topic);
    name.put_element(name::GENERIC, &parameters.encode());
    name
}

/// A command Interest for the local forwarder, signed with a digest.
pub fn command_interest(topic: &str, parameters: &Parameters) -> Vec<u8> {
    digest_interest(&command_name(MANAGEMENT, topic, parameters), PATIENCE.as_millis() as u64)
}

pub fn digest_interest(name: &[u8], lifetime_ms: u64) -> Vec<u8> {
    let mut info = Vec::new();
    info.put_number(SIGNATURE_TYPE, DIGEST_SHA256);
    signed_interest(name, &info, lifetime_ms, |bytes| Sha256::digest(bytes).to_vec())
}

/// A forwarder takes a command that is no later than the last for a replay. But a flood must not run far ahead of the clock.
fn next_command_ms() -> u64 {
    static NEXT_MS: AtomicU64 = AtomicU64::new(0);
    let now_ms = unix_ms();
    NEXT_MS.fetch_max(now_ms, Relaxed);
    NEXT_MS.fetch_min(now_ms + 10_000, Relaxed);
    NEXT_MS.fetch_add(1, Relaxed)
}

/// `info` has the signature's type and any key locator.
pub fn signed_interest(
    name: &[u8],
    info: &[u8],
    lifetime_ms: u64,
    sign: impl FnOnce(&[u8]) -> Vec<u8>,
) -> Vec<u8> {
    let unix_ms = next_command_ms();
    let mut tail = Vec::new();
    tail.put_header(PARAMETERS, 0);
    tail.put(&tlv::nested(INTEREST_SIGNATURE_INFO, |out| {
        out.put(info);
        out.put_element(SIGNATURE_NONCE, &fastrand::u64(..).to_be_bytes());
        out.put_number(SIGNATURE_TIME, unix_ms);
    }));
    let signature = sign(&[name, &tail].concat());
    tail.put_element(INTEREST_SIGNATURE_VALUE, &signature);
    let mut name = name.to_vec();
    name.put_element(name::PARAMETERS_DIGEST, &Sha256::digest(&tail));
    InterestBuilder { tail: &tail, lifetime_ms: Some(lifetime_ms), ..request(&name, false) }.build()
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
