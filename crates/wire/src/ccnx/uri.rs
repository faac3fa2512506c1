//! CCNx names as text, such as `ccnx:/video/chunk=3`. They are read into keys, and printed from them.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};

use super::key::{self, Segment};
use super::{DEFAULT_CHUNK_TYPE, NAME_SEGMENT, PAD, number, number_len};
use crate::uri::{hex_bytes, unescape, write_escaped};

pub const SCHEME: &str = "ccnx:";

/// `parts` are what lies between the slashes.
pub fn parse(parts: &[&str]) -> Result<Vec<u8>> {
    let mut key = key::ROOT.to_vec();
    let segment_type = |text: &str| {
        let kind =
            text.strip_prefix("0x").map_or(text.parse().ok(), |digits| u16::from_str_radix(digits, 16).ok());
        kind.with_context(|| format!("{text:?} is not a segment type; write a plain equals sign as %3D"))
    };
    for part in parts {
        let (label, value) = part.split_once('=').unwrap_or(("name", part));
        match &label.to_ascii_lowercase()[..] {
            "name" => key::put_segment(&mut key, NAME_SEGMENT, &unescape(value)?, PAD),
            "sha256" => {
                ensure!(parts.len() == 1, "sha256= names a nameless object, so it must stand alone");
                let hash = hex_bytes(value).and_then(|hash| hash.try_into().ok());
                return Ok(key::of_hash(&hash.context("sha256= takes 64 hex digits")?).into());
            }
            label if label == "chunk" || label.starts_with("chunk:") => {
                let kind = label.strip_prefix("chunk:").map_or(Ok(DEFAULT_CHUNK_TYPE), segment_type)?;
                let Ok(chunk) = value.parse::<u64>() else { bail!("chunk= takes a whole number") };
                ensure!(kind != NAME_SEGMENT, "a chunk number needs a type of its own");
                key::put_segment(&mut key, kind, &chunk.to_be_bytes()[8 - number_len(chunk)..], kind);
            }
            label => {
                let kind = segment_type(label)?;
                key::put_segment(&mut key, kind, &unescape(value)?, !kind);
            }
        }
    }
    Ok(key)
}

/// Refuses a key that no packet can have, because its chunk numbers are not those of `chunk_type`.
pub fn check_chunks(name: &[u8], chunk_type: u16) -> Result<()> {
    for segment in key::segments(name).into_iter().flatten() {
        let (kind, is_possible) = match segment {
            Segment::Chunk(kind, _) => (kind, kind == chunk_type),
            Segment::Bytes(kind, value) => (
                kind,
                kind != chunk_type || number(value).is_none_or(|chunk| number_len(chunk) != value.len()),
            ),
            Segment::Hash(_) => continue,
        };
        ensure!(
            is_possible,
            "no packet has this segment of type {kind}: with ccnx.chunk_type {chunk_type}, write a chunk number as \
             chunk:{chunk_type}=N, and any other segment as TYPE=BYTES"
        );
    }
    Ok(())
}

pub fn write(f: &mut fmt::Formatter<'_>, segments: &[Segment<'_>]) -> fmt::Result {
    write!(f, "{SCHEME}{}", if segments.is_empty() { "/" } else { "" })?;
    segments.iter().try_for_each(|segment| match *segment {
        Segment::Bytes(NAME_SEGMENT, value) => f.write_str("/").and_then(|()| write_escaped(f, value)),
        Segment::Bytes(kind, value) => write!(f, "/{kind:#06x}=").and_then(|()| write_escaped(f, value)),
        Segment::Chunk(DEFAULT_CHUNK_TYPE, chunk) => write!(f, "/chunk={chunk}"),
        Segment::Chunk(kind, chunk) => write!(f, "/chunk:{kind}={chunk}"),
        Segment::Hash(hash) => {
            f.write_str("/sha256=").and_then(|()| hash.iter().try_for_each(|byte| write!(f, "{byte:02x}")))
        }
    })
}
