use h2c_core::counters::Counters;
use h2c_mem::pool::Pool;
use h2c_mem::region::Commit;

use super::*;

const NOW: Time = Time(1_000_000);

fn stacks(host: u8, count: usize, adjust: impl FnOnce(&mut Identity)) -> Vec<Stack> {
    let mut identity = Identity {
        mac: Mac([2, 0, 0, 0, 0, host]),
        mtu: 9000,
        vlan: None,
        addresses: [format!("10.0.0.{host}/24"), format!("fd00::{host}/64")]
            .map(|text| text.parse().unwrap())
            .into(),
        gateways: Vec::new(),
        udp_ports: 6363..=6364,
        tunnels: Vec::new(),
        follows_kernel: false,
        offloads_checksums: false,
    };
    adjust(&mut identity);
    Stack::for_queues(&identity, count)
}

fn stack(host: u8) -> Stack {
    stacks(host, 1, |_| {}).remove(0)
}

fn receive(stack: &mut Stack, frame: &[u8]) -> Result<Option<Vec<u8>>, Counter> {
    thread_local!(static POOL: std::cell::RefCell<Pool> = Pool::new(4 << 20, Commit::OnUse, false).unwrap().into());
    let (frames, peers, counters) = (&mut Vec::new(), &mut Vec::new(), &Counters::default());
    let result = POOL.with_borrow_mut(|pool| {
        stack.receive(
            &Arrival::whole(frame),
            &mut Inbox { pool, counters, frames, peers, members: &mut Default::default(), limit: 1 },
            NOW,
        )
    });
    assert_eq!(frames.len(), peers.len());
    result.map(|()| frames.pop().map(|buf| buf.to_vec()))
}

fn pass_reply(from: &mut Stack, to: &mut Stack) -> Vec<u8> {
    let frame = std::mem::take(&mut from.reply);
    assert_eq!(receive(to, &frame), Ok(None));
    frame
}

/// A datagram to host 2, with a link header of odd length.
fn datagram(from: &mut Stack, to: &str, payload: &[u8]) -> Vec<u8> {
    let to: SocketAddr = to.parse().unwrap();
    from.neighbours.confirm(to.ip(), Mac([2, 0, 0, 0, 0, 2]), NOW);
    [&from.envelope(&Peer::udp(to), [&payload[..3], &payload[3..]], NOW).unwrap().bytes[..], payload].concat()
}

/// Cuts an untagged IPv4 frame at these offsets in its payload.
fn cut(frame: &[u8], piece: Range<usize>) -> Vec<u8> {
    let mut out = [&frame[..34], &frame[34..][piece.clone()]].concat();
    let more = if 34 + piece.end < frame.len() { 0x2000 } else { 0 };
    out[16..18].copy_from_slice(&(20 + piece.len() as u16).to_be_bytes());
    out[20..22].copy_from_slice(&(more | (piece.start as u16 / 8)).to_be_bytes());
    out[24..26].fill(0);
    let sum = internet_checksum::checksum(&out[14..34]);
    out[24..26].copy_from_slice(&sum);
    out
}

#[test]
fn a_queue_that_only_sends_hears_of_a_gateway_through_another() {
    for (remote, gateway) in [("192.0.2.7:6363", "10.0.0.2"), ("[2001:db8::7]:6363", "fd00::2")] {
        let (gateway, peer) = (gateway.parse().unwrap(), Peer::udp(remote.parse().unwrap()));
        let (mut queues, mut router) = (stacks(1, 2, |identity| identity.gateways.push(gateway)), stack(2));
        assert_eq!(queues[1].envelope(&peer, [b"", b"x"], NOW).unwrap().unresolved, Some(gateway));
        pass_reply(&mut queues[1], &mut router);
        assert_eq!(
            (queues[1].resolve(gateway, NOW), queues[1].reply.len()),
            (None, 0),
            "it does not ask twice"
        );
        pass_reply(&mut router, &mut queues[0]);
        assert_eq!(queues[1].envelope(&peer, [b"", b"x"], NOW).unwrap().bytes[..6], router.identity.mac.0);

        // The gateway's address moves to another machine, which says so.
        router.identity.mac = Mac([2, 0, 0, 0, 0, 9]);
        router.announce(gateway.is_ipv6().into());
        pass_reply(&mut router, &mut queues[0]);
        assert_eq!((queues[1].resolve(gateway, NOW), queues[1].reply.len()), (Some(router.identity.mac), 0));
        assert!(queues[1].resolve(gateway, NOW.after_ms(10_000)).is_some() && !queues[1].reply.is_empty());
    }
}

#[test]
fn no_flipped_bit_changes_a_payload() {
    for to in ["10.0.0.2:6364", "[fd00::2]:6363"] {
        let (frame, mut receiver) = (datagram(&mut stack(1), to, b"a packet!"), stack(2));
        assert_eq!(receive(&mut receiver, &frame), Ok(Some(b"a packet!".to_vec())));
        for bit in 0..8 * frame.len() {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let received = receive(&mut receiver, &damaged).ok().flatten();
            assert!(received.is_none_or(|payload| payload == b"a packet!" && bit / 8 < 22), "bit {bit}");
        }
    }
}

#[test]
fn other_vlans_ports_and_unfinished_checksums_are_refused() {
    let tagged = || stacks(1, 1, |identity| identity.vlan = Some(7)).remove(0);
    let frame = datagram(&mut tagged(), "10.0.0.2:6363", b"packet");
    assert_eq!(receive(&mut stack(2), &frame), Err(Counter::ForeignFrame));
    assert!(receive(&mut stacks(2, 1, |identity| identity.vlan = Some(7))[0], &frame).unwrap().is_some());
    assert_eq!(
        receive(&mut stack(2), &datagram(&mut stack(1), "10.0.0.2:6365", b"packet")),
        Err(Counter::ForeignFrame)
    );
    let unfinished = datagram(
        &mut stacks(1, 1, |identity| identity.offloads_checksums = true)[0],
        "10.0.0.2:6363",
        b"packet",
    );
    assert_eq!(receive(&mut stack(2), &unfinished), Err(Counter::BadChecksum));
    assert!(
        receive(&mut stacks(2, 1, |identity| identity.follows_kernel = true)[0], &unfinished)
            .unwrap()
            .is_some()
    );
}

#[test]
fn fragments_join_in_any_order_and_an_overlap_spoils_them() {
    let payload: Vec<u8> = (0..4001).map(|at| (at % 251) as u8).collect();
    let (frame, mut receiver) = (datagram(&mut stack(1), "10.0.0.2:6363", &payload), stack(2));
    let pieces = [0..1480, 1480..2960, 2960..4009].map(|piece| cut(&frame, piece));
    for order in [[0, 1, 2], [2, 0, 1], [1, 2, 0]] {
        let results = order.map(|at| receive(&mut receiver, &pieces[at]));
        assert_eq!(results, [Ok(None), Ok(None), Ok(Some(payload.clone()))]);
    }
    let results = [&pieces[0], &cut(&frame, 1472..2960), &pieces[1], &pieces[2]]
        .map(|piece| receive(&mut receiver, piece));
    assert_eq!(results, [Ok(None), Err(Counter::BadFragment), Ok(None), Ok(None)]);
}

#[test]
fn damaged_frames_of_every_kind_neither_panic_nor_allocate() {
    let (mut sender, mut receiver, mut rng) = (stack(1), stack(2), fastrand::Rng::with_seed(1));
    let mut frames = Vec::new();
    for to in ["10.0.0.2:6363", "[fd00::2]:6363"] {
        frames.push(datagram(&mut sender, to, &[5; 100]));
        sender.ask_for(to.parse::<SocketAddr>().unwrap().ip());
        frames.push(std::mem::take(&mut sender.reply));
    }
    frames.extend([0..48, 48..108].map(|piece| cut(&frames[0], piece)));
    let (capacity, mut answered) = (receiver.reply.capacity(), 0);
    for _ in 0..200_000 {
        let mut frame = frames[rng.usize(..frames.len())].clone();
        for _ in 0..rng.usize(..3) {
            frame[rng.usize(..42)] = [0, 44, 255, rng.u8(..)][rng.usize(..4)];
        }
        frame.truncate(rng.usize(..3 * frame.len()));
        let _ = receive(&mut receiver, &frame);
        answered += usize::from(receiver.reply.drain(..).count() > 0);
    }
    assert!(answered > 10_000 && receiver.reply.capacity() == capacity);
}
