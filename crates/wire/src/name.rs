//! NDN names. A name is the value of its Name element. Components must have shortest headers, so two names
//! are equal exactly when their bytes are, and one is a prefix of another exactly when its bytes are.

use super::segment::Chunk;
use super::tlv::{self, Element, Reader};
use super::{Malformed, Span};

pub const IMPLICIT_DIGEST: u32 = 1;
pub const PARAMETERS_DIGEST: u32 = 2;
pub const GENERIC: u32 = 8;
pub const SEGMENT: u32 = 50;
pub const BYTE_OFFSET: u32 = 52;
pub const VERSION: u32 = 54;
pub const TIMESTAMP: u32 = 56;
pub const SEQUENCE: u32 = 58;

pub const DIGEST_BYTES: usize = 32;
pub const LOCALHOST: &[u8] = b"\x08\x09localhost";
pub const LOCALHOP: &[u8] = b"\x08\x08localhop";
/// Where the forwarder's own management lives.
pub const MANAGEMENT: &[u8] = b"\x08\x09localhost\x08\x03nfd";
/// Where its neighbours register prefixes.
pub const REMOTE_MANAGEMENT: &[u8] = b"\x08\x08localhop\x08\x03nfd";

/// Where a checked name is in its packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Location {
    /// The name without an Interest's implicit digest.
    pub span: Span,
    pub chunk: Chunk,
}

/// The digest components of a name.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Digests {
    pub ends_with_implicit: bool,
    pub parameters: Span,
    pub parameters_count: u16,
}

impl Location {
    /// Checks a Name element. `is_interest` leaves a final implicit digest out of the span.
    #[inline(always)]
    pub fn parse(element: &Element<'_>, is_interest: bool) -> Result<(Self, Digests), Malformed> {
        if element.kind != tlv::NAME {
            return Err(Malformed::Name);
        }
        let mut digests = Digests::default();
        let mut components = element.children();
        let mut last_at = element.value_at;
        let mut end = element.end();
        while !components.is_empty() {
            let component = components.read().map_err(|_| Malformed::Name)?;
            if !is_valid(&component) {
                return Err(Malformed::Name);
            }
            if component.kind == PARAMETERS_DIGEST {
                digests.parameters = component.span();
                digests.parameters_count += 1;
            } else if component.kind == IMPLICIT_DIGEST && is_interest && components.is_empty() {
                digests.ends_with_implicit = true;
                end = component.start;
                break;
            }
            last_at = component.start;
        }
        let name = &element.value()[..end - element.value_at];
        let chunk = Chunk::with_last_component(name, last_at - element.value_at);
        Ok((Self { span: Span::new(element.value_at, end), chunk }, digests))
    }
}

#[inline(always)]
fn is_valid(component: &Element<'_>) -> bool {
    component.kind <= 0xffff
        && component.has_shortest_header()
        && (component.kind > PARAMETERS_DIGEST || component.value().len() == DIGEST_BYTES)
}

/// Whether `name` is a sequence of valid components.
pub fn is_well_formed(name: &[u8]) -> bool {
    Reader::new(name).take_while(is_valid).last().map_or(0, |last| last.end()) == name.len()
}

/// Whether `name` is `prefix` or lies under it. No CCNx name lies under NDN's root.
#[inline]
pub fn is_under(name: &[u8], prefix: &[u8]) -> bool {
    name.starts_with(prefix) && !(prefix.is_empty() && super::ccnx::key::is_key(name))
}

/// The byte length of each prefix of a checked name, from one component up to all of them.
#[inline]
pub fn prefix_lens(name: &[u8]) -> impl Iterator<Item = usize> {
    let mut end = 0;
    std::iter::from_fn(move || {
        end = match *name.get(end..)? {
            [] => return None,
            [0..253, len @ 0..253, ..] => end + 2 + usize::from(len),
            _ => end + wide_component_len(&name[end..])?,
        };
        Some(end)
    })
}

#[cold]
fn wide_component_len(components: &[u8]) -> Option<usize> {
    Reader::new(components).next().map(|component| component.end())
}

/// The number of components.
pub fn depth(name: &[u8]) -> usize {
    Reader::new(name).count()
}
