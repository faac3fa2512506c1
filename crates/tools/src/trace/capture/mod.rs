//! Packet captures, in pcap and pcapng. Each Interest counts once: Data, Nacks and forwarded copies are left out.

mod frame;
mod link;
mod tcp;

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

use self::frame::Frame;
use self::link::Carried;
use self::tcp::Streams;
use super::collector::Collector;
use super::copies::Copies;
use super::record::{Cause, Layout};
use crate::input::Stream;

const PCAPNG: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const BAD: &str = "the capture is cut short or corrupt";

pub fn is_capture(start: &[u8]) -> bool {
    match start {
        [0xd4, 0xc3, 0xb2, 0xa1, ..] | [0x4d, 0x3c, 0xb2, 0xa1, ..] => true,
        [0xa1, 0xb2, 0xc3, 0xd4, ..] | [0xa1, 0xb2, 0x3c, 0x4d, ..] => true,
        // Text may start with such line ends too.
        _ => {
            start.starts_with(&PCAPNG)
                && matches!(start.get(8..12), Some(b"\x1a\x2b\x3c\x4d" | b"\x4d\x3c\x2b\x1a"))
        }
    }
}

struct Packet<'a> {
    link_type: u32,
    interface: u32,
    time: Duration,
    bytes: &'a [u8],
}

/// Takes the NDN and CCNx frames of a capture.
struct Interests<'a, 'b> {
    collector: &'a mut Collector<'b>,
    copies: Copies,
    text: Vec<u8>,
}

impl Interests<'_, '_> {
    fn add(&mut self, frame: Frame<'_>, link: u64, time: Duration) -> Result<()> {
        self.text.clear();
        let is_copy = match frame {
            Frame::Other(cause) => return self.collector.leave_out(cause),
            Frame::Ndn { name, nonce } => {
                write!(self.text, "{}", h2c_wire::uri::Uri(name))?;
                nonce.is_some_and(|nonce| self.copies.is_ndn_copy(name, nonce, link))
            }
            Frame::Ccnx { name, hop_limit } => {
                write!(self.text, "{}", name.as_name())?;
                self.copies.is_ccnx_copy(&self.text, hop_limit, time.as_secs_f64(), link)
            }
        };
        if is_copy && !self.collector.options.keeps_every_request {
            return self.collector.leave_out(Cause::Other("forwarded copies"));
        }
        self.collector.times.note(b"", format!("{}.{:06}", time.as_secs(), time.subsec_micros()).as_bytes());
        self.collector.interest(&self.text)
    }

    fn add_packet(&mut self, packet: &Packet<'_>, streams: &mut Streams) -> Result<()> {
        let (carried, link) = link::decode(packet.link_type, packet.bytes)?;
        let link = link ^ u64::from(packet.interface);
        match carried {
            Carried::Frame { bytes, is_from_router } => match frame::decode(bytes) {
                Frame::Ndn { .. } | Frame::Ccnx { .. }
                    if is_from_router && !self.collector.options.keeps_every_request =>
                {
                    self.collector.leave_out(Cause::Other("Interests that the router sent"))
                }
                frame => self.add(frame, link, packet.time),
            },
            Carried::Datagram { bytes, len } if frame::len(bytes) == Some(len) => {
                self.add(frame::decode(bytes), link, packet.time)
            }
            Carried::Segment(segment) => {
                streams.add(link, &segment, &mut |frame| self.add(frame, link, packet.time))
            }
            Carried::Datagram { .. } | Carried::Nothing => self.collector.leave_out(frame::OTHER_TRAFFIC),
        }
    }
}

pub fn read(start: &[u8], stream: Stream<'_>, collector: &mut Collector<'_>) -> Result<()> {
    let is_pcapng = start.starts_with(&PCAPNG);
    collector.begin_fixed(Layout {
        time: Some("the packet's".into()),
        ..Layout::new(
            "pcap",
            if is_pcapng { "a pcapng capture" } else { "a pcap capture" },
            "the Interest's name",
        )
    })?;
    let (mut interests, mut streams) =
        (Interests { collector, copies: Copies::new(), text: Vec::new() }, Streams::default());
    let mut last_time = Duration::ZERO;
    let mut add = |packet: Packet<'_>| {
        last_time = packet.time;
        interests.add_packet(&packet, &mut streams)
    };
    if is_pcapng { read_pcapng(stream, &mut add) } else { read_pcap(stream, &mut add) }?;
    streams.finish(&mut |link, frame| interests.add(frame, link, last_time))
}

fn read_pcap(stream: Stream<'_>, add: &mut impl FnMut(Packet<'_>) -> Result<()>) -> Result<()> {
    let mut reader = PcapReader::new(stream).context(BAD)?;
    let (header, mut count) = (reader.header(), 0u64);
    let tick_ns = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
    // The high bits say whether frames end with a checksum.
    let link_type = u32::from(header.datalink) & 0xffff;
    while let Some(packet) = reader.next_raw_packet() {
        let packet = packet.with_context(|| format!("{BAD} after {count} packets"))?;
        let time = Duration::from_secs(packet.ts_sec.into())
            + Duration::from_nanos(u64::from(packet.ts_frac) * tick_ns);
        add(Packet { link_type, interface: 0, time, bytes: &packet.data })?;
        count += 1;
    }
    Ok(())
}

fn read_pcapng(stream: Stream<'_>, add: &mut impl FnMut(Packet<'_>) -> Result<()>) -> Result<()> {
    let (mut reader, mut count) = (PcapNgReader::new(stream).context(BAD)?, 0u64);
    while let Some(block) = reader.next_block() {
        let (block, state) = block.with_context(|| format!("{BAD} after {count} packets"))?;
        let (interface, time, bytes) = match &block {
            Block::EnhancedPacket(packet) => (packet.interface_id, packet.timestamp, &packet.data),
            Block::SimplePacket(packet) => (0, Duration::ZERO, &packet.data),
            Block::Packet(packet) => (packet.interface_id.into(), Duration::ZERO, &packet.data),
            _ => continue,
        };
        let link_type = state.interfaces().get(interface as usize).context(BAD)?.linktype.into();
        add(Packet { link_type, interface, time, bytes })?;
        count += 1;
    }
    Ok(())
}
