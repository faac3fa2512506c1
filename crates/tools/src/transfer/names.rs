//! The components that follow an object's name, in both formats. A CCNx name is handled as its key.

use h2c_wire::ccnx::{self, DEFAULT_CHUNK_TYPE, key};
use h2c_wire::name::{GENERIC, SEGMENT, VERSION};
use h2c_wire::tlv::{self, Reader, Writer};

const KEYWORD: u32 = 32;
/// CCNx leaves these types to applications.
const CCNX_KEYWORD: u16 = 0x1000;
const CCNX_VERSION: u16 = 0x1001;
/// What stands before a CCNx segment of such a type, in a key.
const TYPE_MARK: u32 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    Generic(&'a [u8]),
    Keyword(&'a [u8]),
    Version(u64),
    Chunk(u64),
    Other,
}

pub const METADATA: Part<'_> = Part::Keyword(b"metadata");
pub const LATEST: Part<'_> = Part::Keyword(b"latest");
pub const PING: Part<'_> = Part::Generic(b"ping");

/// `name` with more parts.
pub fn join(name: &[u8], parts: &[Part<'_>]) -> Vec<u8> {
    let mut joined = name.to_vec();
    let segment =
        |out: &mut Vec<u8>, kind, value: &[u8]| key::put_segment(out, kind, value, DEFAULT_CHUNK_TYPE);
    for &part in parts {
        match (part, key::is_key(name)) {
            (Part::Generic(value), _) => joined.put_element(GENERIC, value),
            (Part::Keyword(word), false) => joined.put_element(KEYWORD, word),
            (Part::Version(number), false) => joined.put_number(VERSION, number),
            (Part::Chunk(number), false) => joined.put_number(SEGMENT, number),
            (Part::Keyword(word), true) => segment(&mut joined, CCNX_KEYWORD, word),
            (Part::Version(number), true) => {
                segment(&mut joined, CCNX_VERSION, number.to_string().as_bytes())
            }
            (Part::Chunk(number), true) => segment(
                &mut joined,
                DEFAULT_CHUNK_TYPE,
                &number.to_be_bytes()[8 - ccnx::number_len(number)..],
            ),
            (Part::Other, _) => {}
        }
    }
    joined
}

/// The parts of `name` that follow `prefix`, each with where it starts. `None` unless it has that prefix.
fn placed_parts<'a>(name: &'a [u8], prefix: &[u8]) -> Option<Vec<(usize, Part<'a>)>> {
    let (mut components, mut parts) = (Reader::new(name.strip_prefix(prefix)?), Vec::new());
    while let Some(component) = components.next() {
        let number = |wrap: fn(u64) -> Part<'a>, digits: &[u8]| {
            tlv::number(digits)
                .filter(|&number| tlv::number_len(number) == digits.len())
                .map_or(Part::Other, wrap)
        };
        let part = match (component.kind, component.value(), key::is_key(name)) {
            (GENERIC, value, _) => Part::Generic(value),
            (KEYWORD, word, false) => Part::Keyword(word),
            (VERSION, digits, false) => number(Part::Version, digits),
            (SEGMENT, digits, false) => number(Part::Chunk, digits),
            (TYPE_MARK, &[high, low], true) => match (u16::from_be_bytes([high, low]), components.next()?) {
                (CCNX_KEYWORD, word) => Part::Keyword(word.value()),
                (CCNX_VERSION, text) => {
                    let version = str::from_utf8(text.value()).ok().and_then(|text| text.parse::<u64>().ok());
                    version
                        .filter(|version| version.to_string().as_bytes() == text.value())
                        .map_or(Part::Other, Part::Version)
                }
                (DEFAULT_CHUNK_TYPE, chunk) if chunk.kind == SEGMENT => number(Part::Chunk, chunk.value()),
                _ => Part::Other,
            },
            _ => Part::Other,
        };
        parts.push((prefix.len() + component.start, part));
    }
    Some(parts)
}

/// The parts of `name` that follow `prefix`. `None` unless it has that prefix.
pub fn parts_after<'a>(name: &'a [u8], prefix: &[u8]) -> Option<Vec<Part<'a>>> {
    Some(placed_parts(name, prefix)?.into_iter().map(|(_, part)| part).collect())
}

/// `None` for a name with no part.
pub fn split_last(name: &[u8]) -> Option<(&[u8], Part<'_>)> {
    let (at, last) = placed_parts(name, if key::is_key(name) { key::ROOT } else { &[] })?.pop()?;
    Some((&name[..at], last))
}

#[cfg(test)]
mod tests {
    use h2c_wire::uri::{Uri, parse};

    use super::*;

    #[test]
    fn parts_are_written_and_read_in_both_formats() {
        let parts = [Part::Generic(b"a b"), METADATA, Part::Version(77), Part::Chunk(70_000)];
        let cases = [
            ("/f", "/f/a%20b/32=metadata/v=77/seg=70000"),
            ("ccnx:/f", "ccnx:/f/a%20b/0x1000=metadata/0x1001=77/chunk=70000"),
        ];
        for (prefix, whole) in cases {
            let (prefix, name) = (parse(prefix).unwrap(), join(&parse(prefix).unwrap(), &parts));
            assert_eq!(Uri(&name).to_string(), whole);
            assert_eq!(parts_after(&name, &prefix).unwrap(), parts);
            assert_eq!(split_last(&name), Some((&join(&prefix, &parts[..3])[..], parts[3])));
        }
        assert_eq!((split_last(&[]), split_last(key::ROOT)), (None, None));
    }
}
