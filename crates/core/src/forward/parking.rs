//! Interests that wait for an SSD read, in order of arrival, so that many cause one read.

use h2c_mem::list::{Linked, Links, List};
use h2c_mem::pool::Buf;
use h2c_mem::slab::Slab;

use super::search::Search;
use super::{Context, Forwarder};
use crate::counters::Counter;
use crate::packet::Request;
use crate::store::TicketId;
use crate::store::job::Job;

const MAX_PARKED: usize = 16384;

/// What an Interest looks for once its read is done.
#[derive(Default)]
pub(super) enum Resume {
    /// Its own name.
    #[default]
    Name,
    Alias(Buf),
    Search(Search),
}

#[derive(Default)]
struct Parked {
    links: Links,
    request: Option<Request>,
    resume: Resume,
}

impl Linked for Parked {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

pub struct Parking {
    parked: Slab<Parked>,
    by_ticket: Box<[List]>,
    /// The reads that [`Forwarder::tick`] has found overdue.
    pub overdue: Vec<TicketId>,
}

impl Parking {
    pub fn new(tickets: usize) -> Self {
        let by_ticket = vec![List::default(); tickets].into();
        Self { parked: Slab::new(MAX_PARKED, false), by_ticket, overdue: Vec::with_capacity(tickets) }
    }
}

impl Forwarder {
    /// False if there is no room, and the Interest must be treated as a miss.
    pub(super) fn park(&mut self, ticket: TicketId, request: &Request, resume: Resume) -> bool {
        // A copy, because a transceiver role's pool has no room for packets that linger.
        let copy = (!self.parking.parked.is_full())
            .then(|| request.packet.copy(|len| self.pit.pool.alloc(len)))
            .flatten();
        let Some(copy) = copy else {
            self.counters.bump(Counter::SsdReadBusy);
            return false;
        };
        let parked = Parked {
            links: Links::default(),
            request: Some(Request { packet: copy.convert(), ..*request }),
            resume,
        };
        let id = self.parking.parked.insert(parked).expect("checked above");
        self.parking.by_ticket[ticket.0 as usize].push_head(self.parking.parked.places_mut(), id);
        true
    }

    /// Takes back a job from the I/O role, and answers the Interests that waited for it.
    pub fn complete(&mut self, job: Box<Job>, cx: &mut Context<'_>) {
        let ticket = self.store.complete(job);
        self.resume(ticket, cx);
    }

    pub(super) fn resume(&mut self, ticket: TicketId, cx: &mut Context<'_>) {
        // Resuming one Interest can reuse the ticket for another read.
        let mut waiting = std::mem::take(&mut self.parking.by_ticket[ticket.0 as usize]);
        while let Some(id) = waiting.pop_tail(self.parking.parked.places_mut()) {
            let parked = self.parking.parked.remove(id);
            let request = parked.request.expect("a listed place is in use");
            match parked.resume {
                Resume::Alias(target) => self.follow_alias(request, target, false, cx),
                Resume::Search(search) => self.search(&request, search, false, cx),
                Resume::Name => {
                    let key = self.key((request.packet.key(), request.packet.chunk()));
                    self.on_interest(&request, key, None, false, cx);
                }
            }
        }
    }
}
