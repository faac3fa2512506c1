//! A CanBePrefix Interest on its way through the prefix index. It goes to the worker of each hint in turn, until one
//! holds Data that answers it.

use std::ops::ControlFlow::{Break, Continue};

use super::hit::Answer;
use super::parking::Resume;
use super::{Context, Forwarder, Relay};
use crate::counters::Counter;
use crate::packet::Request;
use crate::store::Hinted;
use crate::store::prefix_index::{Medium, Place};

/// The most records that a worker passes at one visit. Those that are useless are passed only once.
const MAX_STEPS: usize = 1 << 16;
/// How far past another worker's hint a worker looks for dead ones of its own, to save the Interest coming back for each.
const MAX_STEPS_AHEAD: usize = 8192;
/// An Interest may move or wait for SSD so many times, and as often again for every four workers.
const MAX_MOVES: u32 = 64;

/// How far an Interest has come.
#[derive(Clone, Copy, Debug)]
pub struct Search {
    tier: Medium,
    /// The next hint to try, if not the tier's first.
    place: Option<Place>,
    moves: u32,
}

impl Search {
    pub(super) const START: Self = Self { tier: Medium::Dram, place: None, moves: 0 };
}

enum Step {
    Here(Hinted, Place),
    Elsewhere(usize, Place),
    /// The tier has no more hints.
    End,
    TooLong,
}

impl Forwarder {
    /// `may_wait` is false if the Interest has already waited for its next hint's segment.
    pub(super) fn search(&mut self, request: &Request, search: Search, may_wait: bool, cx: &mut Context<'_>) {
        let onward = |place| Search { place: Some(place), moves: search.moves + 1, ..search };
        let may_move = search.moves < MAX_MOVES + MAX_MOVES * self.sharding.workers / 4;
        match self.next_step(request, search, may_wait, cx) {
            Step::Here(Hinted::Chunk(data), _) => {
                let key = self.store.key_of(data.name());
                if let Answer::Sent = self.answer_from_store(request, data.name(), key, None, false, cx) {
                    return self.counters.bump(Counter::PrefixHits);
                }
            }
            Step::Here(Hinted::Reading(ticket), place) if may_move => {
                if self.park(ticket, request, Resume::Search(onward(place))) {
                    return;
                }
            }
            Step::Elsewhere(worker, place) if may_move => {
                self.relay(worker, Relay::Search { request: request.clone(), search: onward(place) }, cx);
                return;
            }
            Step::End if search.tier == Medium::Dram => {
                return self.search(request, Search { tier: Medium::Ssd, place: None, ..search }, true, cx);
            }
            Step::End => {}
            _ => self.counters.bump(Counter::PrefixSearchLimit),
        }
        self.return_as_miss(request, cx);
    }

    fn next_step(&mut self, request: &Request, search: Search, mut may_wait: bool, cx: &Context<'_>) -> Step {
        let (prefix, fresh_at) = (request.packet.key(), request.packet.must_be_fresh().then_some(cx.now));
        let Some(index) = self.prefix_index.as_ref().filter(|_| self.serves) else { return Step::End };
        let table = index.table(search.tier);
        let Some(from) = search.place.or_else(|| table.first(prefix)) else { return Step::End };
        let (mut steps, mut has_failed) = (MAX_STEPS, false);
        let step = table.walk(from, fresh_at, &mut steps, |place, hint| {
            let worker = self.sharding.worker_of_hash(hint.public_hash);
            if worker != self.worker {
                return Break(Step::Elsewhere(worker, place));
            }
            match self.store.follow_hint(&hint, prefix, fresh_at, std::mem::replace(&mut may_wait, true)) {
                Hinted::Nothing => has_failed = true,
                found => return Break(Step::Here(found, place)),
            }
            Continue(())
        });
        if has_failed && let Some(Step::Elsewhere(_, place)) = step {
            table.walk(place, fresh_at, &mut { MAX_STEPS_AHEAD }, |_, hint| {
                let is_ours = self.sharding.worker_of_hash(hint.public_hash) == self.worker;
                if is_ours && !self.store.forget_if_gone(&hint) { Break(()) } else { Continue(()) }
            });
        }
        step.unwrap_or(if steps == 0 { Step::TooLong } else { Step::End })
    }

    /// Takes an Interest that no cache can answer back to the worker of its PIT entry.
    pub(super) fn return_as_miss(&mut self, request: &Request, cx: &mut Context<'_>) {
        self.relay(self.worker_of(request.packet.key()), Relay::Missed(request.clone()), cx);
    }
}
