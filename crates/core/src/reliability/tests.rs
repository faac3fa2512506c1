use std::collections::{BTreeSet, VecDeque};

use h2c_mem::time::Time;
use h2c_wire::lp::{Envelope, LinkFields, LinkPacket, Signal};

use super::*;
use crate::counters::{Counter, Counters};
use crate::faces::FaceId;

const PAYLOAD_BYTES: usize = 1400;

#[derive(Clone, Copy)]
struct Path {
    delay_ms: u64,
    loss: f64,
    /// How many frames the peer reads in a millisecond, and how many its buffer holds.
    reads: usize,
    buffer: usize,
    acknowledges: bool,
    is_reliable: bool,
    rate: u64,
}

const GOOD: Path = Path {
    delay_ms: 0,
    loss: 0.0,
    reads: 1000,
    buffer: 1000,
    acknowledges: true,
    is_reliable: true,
    rate: 0,
};

#[derive(Debug, Default)]
struct Outcome {
    arrived: usize,
    sent: usize,
    overflowed: usize,
    ms: u64,
}

/// Sends `count` packets as fast as the outbox takes them.
fn transfer(count: u64, path: Path) -> Outcome {
    let (mut outbox, mut queue, counters) =
        (Outbox::new(8 << 20).unwrap(), Queue::new(7), Counters::default());
    let (mut rng, mut duplicates) = (fastrand::Rng::with_seed(1), Duplicates::new(1));
    let (mut there, mut back, mut buffer) = (VecDeque::new(), VecDeque::new(), VecDeque::new());
    let (mut outcome, mut arrived, mut next) = (Outcome::default(), BTreeSet::new(), 0);
    let envelope = Envelope { fields: &LinkFields::NONE, announcement: &[], is_reliable: path.is_reliable };
    while next < count || !queue.is_empty() || !there.is_empty() || !buffer.is_empty() {
        outcome.ms += 1;
        let now = Time(1000 + outcome.ms);
        while next < count
            && queue.waiting_bytes() < 200_000
            && outbox.has_room(&queue, PAYLOAD_BYTES, 1, now)
        {
            let packet = h2c_wire::testing::data(&format!("/{next}"), &[0; PAYLOAD_BYTES], None);
            outbox
                .push(&mut queue, &envelope.frames(&packet, 8800, next).unwrap().next().unwrap(), now)
                .unwrap();
            next += 1;
        }
        while let Some((_, ack)) = back.pop_front_if(|(at, _)| *at <= now) {
            outbox.acknowledge(&mut queue, ack, now, &counters);
        }
        outbox.expire(&mut queue, now, &counters);
        while let Some(Departing { header, frame }) = outbox.next(&mut queue, path.rate, now, &counters) {
            outcome.sent += 1;
            if rng.f64() >= path.loss {
                there
                    .push_back((now.after_ms(path.delay_ms), [&header[..], &frame[header.len()..]].concat()));
            }
        }
        while let Some((_, frame)) = there.pop_front_if(|(at, _)| *at <= now) {
            match buffer.len() < path.buffer {
                true => buffer.push_back(frame),
                false => outcome.overflowed += 1,
            }
        }
        for frame in buffer.drain(..path.reads.min(buffer.len())) {
            let (frame, mut is_repeat) = (LinkPacket::parse(frame).unwrap(), false);
            for signal in frame.signals() {
                match signal {
                    Signal::Sequence(number) => {
                        is_repeat = duplicates.is_repeat(FaceId(1), number, frame.payload(), now)
                    }
                    Signal::TxSequence(number) if path.acknowledges && rng.f64() >= path.loss => {
                        back.push_back((now.after_ms(path.delay_ms), number))
                    }
                    _ => {}
                }
            }
            let is_new = arrived.insert(frame.payload().to_vec());
            assert!(!(is_new && is_repeat), "a new frame was taken for a duplicate");
            outcome.arrived += usize::from(!is_repeat);
        }
    }
    assert_eq!(counters.get(Counter::Retransmitted), outcome.sent as u64 - count);
    assert!(outcome.arrived - arrived.len() <= count as usize / 100, "duplicates got through");
    Outcome { arrived: arrived.len(), ..outcome }
}

#[test]
fn a_long_lossy_link_delivers_everything_and_keeps_its_speed() {
    let outcome = transfer(20_000, Path { delay_ms: 50, loss: 0.05, reads: 8, ..GOOD });
    assert!(outcome.arrived >= 19_999 && outcome.sent < 22_600, "{outcome:?}");
    // The link itself needs 2.8 s. A fixed window would need 45, and one that halves at each loss 400.
    assert!(outcome.ms < 12_000, "{outcome:?}");
}

#[test]
fn a_slow_peer_with_a_small_buffer_is_kept_busy_and_never_overrun() {
    for delay_ms in [0, 2] {
        let outcome = transfer(10_000, Path { delay_ms, reads: 10, buffer: 92, ..GOOD });
        assert_eq!((outcome.arrived, outcome.sent, outcome.overflowed), (10_000, 10_000, 0));
        assert!(outcome.ms < 1100, "{outcome:?}");
    }
}

#[test]
fn a_peer_that_never_acknowledges_soon_gets_each_frame_once() {
    let outcome = transfer(10_000, Path { acknowledges: false, ..GOOD });
    assert!(outcome.arrived == 10_000 && outcome.sent < 10_100 && outcome.ms < 2000, "{outcome:?}");
}

#[test]
fn a_rate_is_kept() {
    for (rate, count) in [(14_500_000, 10_000), (145_000, 100)] {
        let outcome = transfer(count, Path { is_reliable: false, rate, reads: 11, buffer: 25, ..GOOD });
        assert_eq!((outcome.arrived as u64, outcome.overflowed), (count, 0));
        assert!((980..1020).contains(&outcome.ms), "{outcome:?}");
    }
}

#[test]
fn a_stuck_face_leaves_room_and_gives_its_own_back() {
    let (mut outbox, now) = (Outbox::new(1 << 20).unwrap(), Time(1));
    let envelope = Envelope { fields: &LinkFields::NONE, announcement: &[], is_reliable: true };
    let fill = |outbox: &mut Outbox, queue: &mut Queue| {
        let mut count = 0;
        while outbox.has_room(queue, 1000, 1, now) {
            outbox.push(queue, &envelope.frames(&[6; 1000], 8800, 0).unwrap().next().unwrap(), now).unwrap();
            count += 1;
        }
        count
    };
    let (mut first, mut second) = (Queue::new(0), Queue::new(0));
    assert_eq!([fill(&mut outbox, &mut first), fill(&mut outbox, &mut second)], [291, 146]);
    outbox.clear(&mut first);
    outbox.clear(&mut second);
    assert_eq!(fill(&mut outbox, &mut second), 291);
}
