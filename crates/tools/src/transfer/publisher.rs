//! Answers Interests for a file or a folder, reading each chunk from the disk as it is asked for.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use h2c_core::forward::MAX_BURST;
use h2c_core::packet::Kind;
use h2c_wire::ccnx::{self, key};
use h2c_wire::lp::LinkFields;
use h2c_wire::uri::Uri;
use h2c_wire::{Interest, MAX_FRAME_BYTES, MAX_PACKET_BYTES, NackReason};

use super::client::TICK;
use super::discovery::{encode_latest, encode_pointer, metadata_name};
use super::files::{Files, spool};
use super::names::{LATEST, METADATA, PING, Part, join, parts_after, split_last};
use super::packets::{encode_data, name_of};
use crate::traffic::connection::Connection;

/// So short that discovery reaches the producer.
const METADATA_FRESH_MS: u64 = 1;
/// A chunk's fields besides its name, with room for a link header, which ndn-cxx counts towards the limit.
const OVERHEAD_BYTES: usize = 160;

#[derive(Clone, Copy)]
pub struct Settings {
    pub chunk_bytes: usize,
    /// Of NDN's chunks. CCNx's never expire, since a cache would then drop them.
    pub fresh_ms: u64,
}

pub struct Publisher {
    prefix: Vec<u8>,
    files: Files,
    settings: Settings,
    pub answered: u64,
}

impl Publisher {
    /// A `name` that ends with a version fixes the version.
    pub fn of_path(name: &[u8], path: &Path, settings: Settings) -> Result<Self> {
        let metadata = path.metadata().with_context(|| format!("cannot read {path:?}"))?;
        if !metadata.is_file() && !metadata.is_dir() {
            ensure!(
                std::os::unix::fs::FileTypeExt::is_fifo(&metadata.file_type()),
                "{path:?} is not a file, a folder or a pipe"
            );
            return Self::of_stream(name, std::fs::File::open(path)?, settings);
        }
        // Such as those in /proc, whose length says nothing.
        if metadata.is_file()
            && metadata.len() == 0
            && std::fs::File::open(path).is_ok_and(|mut file| matches!(file.read(&mut [0]), Ok(1)))
        {
            return Self::of_stream(name, std::fs::File::open(path)?, settings);
        }
        let mut publisher = Self::new(name, settings, |fixed| {
            ensure!(
                fixed.is_none() || metadata.is_file(),
                "a folder's name cannot have a version, since each file has its own"
            );
            Ok(Files::at(std::path::absolute(path)?, metadata.is_dir(), fixed))
        })?;
        publisher.files.open(&[], None).with_context(|| format!("cannot read {path:?}"))?;
        Ok(publisher)
    }

    /// Reads `input` to its end, into a temporary file.
    pub fn of_stream(name: &[u8], mut input: impl Read, settings: Settings) -> Result<Self> {
        Self::new(name, settings, |fixed| {
            let copy = spool().and_then(|mut copy| std::io::copy(&mut input, &mut copy).map(|_| copy));
            Ok(Files::of_copy(
                copy.context("cannot copy the input to a temporary file; TMPDIR says where that goes")?,
                fixed,
            )?)
        })
    }

    fn new(
        name: &[u8],
        settings: Settings,
        files: impl FnOnce(Option<u64>) -> Result<Files>,
    ) -> Result<Self> {
        let (prefix, fixed) = match split_last(name) {
            Some((prefix, Part::Version(version))) => (prefix, Some(version)),
            _ => (name, None),
        };
        check_size(prefix, settings.chunk_bytes)?;
        Ok(Self { prefix: prefix.into(), files: files(fixed)?, settings, answered: 0 })
    }

    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// The name of the newest version of the file, or of the folder's list, and its length.
    pub fn newest(&mut self) -> Result<(Vec<u8>, u64)> {
        let object = self.files.open(&[], None)?;
        Ok((join(&self.prefix, &[Part::Version(object.version)]), object.len))
    }

    /// Until `keep_going` returns false. `warn` is told why a file could not be served, once for a run of requests.
    pub fn serve(
        &mut self,
        connection: &mut Connection,
        mut keep_going: impl FnMut() -> bool,
        mut warn: impl FnMut(&str),
    ) -> Result<()> {
        let (mut replies, mut last_warning) = (VecDeque::<(LinkFields, Vec<u8>)>::new(), String::new());
        while keep_going() {
            let received = connection.receive(MAX_BURST - replies.len(), MAX_FRAME_BYTES, |packet| {
                if Kind::of(packet.bytes, packet.fields) != Kind::Interest {
                    return;
                }
                let fields = LinkFields { token: packet.fields.token, ..LinkFields::NONE };
                let answer = self.answer(packet.bytes).unwrap_or_else(|error| {
                    if std::mem::replace(&mut last_warning, format!("{error:#}")) != last_warning {
                        warn(&last_warning);
                    }
                    None
                });
                self.answered += u64::from(answer.is_some());
                replies
                    .push_back(answer.map_or_else(|| refusal(packet.bytes, fields), |data| (fields, data)));
            })?;
            let waiting = replies.len();
            while replies.front().is_some_and(|(fields, packet)| connection.send(fields, [packet, &[], &[]]))
            {
                replies.pop_front();
            }
            connection.flush();
            if received == 0 && replies.len() == waiting {
                Connection::wait([&mut *connection], TICK)?;
            }
        }
        Ok(())
    }

    /// `None` if there is no such content.
    fn answer(&mut self, interest: &[u8]) -> Result<Option<Vec<u8>>> {
        let ndn = Interest::parse(interest).ok();
        let name =
            ndn.as_ref().map(|ndn| ndn.name().as_bytes().into()).or_else(|| Some(name_of(interest)?.0));
        let Some(name) = name else { return Ok(None) };
        let Some(parts) = parts_after(&name, &self.prefix) else { return Ok(None) };
        let names =
            parts.iter().map_while(|part| if let Part::Generic(name) = part { Some(*name) } else { None });
        let names: Vec<_> = names.collect();
        let ((path, rest), can_be_prefix) =
            (parts.split_at(names.len()), ndn.is_some_and(|ndn| ndn.can_be_prefix()));
        let must_be_fresh = ndn.is_some_and(|ndn| ndn.must_be_fresh());
        let (object_name, is_ccnx) = (join(&self.prefix, path), key::is_key(&name));
        let (version, chunk) = match *rest {
            [] if !can_be_prefix && path.len() >= 2 && path[0] == PING => {
                return Ok(Some(encode_data(&name, b"", None, Some(0))));
            }
            [LATEST] | [METADATA, ..] => (None, None),
            // Libraries ask so for a fresh first chunk, and python-ndn's tool, without MustBeFresh, for metadata.
            [] if can_be_prefix => (None, must_be_fresh.then_some(0)),
            [Part::Version(version)] if can_be_prefix => (Some(version), Some(0)),
            [Part::Version(version), Part::Chunk(chunk)] => (Some(version), Some(chunk)),
            _ => return Ok(None),
        };
        let cannot_serve = || format!("cannot serve {}", Uri(&object_name));
        let object = match self.files.open(&names, version) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            opened => opened.with_context(cannot_serve)?,
        };
        let (versioned, Settings { chunk_bytes, fresh_ms }) =
            (join(&object_name, &[Part::Version(object.version)]), self.settings);
        check_size(&object_name, chunk_bytes).with_context(cannot_serve)?;
        let last = object.len.saturating_sub(1) / chunk_bytes as u64;
        Ok(match chunk {
            None if rest == [LATEST] => Some(encode_latest(&object_name, &versioned)),
            None => {
                let own = metadata_name(&object_name, object.version);
                let fresh_ms = if is_ccnx { 0 } else { METADATA_FRESH_MS };
                (own == *name || (can_be_prefix && own.starts_with(&name)))
                    .then(|| encode_data(&own, &encode_pointer(&versioned), None, Some(fresh_ms)))
            }
            Some(chunk) if chunk > last => None,
            Some(chunk) => {
                let offset = chunk * chunk_bytes as u64;
                let mut content = vec![0; (object.len - offset).min(chunk_bytes as u64) as usize];
                object.read(offset, &mut content).with_context(cannot_serve)?;
                Some(encode_data(
                    &join(&versioned, &[Part::Chunk(chunk)]),
                    &content,
                    Some(last),
                    (!is_ccnx).then_some(fresh_ms),
                ))
            }
        })
    }
}

fn check_size(name: &[u8], chunk_bytes: usize) -> Result<()> {
    // A router keeps a second copy of a CCNx name with the packet. Metadata holds the name twice.
    let name_bytes = key::to_wire(name).map_or(name.len(), |wire| wire.len() + name.len() + 64);
    let most = MAX_PACKET_BYTES.saturating_sub(OVERHEAD_BYTES + name_bytes);
    ensure!(most > name_bytes, "the name is too long");
    ensure!((1..=most).contains(&chunk_bytes), "with this name, --chunk-size must be from 1 to {most} bytes");
    Ok(())
}

/// Tells the consumer at once, rather than leaving it to wait.
fn refusal(interest: &[u8], fields: LinkFields) -> (LinkFields, Vec<u8>) {
    let reason = if ccnx::is_ccnx(interest) { NackReason::Prohibited } else { NackReason::Unspecified };
    let refused = LinkFields { nack: Some(reason), ..fields };
    match interest.get(ccnx::FIXED_BYTES..).filter(|_| ccnx::is_ccnx(interest)) {
        Some(rest) => (LinkFields::NONE, [&ccnx::outgoing_header(interest, &refused), rest].concat()),
        None => (refused, interest.into()),
    }
}
