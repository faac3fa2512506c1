//! What a strategy sees of one PIT entry, and what it can do with it.

use std::ops::Deref;
use std::time::Duration;

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::Name;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, NackReason, Tag, Token};
use h2c_wire::name::{LOCALHOP, LOCALHOST};

use super::choice::Choice;
use super::environment::Environment;
use super::measurements::Measurement;
use super::suppression::Suppression;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::fib::{self, Hop, NextHops};
use crate::links::{Departure, Links};
use crate::packet::Kind;
use crate::pit::{Claim, EntryId, Pit, Upstream};
use crate::protocol;
use crate::protocol::Unroutable;
use crate::routes::Routes;

/// An Interest that is waiting for Data. Several faces may be waiting with the same one; the *sender* is the face
/// whose Interest has just arrived, or in other hooks the latest.
pub struct Pending<'a> {
    pub(crate) id: EntryId,
    pub(crate) interest: &'a Interest<Buf>,
    pub(crate) sender: FaceId,
    pub(crate) fields: &'a LinkFields,
    /// The strategy judged it [`super::Verdict::Returned`].
    pub(crate) has_returned: bool,
    pub(crate) choice: &'a Choice,
    pub(crate) pit: &'a mut Pit,
    pub(crate) rng: &'a mut fastrand::Rng,
    pub(crate) env: &'a Environment,
    pub(crate) routes: &'a Routes,
    pub(crate) links: &'a mut dyn Links,
    pub(crate) now: Time,
    pub(crate) now_us: u64,
}

/// The last time that an Interest was sent to one next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sent {
    /// The next hop.
    pub face: FaceId,
    /// How long ago that was.
    pub age: Duration,
    /// Why it refused, if it has.
    pub nack: Option<NackReason>,
    /// False once it has refused, its face is down, or the Interest that it got has expired.
    pub may_answer: bool,
}

/// How a strategy's Interest differs from the usual one.
#[derive(Clone, Copy, Default)]
pub(super) struct Options {
    pub suppression_ms: u16,
    pub token: Token,
    pub tag: Tag,
    /// A Nack counts even if it is for an earlier nonce.
    pub takes_any_nack: bool,
}

impl<'a> Pending<'a> {
    /// The sender's Interest, as it would go upstream. A CCNx Interest is shown with the same accessors.
    pub fn interest(&self) -> Interest<&'a [u8]> {
        self.interest.borrowed()
    }

    /// The Interest's name.
    #[inline]
    pub fn name(&self) -> Name<'a> {
        self.interest.name()
    }

    /// The face that it came from.
    pub fn sender(&self) -> FaceId {
        self.sender
    }

    /// The router's clock, which starts at an arbitrary time and never steps.
    pub fn now(&self) -> Duration {
        Duration::from_micros(self.now_us)
    }

    /// Whether a face leads to an application on this machine.
    #[inline]
    pub fn is_local(&self, face: FaceId) -> bool {
        self.env.faces.has(face, Flags::LOCAL)
    }

    /// A random number below `limit`, or zero if that is zero.
    pub fn random_below(&mut self, limit: usize) -> usize {
        self.rng.usize(..limit.max(1))
    }

    /// Where its routes lead, cheapest first, without the sender, faces that are down and faces out of its scope.
    pub fn next_hops(&self) -> impl Deref<Target = [Hop]> + use<> {
        let mut hops = NextHops::new();
        self.find_hops(self.sender, &mut hops);
        hops
    }

    /// The longest prefix with a route that matches the Interest's name, or the first of its hints that has one.
    pub fn route_prefix(&self) -> Option<Name<'a>> {
        let mut names = self.interest.hints().chain((!self.interest.has_hint()).then(|| self.name()));
        names.find_map(|name| self.routes.fib.longest_prefix(name.as_bytes())).map(Name::from_checked)
    }

    /// Every next hop that it has been sent to.
    pub fn sent(&self) -> impl Iterator<Item = Sent> {
        self.pit.upstreams(self.id).map(|upstream| Sent {
            face: upstream.face,
            age: Duration::from_micros(self.now_us.saturating_sub(upstream.sent_at_us)),
            nack: upstream.nack,
            may_answer: upstream.may_answer(&self.env.faces, self.now),
        })
    }

    /// What has become of it at `face`, if it was sent there.
    pub fn sent_to(&self, face: FaceId) -> Option<Sent> {
        self.sent().find(|sent| sent.face == face)
    }

    /// Whether it has been sent to a next hop that may still answer.
    #[inline(always)]
    pub fn is_forwarded(&self) -> bool {
        self.pit.upstreams(self.id).any(|upstream| upstream.may_answer(&self.env.faces, self.now))
    }

    /// For an Interest that [is forwarded](Self::is_forwarded) already: false if it was sent too recently to be sent
    /// again. As in NFD, that is within 10 ms, a time that doubles with each true answer up to 250 ms.
    pub fn may_retransmit(&mut self) -> bool {
        Suppression::DEFAULT.may_retransmit(self)
    }

    /// Sends it to a face, which need not be a next hop. A name that must stay on this machine is not sent to a remote one.
    pub fn forward(&mut self, face: FaceId) {
        if self.stays_local(self.sender) && !self.is_local(face) {
            return self.count(Counter::Scope);
        }
        self.send(face, Options::default());
    }

    /// For an Interest with no next hop. Its sender gets a Nack, unless an answer is on its way anyway.
    #[cold]
    pub fn no_route(&mut self) {
        if protocol::is_subscription(self.interest) {
            return;
        }
        if protocol::must_be_acted_on(self.interest) {
            let why = self.find_hops(self.sender, &mut NextHops::new());
            self.reject_as(why);
        } else if !self.choice.sends_nacks() {
            self.count(Counter::NoRoute);
        } else if self.is_forwarded() {
            self.count(Counter::Aggregated);
        } else {
            self.reject_as(protocol::NO_ROUTE);
        }
    }

    /// Sends the sender a Nack, and stops waiting on its behalf. If no other face waits, the Interest is forgotten once
    /// this hook returns, and no other hook is called for it.
    pub fn reject(&mut self, reason: NackReason) {
        self.reject_as((counter_of(reason), reason));
    }

    /// [Rejects](Self::reject) it for every face that waits.
    pub fn reject_all(&mut self, reason: NackReason) {
        self.env.counters.add(counter_of(reason), self.pit.downstreams(self.id).count());
        self.nack_all(reason, None);
    }

    /// Has [`Strategy::on_timer`](super::Strategy::on_timer) called once after `delay`, rounded up to a millisecond,
    /// if the Interest is still waiting then. It replaces any earlier timer, and `None` cancels it.
    pub fn set_timer(&mut self, delay: Option<Duration>) {
        let due_us =
            |delay: Duration| self.now_us.saturating_add(delay.as_micros().try_into().unwrap_or(u64::MAX));
        self.pit.set_timer(
            self.id,
            delay.map(|delay| Time(due_us(delay).div_ceil(1000)).max(self.now.after_ms(1))),
        );
    }

    /// A number that the strategy keeps with the Interest. It starts as zero.
    #[inline]
    pub fn note(&self) -> u64 {
        self.pit.entry(self.id).note
    }

    /// Changes [`Self::note`].
    #[inline]
    pub fn set_note(&mut self, note: u64) {
        self.pit.entry_mut(self.id).note = note;
    }

    /// Decides whether this router caches the Data that answers. It does unless told otherwise.
    pub fn set_caching(&mut self, is_cached: bool) {
        self.pit.entry_mut(self.id).is_cached = is_cached;
    }

    /// What this strategy has learnt about a prefix on a face, or with `None` about the prefix as a whole.
    pub fn measurement(&self, prefix: Name<'_>, face: Option<FaceId>) -> Measurement {
        self.env.measurement(self.choice, prefix, face, self.now)
    }

    /// Changes a [measurement](Self::measurement), for all workers.
    pub fn measure(&self, prefix: Name<'_>, face: Option<FaceId>, change: impl FnOnce(&mut Measurement)) {
        self.env.measure(self.choice, prefix, face, self.now, change);
    }
}

fn counter_of(refusal: NackReason) -> Counter {
    if refusal == NackReason::NoRoute { Counter::NoRoute } else { Counter::StrategyRefused }
}

impl Pending<'_> {
    pub(super) fn is_sender_waiting(&self) -> bool {
        self.pit.downstream(self.id, self.sender).is_some()
    }

    #[inline(always)]
    pub(super) fn count(&self, counter: Counter) {
        self.env.counters.bump(counter);
    }

    #[inline(always)]
    pub(super) fn stays_local(&self, sender: FaceId) -> bool {
        let name = self.name().as_bytes();
        name.starts_with(LOCALHOST) || (name.starts_with(LOCALHOP) && !self.is_local(sender))
    }

    /// Fills the empty `hops` as for an Interest from `sender`, and says why there may be none.
    #[inline(always)]
    pub(super) fn find_hops(&self, sender: FaceId, hops: &mut NextHops) -> Unroutable {
        if !self.interest.has_hint() || !self.find_hinted_hops(sender, hops) {
            self.routes.fib.next_hops(self.name().as_bytes(), hops);
        }
        let (stays_local, faces) = (self.stays_local(sender), &*self.env.faces);
        let is_usable = |flags: Flags| !flags.has(Flags::DOWN) && (!stays_local || flags.has(Flags::LOCAL));
        fib::keep(hops, |hop| {
            (hop.face != sender || faces.has(sender, Flags::AD_HOC))
                && faces.get(hop.face).is_some_and(|face| is_usable(face.flags))
        });
        protocol::keep_reachable(self.interest, hops, faces)
    }

    /// False if it has no hint that counts. One must not lead a remote peer to what it could not ask for by name.
    #[cold]
    fn find_hinted_hops(&self, sender: FaceId, hops: &mut NextHops) -> bool {
        let mut has_hint = false;
        for hint in self.interest.hints().map(Name::as_bytes) {
            if hops.is_empty() && (!hint.starts_with(LOCALHOST) || self.is_local(sender)) {
                self.routes.fib.next_hops(hint, hops);
                has_hint = true;
            }
        }
        has_hint
    }

    /// Sends it where its sender chose by NextHopFaceId.
    #[cold]
    pub(crate) fn steer(&mut self, face: FaceId) {
        if self.interest.key().starts_with(LOCALHOST) && !self.is_local(face) {
            return self.count(Counter::Scope);
        }
        // Management asks whoever it is checking, who must not choose what the cache holds.
        if self.sender == FaceId::MANAGEMENT {
            self.set_caching(false);
        }
        self.send(face, Options::default());
    }

    /// No route or strategy can divert these. Each face gets a reply of its own, so none waits for another's.
    #[cold]
    pub(crate) fn ask_management(&mut self) {
        let is_repeat = self.pit.downstreams(self.id).nth(1).is_none() && self.is_forwarded();
        if !is_repeat || self.may_retransmit() {
            self.send(FaceId::MANAGEMENT, Options::default());
        }
    }

    /// The caller has checked the scope.
    #[inline(always)]
    pub(super) fn send(
        &mut self,
        face: FaceId,
        Options { suppression_ms, token, tag, takes_any_nack }: Options,
    ) {
        let (interest, sender, env) = (self.interest, self.sender, self.env);
        let hop_limit = interest.hop_limit();
        if hop_limit == Some(0) && !self.is_local(face) {
            return self.count(Counter::HopLimit);
        }
        let upstream = Upstream {
            face,
            nonce: interest.nonce().unwrap_or_default(),
            sent_at_us: self.now_us,
            expiry: env.expiry_of(interest, self.now),
            nack: None,
            suppression_ms,
            hop_limit: hop_limit.unwrap_or(0),
            takes_any_nack: takes_any_nack || !protocol::has_nonces(interest),
            is_for_copy: tag == Tag::Missed,
        };
        if let Err(reason) =
            self.pit.set_upstream(self.id, upstream, || Claim::of(sender, interest.key(), &env.faces))
        {
            return self.count(reason);
        }
        let fields =
            &LinkFields { token, tag, congestion_mark: self.fields.congestion_mark, ..LinkFields::NONE };
        let departure =
            Departure { to: face, from: sender, kind: Kind::Interest, fields, packet: interest.buffer() };
        departure.send(&env.faces, &env.counters, self.links, self.now);
    }

    /// Sends a copy with a nonce of its own, so that it is not taken for a loop where it meets the original.
    pub(super) fn send_copy(&mut self, face: FaceId) {
        let Some(mut copy) = self.interest.copy(|len| self.pit.pool.alloc(len)) else {
            return self.count(Counter::NoBuffer);
        };
        copy.replace_nonce(self.rng.u32(..));
        self.as_sent_by(self.sender, &copy.convert()).send(face, Options::default());
    }

    /// Shows the control thread a packet that concerns `face`.
    pub(super) fn notify(&mut self, face: FaceId, fields: &LinkFields, packet: &Buf) {
        let departure =
            Departure { to: FaceId::MANAGEMENT, from: face, kind: Kind::of(packet, fields), fields, packet };
        departure.notify(&self.env.faces, self.links, self.now);
    }

    #[cold]
    pub(super) fn reject_as(&mut self, (counter, reason): Unroutable) {
        self.count(counter);
        self.nack_one(self.sender, reason, None);
    }

    /// The same entry, as `sender` sees it.
    pub(super) fn as_sent_by<'b>(&'b mut self, sender: FaceId, interest: &'b Interest<Buf>) -> Pending<'b> {
        let Self { id, choice, env, routes, now, now_us, .. } = *self;
        let (pit, rng, links) = (&mut *self.pit, &mut *self.rng, &mut *self.links);
        let fields = &LinkFields::NONE;
        Pending {
            id,
            interest,
            sender,
            fields,
            has_returned: false,
            choice,
            pit,
            rng,
            env,
            routes,
            links,
            now,
            now_us,
        }
    }

    /// For each face that is still waiting, the latest first.
    pub(super) fn for_each_sender(&mut self, mut each: impl FnMut(&mut Pending<'_>)) {
        let mut cursor = self.pit.cursor(self.id);
        while let Some(waiting) = self.pit.next_downstream(&mut cursor) {
            if waiting.expiry >= self.now && self.env.faces.get(waiting.face).is_some() {
                let (sender, interest) = (waiting.face, waiting.interest.clone());
                each(&mut self.as_sent_by(sender, &interest));
            }
        }
    }
}
