//! The debug log of NFD's forwarder, and the output of `ndndump`.

use anyhow::Result;
use memchr::memmem;
use xxhash_rust::xxh3::xxh3_64;

use crate::trace::collector::Collector;
use crate::trace::copies::Copies;
use crate::trace::record::{Cause, Layout};
use crate::trace::values;

const OTHER_LINES: Cause = Cause::Other("other lines");

#[derive(Clone, Copy)]
pub enum Kind {
    Nfd,
    Ndndump,
}

struct Interest<'a> {
    name: &'a [u8],
    nonce: Option<&'a [u8]>,
    /// The face, or the addresses.
    link: &'a [u8],
}

fn split<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    memmem::find(text, mark).map(|at| (&text[..at], &text[at + mark.len()..]))
}

fn has(text: &[u8], marks: &[&[u8]]) -> bool {
    marks.iter().any(|mark| split(text, mark).is_some())
}

/// Both programs write these characters within a name in escapes.
fn first_word(text: &[u8]) -> &[u8] {
    text.split(|byte| b" ?&".contains(byte)).next().unwrap_or_default()
}

impl Kind {
    pub fn wrote(self, line: &[u8]) -> bool {
        match self {
            Self::Nfd => has(line, &[b"[nfd.", b"[Forwarder]", b"onIncomingInterest "]),
            Self::Ndndump => has(line, &[b" INTEREST: /", b" DATA: /"]) || line.starts_with(b"INTEREST: /"),
        }
    }

    fn parse(self, line: &[u8]) -> Result<Interest<'_>, Cause> {
        let interest = match self {
            Self::Nfd => {
                let (_, fields) = split(line, b"onIncomingInterest ").ok_or(OTHER_LINES)?;
                let (link, rest) = split(fields, b" interest=").ok_or(OTHER_LINES)?;
                // These are dropped, or have had a line already.
                if has(rest, &[b" violates ", b" reaching-producer-region"])
                    || rest.ends_with(b" hop-limit=0")
                {
                    return Err(OTHER_LINES);
                }
                Interest {
                    name: first_word(rest),
                    nonce: split(rest, b" nonce=").map(|(_, nonce)| first_word(nonce)),
                    link,
                }
            }
            Self::Ndndump => {
                let (before, rest) = split(line, b"INTEREST: ").ok_or_else(|| match line {
                    _ if has(line, &[b"DATA: "]) => Cause::Other("Data"),
                    _ if has(line, &[b" NACK"]) => Cause::Other("Nacks"),
                    _ => OTHER_LINES,
                })?;
                let link = split(before, b" ").map_or(before, |(_, after_time)| after_time);
                let link = split(link, b", length").map_or(link, |(addresses, _)| addresses);
                Interest {
                    name: first_word(rest),
                    nonce: split(rest, b"Nonce=").map(|(_, nonce)| first_word(nonce)),
                    link,
                }
            }
        };
        if values::is_ndn_name(interest.name) {
            Ok(interest)
        } else {
            Err(Cause::Unreadable("Interests with no name"))
        }
    }
}

pub struct Log {
    kind: Kind,
    copies: Copies,
}

impl Log {
    pub fn new(kind: Kind, collector: &mut Collector<'_>) -> Result<Self> {
        let layout = match kind {
            Kind::Nfd => {
                Layout::new("nfd", "NFD's log", "the name in each onIncomingInterest line of level DEBUG")
            }
            Kind::Ndndump => {
                Layout::new("ndndump", "the output of ndndump", "the name in each INTEREST line")
            }
        };
        collector.begin_fixed(Layout { time: Some("field 1".into()), ..layout })?;
        Ok(Self { kind, copies: Copies::new() })
    }

    pub fn read(&mut self, line: &[u8], collector: &mut Collector<'_>) -> Result<()> {
        let Interest { name, nonce, link } = match self.kind.parse(line) {
            Ok(interest) => interest,
            Err(cause) => return collector.leave_out(cause),
        };
        let is_copy = nonce.is_some_and(|nonce| self.copies.is_ndn_copy(name, nonce, xxh3_64(link)));
        if is_copy && !collector.options.keeps_every_request {
            return collector.leave_out(Cause::Other("forwarded copies"));
        }
        if line[0].is_ascii_digit() {
            collector.times.note(b"", first_word(line));
        }
        // The router stores the Data under its name without the digest.
        collector.interest(split(name, b"/sha256digest=").map_or(name, |(name, _)| name))
    }
}
