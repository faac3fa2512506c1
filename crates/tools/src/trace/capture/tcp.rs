//! Puts TCP segments back in order, and cuts each stream into frames. What was sent again counts once.

use std::collections::BTreeMap;

use anyhow::Result;

use super::frame::{self, Frame};
use super::link::Segment;
use crate::trace::record::Cause;

/// Beyond either, every stream is ended and must be found again.
const MAX_STREAMS: usize = 1 << 14;
const MAX_EARLY_BYTES: usize = 64 << 20;
/// When so many segments wait for an earlier one, the capture has missed it.
const MAX_EARLY_SEGMENTS: usize = 256;
const GAP: Cause = Cause::Other("gaps in TCP streams");

type Each<'a> = dyn FnMut(Frame<'_>) -> Result<()> + 'a;

struct Early {
    sequence: u32,
    bytes: Vec<u8>,
    len: usize,
}

#[derive(Default)]
struct Stream {
    next: u32,
    /// The start of a frame.
    unfinished: Vec<u8>,
    early: Vec<Early>,
}

impl Stream {
    fn distance_to(&self, sequence: u32) -> i32 {
        sequence.wrapping_sub(self.next) as i32
    }

    /// Takes a segment that starts no later than `next`.
    fn append(&mut self, sequence: u32, bytes: &[u8], len: usize, each: &mut Each<'_>) -> Result<()> {
        let repeated = self.next.wrapping_sub(sequence) as usize;
        if repeated >= len {
            return Ok(());
        }
        self.next = sequence.wrapping_add(len as u32);
        self.unfinished.extend_from_slice(bytes.get(repeated..).unwrap_or_default());
        let mut rest = &self.unfinished[..];
        while !rest.is_empty() {
            match frame::len(rest) {
                Some(len) if len <= rest.len() => {
                    each(frame::decode(&rest[..len]))?;
                    rest = &rest[len..];
                }
                // The capture began in the middle of a frame, or missed the start of one.
                None if rest.len() >= frame::HEAD_BYTES => rest = &rest[1..],
                _ => break,
            }
        }
        self.unfinished.drain(..self.unfinished.len() - rest.len());
        if bytes.len() < len { self.break_off(each) } else { Ok(()) }
    }

    fn break_off(&mut self, each: &mut Each<'_>) -> Result<()> {
        let start = std::mem::take(&mut self.unfinished);
        if frame::len(&start).is_some() {
            each(frame::decode(&start))?;
        }
        each(Frame::Other(GAP))
    }

    /// Takes the early segments whose turn has come, and passes over gaps until at most `most` wait.
    fn catch_up(&mut self, most: usize, each: &mut Each<'_>) -> Result<()> {
        while let Some(at) = (0..self.early.len()).min_by_key(|&at| self.distance_to(self.early[at].sequence))
        {
            if self.distance_to(self.early[at].sequence) > 0 {
                if self.early.len() <= most {
                    break;
                }
                self.break_off(each)?;
                self.next = self.early[at].sequence;
            }
            let early = self.early.swap_remove(at);
            self.append(early.sequence, &early.bytes, early.len, each)?;
        }
        Ok(())
    }

    fn early_bytes(&self) -> usize {
        self.early.iter().map(|early| early.bytes.len()).sum()
    }
}

/// One for each direction of each connection that carries NDN or CCNx.
#[derive(Default)]
pub struct Streams {
    streams: BTreeMap<u64, Stream>,
    early_bytes: usize,
}

impl Streams {
    pub fn add(&mut self, link: u64, segment: &Segment<'_>, each: &mut Each<'_>) -> Result<()> {
        let sequence = segment.sequence.wrapping_add(segment.is_first.into());
        if segment.is_first
            && let Some(mut earlier) = self.streams.remove(&link)
        {
            self.early_bytes -= earlier.early_bytes();
            earlier.catch_up(0, each)?;
        }
        if !self.streams.contains_key(&link) {
            // On another port, a stream must start with an Interest. Any bytes may look like the start of the rest.
            let is_ours = segment.has_known_port
                || (frame::len(segment.bytes).is_some()
                    && !matches!(frame::decode(segment.bytes), Frame::Other(_)));
            if !is_ours {
                return each(Frame::Other(frame::OTHER_TRAFFIC));
            }
            if self.streams.len() == MAX_STREAMS {
                self.finish(&mut |_, frame| each(frame))?;
            }
        }
        let stream =
            self.streams.entry(link).or_insert_with(|| Stream { next: sequence, ..Stream::default() });
        if segment.len == 0 {
            return Ok(());
        }
        self.early_bytes -= stream.early_bytes();
        if stream.distance_to(sequence) > 0 {
            stream.early.push(Early { sequence, bytes: segment.bytes.into(), len: segment.len });
        } else {
            stream.append(sequence, segment.bytes, segment.len, each)?;
        }
        stream.catch_up(MAX_EARLY_SEGMENTS, each)?;
        self.early_bytes += stream.early_bytes();
        if self.early_bytes > MAX_EARLY_BYTES { self.finish(&mut |_, frame| each(frame)) } else { Ok(()) }
    }

    /// Gives the frames that still wait, each with its link.
    pub fn finish(&mut self, each: &mut dyn FnMut(u64, Frame<'_>) -> Result<()>) -> Result<()> {
        for (link, mut stream) in std::mem::take(self).streams {
            stream.catch_up(0, &mut |frame| each(link, frame))?;
        }
        Ok(())
    }
}
