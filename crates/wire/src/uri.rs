//! Names as text. The printed form is plain ASCII, so a peer's name is safe in a log.

use std::fmt::{self, Display, Write};

use anyhow::{Context, Result, bail, ensure};

use super::name::{self, GENERIC};
use super::tlv::{self, Reader, Writer};
use super::{MAX_PACKET_BYTES, ccnx};

const NUMBERED: [(&str, u32); 5] = [
    ("seg", name::SEGMENT),
    ("off", name::BYTE_OFFSET),
    ("v", name::VERSION),
    ("t", name::TIMESTAMP),
    ("seq", name::SEQUENCE),
];
const DIGESTS: [(&str, u32); 2] =
    [("sha256digest", name::IMPLICIT_DIGEST), ("params-sha256", name::PARAMETERS_DIGEST)];

/// Encodes a name such as `/video/v=3/seg=0` or `ndn:/a%20b`. A CCNx name, such as `ccnx:/video`, gives its key.
pub fn parse(text: &str) -> Result<Vec<u8>> {
    let ccnx_path = text.strip_prefix(ccnx::uri::SCHEME);
    let path = ccnx_path.or(text.strip_prefix("ndn:")).unwrap_or(text);
    ensure!(
        path.starts_with('/'),
        "the name {text:?} must start with a slash, as in /example/video or ccnx:/video"
    );
    let parts: Vec<&str> = path.split('/').filter(|part| !part.is_empty()).collect();
    let name = if ccnx_path.is_some() { ccnx::uri::parse(&parts) } else { parse_components(&parts) };
    let name = name.map_err(|error| anyhow::anyhow!("in the name {text:?}: {error:#}"))?;
    ensure!(name.len() < MAX_PACKET_BYTES, "a name of {} bytes does not fit in a packet", name.len());
    Ok(name)
}

fn parse_components(parts: &[&str]) -> Result<Vec<u8>> {
    let mut name = Vec::new();
    parts.iter().try_for_each(|part| put_component(&mut name, part))?;
    ensure!(name::is_well_formed(&name), "a digest component must have 32 bytes");
    Ok(name)
}

fn put_component(name: &mut Vec<u8>, text: &str) -> Result<()> {
    let Some((label, value)) = text.split_once('=') else {
        name.put_element(GENERIC, &unescape(text)?);
        return Ok(());
    };
    let labelled = |table: &[(&str, u32)]| table.iter().find(|entry| entry.0 == label).map(|entry| entry.1);
    if let Some(kind) = labelled(&NUMBERED) {
        name.put_number(kind, value.parse().ok().with_context(|| format!("{label}= takes a whole number"))?);
    } else if let Some(kind) = labelled(&DIGESTS) {
        name.put_element(kind, &hex_bytes(value).with_context(|| format!("{label}= takes 64 hex digits"))?);
    } else if let Ok(kind @ 1..) = label.parse::<u16>() {
        name.put_element(kind.into(), &unescape(value)?);
    } else {
        bail!("{label:?} is not a component type; write a plain equals sign as %3D");
    }
    Ok(())
}

pub(super) fn unescape(text: &str) -> Result<Vec<u8>> {
    let mut rest = text.as_bytes();
    if rest.iter().all(|&byte| byte == b'.') {
        return rest.get(3..).map(<[u8]>::to_vec).context("a component of only periods needs three more");
    }
    let mut out = Vec::new();
    while let Some((&byte, tail)) = rest.split_first() {
        rest = tail;
        if byte == b'%' {
            out.push(rest.get(..2).and_then(hex_byte).context("% must be followed by two hex digits")?);
            rest = &rest[2..];
        } else {
            out.push(byte);
        }
    }
    Ok(out)
}

pub fn hex_bytes(digits: &str) -> Option<Vec<u8>> {
    digits.as_bytes().chunks(2).map(hex_byte).collect()
}

pub fn hex_byte(digits: &[u8]) -> Option<u8> {
    let digit = |at: usize| char::from(*digits.get(at)?).to_digit(16);
    Some((digit(0)? * 16 + digit(1)?) as u8)
}

/// Prints a checked name.
pub struct Uri<'a>(pub &'a [u8]);

impl Display for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(segments) = ccnx::key::segments(self.0) {
            return ccnx::uri::write(f, &segments);
        }
        if self.0.is_empty() {
            return f.write_char('/');
        }
        for component in Reader::new(self.0) {
            let (kind, value) = (component.kind, component.value());
            let label = |table: &[(&'static str, u32)]| table.iter().find(|e| e.1 == kind).map(|e| e.0);
            let number = tlv::number(value).filter(|&n| tlv::number_len(n) == value.len());
            f.write_char('/')?;
            if let (Some(label), Some(number)) = (label(&NUMBERED), number) {
                write!(f, "{label}={number}")?;
            } else if let Some(label) = label(&DIGESTS) {
                write!(f, "{label}=")?;
                value.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
            } else {
                if kind != GENERIC {
                    write!(f, "{kind}=")?;
                }
                write_escaped(f, value)?;
            }
        }
        Ok(())
    }
}

pub(super) fn write_escaped(f: &mut fmt::Formatter<'_>, value: &[u8]) -> fmt::Result {
    if value.iter().all(|&byte| byte == b'.') {
        f.write_str("...")?;
    }
    value.iter().try_for_each(|&byte| match byte {
        b'-' | b'.' | b'_' | b'~' => f.write_char(byte.into()),
        _ if byte.is_ascii_alphanumeric() => f.write_char(byte.into()),
        _ => write!(f, "%{byte:02X}"),
    })
}
