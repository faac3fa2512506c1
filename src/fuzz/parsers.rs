//! Parsers of packets, of text and of what is on a drive.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::config::Config;
use crate::config::size::Size;
use crate::face::address::Remote;
use crate::mgmt::codec::{Parameters, Response};
use crate::mgmt::records;
use crate::ssd::record;
use crate::ssd::volume::{State, VolumeLabel};
use crate::time::{Clocks, Time};
use crate::wire::data::Data;
use crate::wire::interest::Interest;
use crate::wire::lp::Frame;
use crate::wire::name::Name;
use crate::wire::segment::Chunk;
use crate::wire::uri::{self, Uri};

pub fn packets(input: &[u8]) {
    let Ok(Frame { fields, payload, piece }) = Frame::parse(input) else { return };
    let packet = payload.of(input);
    if piece.is_some() || !fields.is_empty() {
        let again = [&fields.header(piece, packet.len())[..], packet].concat();
        let frame = Frame::parse(&again).expect("our own header parses");
        assert_eq!((frame.fields, frame.piece, frame.payload.of(&again)), (fields, piece, packet));
    }
    let check_name = |name: Name| {
        assert_eq!(name.chunk, Chunk::of(name.span.of(packet)));
        assert_eq!(
            uri::parse(&Uri(name.span.of(packet)).to_string()).expect("a printed name parses"),
            name.span.of(packet)
        );
    };
    assert_eq!(Interest::parse(packet), Interest::parse_any(packet));
    assert_eq!(Data::parse(packet), Data::parse_any(packet));
    if let Ok(interest) = Interest::parse(packet) {
        check_name(interest.name);
        for drop_hint in [false, interest.has_hint()] {
            let mut out = vec![0; interest.forwarded_len(packet, drop_hint)];
            interest.write_forwarded(packet, 7, drop_hint, &mut out);
            let Ok(again) = Interest::parse(&out) else {
                return assert!(out.len() > crate::wire::MAX_PACKET_BYTES, "a forwarded Interest parses");
            };
            assert_eq!(
                (again.name.span.of(&out), again.digest(&out)),
                (interest.name.span.of(packet), interest.digest(packet))
            );
            assert_eq!((again.nonce, again.lifetime_ms), (interest.nonce.or(Some(7)), interest.lifetime_ms));
            assert_eq!(again.hop_limit(&out), interest.hop_limit(packet).map(|hops| hops.saturating_sub(1)));
            assert!(if drop_hint {
                again.hints(&out).next().is_none()
            } else {
                again.hints(&out).eq(interest.hints(packet))
            });
        }
    }
    if let Ok(data) = Data::parse(packet) {
        check_name(data.name);
        let content = data.content.of(packet);
        let _ = (records::faces(content), records::routes(content), records::cache(content));
        if let Some(body) = Response::decode(content).map(|response| *response.body) {
            assert_eq!(Parameters::decode(&body.encode()), Some(body));
        }
    }
}

pub fn files(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    // A route or a face would have its host name looked up.
    if !input.contains(&0) && !["via", "remote"].iter().any(|key| text.contains(key)) && !text.contains('\\')
    {
        let _ = crate::config::from_toml::<Config>(input).map(|config| config.check());
    }
    if let Ok(name) = uri::parse(&text) {
        assert_eq!(uri::parse(&Uri(&name).to_string()).ok(), Some(name));
    }
    if let Ok(remote) = Remote::parse(&text) {
        assert_eq!(Remote::parse(&remote.to_string()).ok(), Some(remote));
    }
    if let Ok(size) = text.parse::<Size>() {
        assert_eq!(size.to_string().parse(), Ok(size));
    }

    // The checksums are made right, so that the fields behind them are reached.
    let padded = |head: &[u8], len: usize| {
        head.iter().chain(input).copied().chain(std::iter::repeat(0)).take(len).collect::<Vec<u8>>()
    };
    let seal = |bytes: &mut [u8], at: usize, checksum: u64| {
        bytes[at..at + 8].copy_from_slice(&checksum.to_le_bytes())
    };
    let field = |bytes: &[u8], at: usize| record::Fields(&bytes[at..]).u32() as usize;
    let mut label = padded(b"H2C-SSD\n\x01\0\0\0", 4096);
    let checksum = xxh3_64(&label[..64]);
    seal(&mut label, 64, checksum);
    if let Ok(Some(label)) = VolumeLabel::decode(&label) {
        assert!(label.layout.zone_at(label.layout.zones()) <= label.total_bytes);
    }
    let mut state = padded(&[0; 8], 4096);
    let checksum = xxh3_64_with_seed(state.get(8..field(&state, 8)).unwrap_or_default(), 1);
    seal(&mut state, 0, checksum);
    let _ = State::decode(&state, 1);
    let mut slot = padded(&[0; 16], 4096);
    let checksum = xxh3_64_with_seed(slot[64..].get(..field(&slot, 48)).unwrap_or_default(), 1);
    seal(&mut slot, 8, checksum);
    let checksum = xxh3_64_with_seed(&slot[8..64], 1);
    seal(&mut slot, 0, checksum);
    let mut found = Vec::with_capacity(8);
    if record::read(&slot, 1, Clocks { now: Time(5), unix_ms: 1 << 40 }, &mut found).is_some() {
        assert!(found.iter().all(|chunk| chunk.at as usize + usize::from(chunk.len) <= 4096
            && chunk.label.name.end() <= chunk.len.into()));
    }
}
