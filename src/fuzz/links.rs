//! Stream framing, and memif's handshake and rings, over real sockets and shared memory.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use h2c_core::counters::Counters;
use h2c_io::face::backlog::Budget;
use h2c_io::face::memif::MemifLink;
use h2c_io::face::memif::handshake::{Server, Step};
use h2c_io::face::stream::StreamLink;
use h2c_io::face::{Flow, Frame, Inbox, Link, memif};
use h2c_mem::pool::Pool;
use h2c_mem::region::Commit;
use h2c_wire::{ccnx, tlv};
use nix::sys::eventfd::EventFd;
use nix::sys::memfd::{MFdFlags, memfd_create};
use socket2::{Domain, Socket, Type};

use super::Choices;

pub fn links(input: &[u8]) {
    let (mut choices, mut pool) = (Choices(input), Pool::new(8 << 20, Commit::OnUse, false).unwrap());
    if choices.flag() {
        memif(choices, &mut pool)
    } else {
        stream(choices, &mut pool)
    }
    pool.reclaim();
    assert_eq!(pool.live(), 0);
}

/// `None` once the link has closed.
pub(super) fn drain(link: &mut dyn Link, pool: &mut Pool) -> Option<Vec<u8>> {
    let (mut frames, mut bytes, counters) = (Vec::new(), Vec::new(), Counters::default());
    loop {
        let flow = link.receive(&mut Inbox {
            pool,
            counters: &counters,
            frames: &mut frames,
            peers: &mut Vec::new(),
            members: &mut Default::default(),
            limit: 3,
        });
        frames.drain(..).for_each(|frame| bytes.extend_from_slice(&frame));
        match flow {
            Flow::More => {}
            flow => return (flow == Flow::Done).then_some(bytes),
        }
    }
}

/// However the bytes are cut up, the frames are the same bytes in order.
fn stream(mut choices: Choices<'_>, pool: &mut Pool) {
    let (mut ours, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
    let (mut link, mut sent, mut received) =
        (StreamLink::new(theirs, &Budget::new(16 << 10, 0)).unwrap(), Vec::new(), Vec::new());
    while !choices.0.is_empty() {
        let piece = choices.bytes();
        ours.write_all(piece).unwrap();
        sent.extend_from_slice(piece);
        let Some(frames) = drain(&mut link, pool) else { return };
        received.extend(frames);
    }
    let rest = sent.strip_prefix(&received[..]).expect("the frames are what was sent");
    let len = match ccnx::is_ccnx(rest) {
        true => ccnx::stated_len(rest).map(|len| len as u64),
        false => tlv::header(rest, 0).map(|(_, len, at)| at as u64 + len),
    };
    assert!(len.is_none_or(|len| len > rest.len() as u64), "a whole frame was held back");
}

/// A valid client, whose messages and memory the input then spoils.
fn memif(mut choices: Choices<'_>, pool: &mut Pool) {
    let (ours, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None).unwrap();
    let (memory, interrupt) =
        (File::from(memfd_create("fuzz", MFdFlags::MFD_ALLOW_SEALING).unwrap()), EventFd::new().unwrap());
    memory.set_len(1 << 16).unwrap();
    for ring in [0, 512] {
        memory.write_all_at(&[0x20, 0x1f, 0xe3, 0x03, 0, 0, 4, 0], ring).unwrap();
        (0..8).for_each(|slot| {
            memory
                .write_all_at(&[0, 0, 0, 0, 0, 8, 0, 0, 0, 16 + 8 * slot], ring + 128 + 16 * u64::from(slot))
                .unwrap()
        });
    }
    let messages: [&[u8]; 5] = [
        &[3, 0, 0, 2],
        &[4, 0, 0, 0, 0, 0, 1],
        &[5, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3],
        &[5, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 3],
        &[6],
    ];
    let (spoiled, at, value) = (choices.below(16), choices.below(16), choices.byte());
    let mut server = Server::greet(theirs).unwrap();
    let mut link = None;
    for (index, start) in messages.into_iter().enumerate() {
        let mut message = [0; 128];
        message[..start.len()].copy_from_slice(start);
        message[at] ^= if index == spoiled { value } else { 0 };
        memif::send(&ours, &message, Some(if index == 1 { memory.as_fd() } else { interrupt.as_fd() }))
            .unwrap();
        match server.step() {
            Ok(Step::Connected(channel)) => {
                link = Some(MemifLink::new(channel, &Budget::new(16 << 10, 0)).unwrap())
            }
            Ok(Step::Waiting) => {}
            _ => return,
        }
    }
    let Some(mut link) = link else { return };
    while drain(&mut link, pool).is_some() && !choices.0.is_empty() {
        let at = choices.below(2) * 512 + choices.below(256);
        memory.write_all_at(&[choices.byte()], at as u64).unwrap();
        let packet = pool.alloc(1 + 34 * choices.below(256)).unwrap().freeze();
        let _ = link.send(Frame::new(b"header", &packet));
        link.flush(&Counters::default());
        assert!(link.queued_bytes() <= 16 << 10);
    }
}
