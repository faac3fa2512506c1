//! Parsers of packets, of text, of traces and of what is on a drive.

use h2c_io::clock::Clocks;
use h2c_io::face::address::Remote;
use h2c_io::ssd::record;
use h2c_io::ssd::state::State;
use h2c_io::ssd::volume::VolumeLabel;
use h2c_io::units::Size;
use h2c_mem::time::Time;
use h2c_tools::trace::{Options, Sizes, read_bytes};
use h2c_wire::data::Data;
use h2c_wire::interest::Interest;
use h2c_wire::lp::LinkPacket;
use h2c_wire::mgmt::{Parameters, Response};
use h2c_wire::segment::Chunk;
use h2c_wire::uri::Uri;
use h2c_wire::{Name, uri};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::config::Config;
use crate::mgmt::records;

pub fn packets(input: &[u8]) {
    let Ok(frame) = LinkPacket::parse(input) else { return };
    let (fields, piece, packet) = (frame.fields(), frame.piece(), frame.payload());
    if piece.is_some() || !fields.is_empty() {
        let again = LinkPacket::parse([&fields.header(piece, packet.len())[..], packet].concat());
        let again = again.expect("our own header parses");
        assert_eq!((again.fields(), again.piece(), again.payload()), (fields, piece, packet));
    }
    let check_name = |name: Name<'_>, chunk: Chunk| {
        assert_eq!(chunk, Chunk::of(name.as_bytes()));
        assert_eq!(name.to_string().parse(), Ok(name.to_buf()));
    };
    assert_eq!(Interest::parse(packet), Interest::parse_any(packet));
    assert_eq!(Data::parse(packet), Data::parse_any(packet));
    if let Ok(interest) = Interest::parse(packet) {
        check_name(interest.name(), interest.chunk());
        for drop_hint in [false, interest.has_hint()] {
            let again = match interest.forwarded(drop_hint, || 7, |len| Some(vec![0; len])) {
                Ok(again) => again.expect("it was given room"),
                Err(why) => return assert_eq!(why, h2c_wire::Malformed::TooLarge),
            };
            assert_eq!(Interest::parse(again.as_bytes()), Ok(again.borrowed()));
            assert_eq!((again.name(), again.digest()), (interest.name(), interest.digest()));
            assert_eq!(
                (again.nonce(), again.lifetime()),
                (interest.nonce().or(Some(7)), interest.lifetime())
            );
            assert_eq!(again.hop_limit(), interest.hop_limit().map(|hops| hops.saturating_sub(1)));
            assert!(if drop_hint {
                again.hints().next().is_none()
            } else {
                again.hints().eq(interest.hints())
            });
        }
    }
    if let Ok(data) = Data::parse(packet) {
        check_name(data.name(), data.chunk());
        let content = data.content();
        let _ = (records::faces(content), records::routes(content), records::cache(content));
        if let Some(body) = Response::decode(content).map(|response| *response.body) {
            assert_eq!(Parameters::decode(&body.encode()), Some(body));
        }
    }
}

/// The summary agrees with the requests, and holds nothing that a terminal would act on.
fn trace(input: &[u8]) {
    const MOST: usize = 100_000;
    for sizes in [Sizes::Ignored, Sizes::IfGiven] {
        let options = Options { sizes, limit: 1000, ..Options::default() };
        let text = match read_bytes(input, &options, MOST) {
            Ok((requests, summary)) => {
                assert!((1..=summary.requests).contains(&summary.objects));
                assert!(summary.uses_sizes || requests.len() as u64 == summary.requests);
                assert!(!summary.uses_sizes || requests.iter().all(|&(_, bytes)| bytes > 0));
                summary.layout_text() + &summary.counts_text()
            }
            Err(error) => format!("{error:#}"),
        };
        assert!(!text.contains(|letter: char| letter.is_control() && letter != '\n'), "{text:?}");
    }
}

pub fn files(input: &[u8]) {
    trace(input);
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
    let _ = h2c_io::ssd::history::History::decode(input);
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

/// A map in each format. One that is taken can be written as GraphML and read again.
pub fn maps(input: &[u8]) {
    use h2c_net::topology::{Notes, graphml, import};
    let (text, notes) = (String::from_utf8_lossy(input), &mut Notes::default());
    for (_, format) in import::FORMATS {
        if let Ok(map) = import::parse(&text, format, notes) {
            let again = import::parse(&graphml::write(&map), import::Format::Graphml, notes);
            let again = again.expect("our own GraphML parses");
            assert_eq!((again.nodes.len(), again.links), (map.nodes.len(), map.links));
        }
    }
}
