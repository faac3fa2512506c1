//! The parsers that a testbed node needs: WebSocket, signatures and certificates, and `nfd.conf`.

use std::io::Write;
use std::path::Path;
use std::sync::LazyLock;

use h2c_io::face::backlog::Budget;
use h2c_io::face::stream::StreamLink;
use h2c_io::face::websocket::WebSocketLink;
use h2c_mem::pool::Pool;
use h2c_mem::region::Commit;
use h2c_wire::{Data, Interest};
use socket2::{Domain, Socket, Type};

use super::Choices;
use super::links::drain;
use crate::config::{Config, nfd};
use crate::mgmt::announcement::Announcement;
use crate::runtime::listen::websocket::Upgrade;
use crate::trust::certificate::Certificate;
use crate::trust::pattern::Pattern;
use crate::trust::samples::{ALWAYS, issue, trusting};
use crate::trust::signed::Signed;
use crate::trust::validator::{Chain, Progress, Validator};

/// However the bytes are cut up, the link takes the same messages from them.
pub fn websocket(input: &[u8]) {
    let _ = Upgrade::parse(input);
    let mut pool = Pool::new(8 << 20, Commit::OnUse, false).unwrap();
    let [whole, in_pieces] = [16 << 10, 1 + input.len() % 7].map(|piece| {
        let (mut ours, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
        let mut link = WebSocketLink::new(StreamLink::new(theirs, &Budget::new(16 << 10, 0)).unwrap());
        let mut received = Vec::new();
        for piece in input[..input.len().min(16 << 10)].chunks(piece) {
            ours.write_all(piece).unwrap();
            received.extend(drain(&mut link, &mut pool)?);
        }
        Some(received)
    });
    assert_eq!(whole, in_pieces);
    pool.reclaim();
    assert_eq!(pool.live(), 0);
}

/// An anchor, the certificate of a key under it, and a command that this key has signed.
pub static GENUINE: LazyLock<[Vec<u8>; 3]> = LazyLock::new(|| {
    let (root, anchor) = issue("/a", "root", None, ALWAYS);
    let (user, certificate) = issue("/a/b", "user", Some(&root), ALWAYS);
    [anchor, certificate, user.command(b"\x08\x01c", 1000)]
});

/// Nothing is accepted but what the trusted keys have signed.
pub fn certificates(input: &[u8]) {
    let [anchor, certificate, command] = &*GENUINE;
    let of_interest = |packet: &[u8]| Signed::of_interest(&Interest::parse(packet)?);
    let is_accepted = |command: &[u8], certificate: &[u8]| {
        let mut validator = Validator::new(trusting(anchor), 1, &mut Vec::new())?;
        let mut chain = Chain::new(of_interest(command)?);
        if validator.advance(&mut chain, 1)? == Progress::NeedsCertificate {
            chain.add(certificate, 1)?;
        }
        validator.advance(&mut chain, 1).map(|progress| progress == Progress::Accepted)
    };
    assert!(is_accepted(command, certificate).unwrap());
    if is_accepted(input, certificate).unwrap_or(false) {
        assert_eq!(of_interest(input).unwrap().covered, of_interest(command).unwrap().covered);
    }
    if is_accepted(command, input).unwrap_or(false) {
        assert_eq!(
            Certificate::parse(input).unwrap().signed.covered,
            Certificate::parse(certificate).unwrap().signed.covered
        );
    }
    let _ = Data::parse(input).map(|data| Signed::of_data(&data));
    let _ = Announcement::parse(input).map(|announcement| announcement.lifetime_ms(1));
}

/// What is imported can be read as our own settings.
pub fn nfd_conf(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(imported) = nfd::import(&text, Path::new("/nonexistent")) {
        assert!(imported.toml.parse::<toml::Table>().is_ok());
        let _ = Config::parse(&imported.toml).map(|config| config.check());
    }
    for pattern in text.split_whitespace().filter_map(|word| word.parse::<Pattern>().ok()) {
        let _ = pattern.find(&Choices(input).name().repeat(4));
    }
}
