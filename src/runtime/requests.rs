//! The packets that wait for the control thread: commands, a cluster's probes, and answers to its own Interests.
//!
//! Local faces, listed members and everybody else have a queue each, so nothing from outside displaces a command
//! or makes a member look dead. Within a queue, no host or local face may hold more than it leaves for others.

use std::sync::Arc;

use h2c_core::counters::Counter;
use h2c_core::faces::origin::{Origin, Shares};
use h2c_core::faces::{FaceId, FaceTable, Flags};
use h2c_mem::pool::Buf;
use h2c_wire::lp::LinkFields;

use super::mailbox::{Doorbell, Mailbox};

/// Each queue's length, and how many of it the control thread takes before connections get their turn.
const SIZES: [(usize, usize); 3] = [(32768, 256), (2048, 256), (1024, 64)];

struct Queue {
    waiting: Mailbox<(Buf, LinkFields, Origin)>,
    shares: Shares,
    per_turn: usize,
}

pub struct Requests([Queue; 3]);

impl Requests {
    pub fn new(bell: &Arc<Doorbell>) -> Self {
        Self(SIZES.map(|(len, per_turn)| Queue {
            waiting: Mailbox::new(len, bell),
            shares: Shares::new(1),
            per_turn,
        }))
    }

    /// `fields` name the face that it is from, unless it is the router's own Nack.
    pub fn push(&self, packet: &Buf, fields: &LinkFields, faces: &FaceTable) -> Result<(), Counter> {
        let from = FaceId(fields.incoming_face).max(FaceId::MANAGEMENT);
        let flags = faces.get(from).ok_or(Counter::FaceGone)?.flags;
        let queue =
            &self.0[[Flags::LOCAL, Flags::LISTED].iter().position(|&flag| flags.has(flag)).unwrap_or(2)];
        let origin = faces.origin(from).or_face(from);
        if !queue.shares.allows(origin, queue.waiting.room()) {
            return Err(Counter::ManagementBusy);
        }
        queue.shares.charge(origin, 1);
        queue.waiting.push((packet.clone(), *fields, origin)).map_err(|_| {
            queue.shares.refund(origin, 1);
            Counter::ManagementBusy
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|queue| queue.waiting.is_empty())
    }

    /// One turn's packets.
    pub fn take_turn(&self) -> impl Iterator<Item = (Buf, LinkFields)> {
        self.0.iter().flat_map(|queue| {
            std::iter::from_fn(|| queue.waiting.pop()).take(queue.per_turn).map(|(packet, fields, origin)| {
                queue.shares.refund(origin, 1);
                (packet, fields)
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use h2c_mem::pool::Pool;
    use h2c_mem::region::Commit;

    use super::*;

    #[test]
    fn floods_leave_room_for_every_other_sender_and_commands_go_first() {
        let (requests, faces) = (Requests::new(&Doorbell::new().unwrap()), FaceTable::new(64, 1));
        let interest = Pool::new(1 << 16, Commit::OnUse, false).unwrap().alloc(1).unwrap().freeze();
        let face = |flags, host: u8| faces.open(flags, 0, Origin::of([192, 0, 2, host].into())).unwrap();
        let local = || faces.open(Flags::LOCAL, 0, Origin::default()).unwrap();
        let fields = |from: FaceId| LinkFields { incoming_face: from.0, ..LinkFields::NONE };
        let flood =
            |from| (0..).take_while(|_| requests.push(&interest, &fields(from), &faces).is_ok()).count();
        let (stranger, member, first_local) = (Flags::default(), Flags::LISTED, local());
        let senders =
            [face(stranger, 1), face(stranger, 1), face(stranger, 2), face(member, 1), first_local, local()];
        assert_eq!(senders.map(flood), [512, 0, 256, 1024, 16384, 8192]);
        assert_eq!(requests.take_turn().next().unwrap().1, fields(first_local));
        while requests.take_turn().count() > 0 {}
        assert_eq!(flood(senders[1]), 512);
    }
}
