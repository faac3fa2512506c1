//! Finds which version of a name to fetch: from its producer, or else from a cache.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_wire::NackReason;
use h2c_wire::ccnx::{self, key};
use h2c_wire::tlv::{self, Reader, Writer};
use h2c_wire::uri::Uri;

use super::client::{Client, Outcome, accept, describe};
use super::names::{LATEST, METADATA, Part, join, parts_after, split_last};
use super::packets::{Answer, Request, encode_data};

/// How long a producer has to answer, unless the timeout is shorter.
const PRODUCER_PATIENCE: Duration = Duration::from_secs(2);
/// For each of the questions that a cache can answer.
const CACHE_PATIENCE: Duration = Duration::from_millis(700);
/// For a producer that was started just before us, and has no route yet.
const STARTING_PATIENCE: Duration = Duration::from_millis(400);

pub enum Found {
    /// Its chunks are under this name.
    Chunks(Vec<u8>),
    /// The name is that of a single packet.
    Packet(Answer),
}

pub struct Discovery {
    pub found: Found,
    /// Set if no producer said which version is the newest, to why.
    pub fallback: Option<&'static str>,
    /// The producer may have the packet for [`renew_latest`].
    pub has_latest: bool,
}

/// What a metadata packet holds: the name of a version.
pub(super) fn encode_pointer(versioned: &[u8]) -> Vec<u8> {
    match key::to_wire(versioned) {
        Some(segments) => [&ccnx::tlv_header(ccnx::NAME, segments.len())[..], &segments].concat(),
        None => tlv::nested(tlv::NAME, |out| out.put(versioned)),
    }
}

/// The packet by which a cache remembers the newest version. An NDN one is stale at once, so a fresh one replaces it.
pub(super) fn encode_latest(name: &[u8], versioned: &[u8]) -> Vec<u8> {
    encode_data(&join(name, &[LATEST]), &encode_pointer(versioned), None, None)
}

fn decode_pointer(answer: &Answer) -> Option<Vec<u8>> {
    let content = answer.content();
    let name = if ccnx::is_ccnx(&answer.bytes) {
        let mut fields =
            ccnx::Fields::within(content, h2c_wire::Span::new(content.len().min(4), content.len()));
        let mut name = key::ROOT.to_vec();
        while let Some((kind, value)) = fields.read().ok()? {
            key::put_segment(&mut name, kind, value.of(content), ccnx::DEFAULT_CHUNK_TYPE);
        }
        name
    } else {
        Some(Reader::new(content).get(tlv::NAME)?.value())
            .filter(|name| h2c_wire::name::is_well_formed(name))?
            .to_vec()
    };
    version_of(&name).map(|_| name)
}

/// The version that a name ends with.
pub fn version_of(name: &[u8]) -> Option<u64> {
    if let (_, Part::Version(version)) = split_last(name)? { Some(version) } else { None }
}

pub fn discover(client: &mut Client<'_>, name: &[u8], timeout: Duration) -> Result<Discovery> {
    Request { name, ..Request::default() }.check()?;
    if version_of(name).is_some() {
        return Ok(Discovery {
            found: Found::Chunks(name.into()),
            fallback: None,
            has_latest: key::is_key(name),
        });
    }
    let metadata = Request {
        name: &join(name, &[METADATA]),
        can_be_prefix: true,
        must_be_fresh: true,
        object_hash: None,
    };
    let began = Instant::now();
    loop {
        let outcome = client.ask(&metadata, PRODUCER_PATIENCE.min(timeout), true)?;
        let fallback = match outcome {
            Outcome::Answer(_) | Outcome::Refusal(NackReason::Prohibited | NackReason::Unspecified) => {
                "the producer refused discovery"
            }
            _ => "no producer answered discovery",
        };
        let had_no_route = matches!(outcome, Outcome::Refusal(NackReason::NoRoute));
        let why = match outcome {
            Outcome::Answer(answer) if !answer.is_denial => return read_metadata(name, &answer),
            Outcome::Answer(_) => "the producer has no such content".into(),
            Outcome::Refusal(reason) => format!("the Interest was refused ({})", describe(reason)),
            Outcome::Silence => "no producer answered".into(),
        };
        if let Some(found) = search_caches(client, name, CACHE_PATIENCE.min(timeout))? {
            // It may have come from a producer that has started meanwhile.
            if had_no_route
                && let Outcome::Answer(answer) = client.ask(&metadata, CACHE_PATIENCE.min(timeout), false)?
            {
                return read_metadata(name, &answer);
            }
            return Ok(Discovery { found, fallback: Some(fallback), has_latest: false });
        }
        ensure!(began.elapsed() < STARTING_PATIENCE, "cannot find {}: {why}, and no cache has it", Uri(name));
        std::thread::sleep(STARTING_PATIENCE / 2);
    }
}

fn read_metadata(name: &[u8], answer: &Answer) -> Result<Discovery> {
    accept(answer)?;
    let versioned =
        decode_pointer(answer).with_context(|| format!("{} names no version", Uri(&answer.name())))?;
    // Our own producer is known by this form of metadata.
    let has_latest = *answer.name() == metadata_name(name, version_of(&versioned).unwrap_or(0))
        && answer.last_chunk.is_none();
    Ok(Discovery { found: Found::Chunks(versioned), fallback: None, has_latest })
}

/// Draws the packet that names the newest version through the caches on the way, in place of any older one.
pub fn renew_latest(client: &mut Client<'_>, versioned: &[u8]) -> Result<()> {
    let Some((name, _)) = split_last(versioned) else { return Ok(()) };
    let object_hash = key::is_key(name).then(|| ccnx::object_hash(&encode_latest(name, versioned)));
    let request =
        Request { name: &join(name, &[LATEST]), can_be_prefix: false, must_be_fresh: true, object_hash };
    client.ask(&request, CACHE_PATIENCE, true).map(drop)
}

pub(super) fn metadata_name(name: &[u8], version: u64) -> Vec<u8> {
    let parts = [METADATA, Part::Version(version), Part::Chunk(0)];
    join(name, &parts[..if key::is_key(name) { 1 } else { 3 }])
}

/// An Interest cannot ask for the highest version. So this asks in each way that may show one, and takes the highest.
fn search_caches(client: &mut Client<'_>, name: &[u8], patience: Duration) -> Result<Option<Found>> {
    let (latest, metadata, first) =
        (join(name, &[LATEST]), join(name, &[METADATA]), join(name, &[Part::Chunk(0)]));
    // Each with CanBePrefix and MustBeFresh.
    let questions = match key::is_key(name) {
        true => vec![(&latest[..], false, false), (&first, false, false), (name, false, false)],
        false => vec![
            (&latest[..], false, false),
            (&metadata, true, false),
            (name, true, true),
            (name, true, false),
        ],
    };
    let (mut versions, mut unversioned) = (Vec::new(), None);
    for (asked, can_be_prefix, must_be_fresh) in questions {
        let request = Request { name: asked, can_be_prefix, must_be_fresh, object_hash: None };
        let Outcome::Answer(answer) = client.ask(&request, patience, true)? else { continue };
        match parts_after(&answer.name(), name).filter(|_| accept(&answer).is_ok()).as_deref() {
            Some([LATEST | METADATA, ..]) => versions.extend(decode_pointer(&answer)),
            Some(&[version @ Part::Version(_), Part::Chunk(_)]) => versions.push(join(name, &[version])),
            Some([Part::Chunk(_)]) => _ = unversioned.get_or_insert(Found::Chunks(name.into())),
            Some([] | [Part::Version(_)]) => _ = unversioned.get_or_insert(Found::Packet(answer.clone())),
            _ => {}
        }
    }
    Ok(versions.into_iter().max_by_key(|versioned| version_of(versioned)).map(Found::Chunks).or(unversioned))
}
