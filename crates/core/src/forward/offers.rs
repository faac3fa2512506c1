//! Data on its way through the workers that may hold an Interest for it by another name: a prefix, or its hash.

use h2c_mem::pool::Buf;
use h2c_wire::name;

use super::data::{Arrival, Served};
use super::{Context, Forwarder, Relay, name_hash};
use crate::protocol;
use crate::protocol::{HASH_KEY_BYTES, OtherNames};
use crate::strategy::Keep;

/// The most prefixes of one name to hash, which bounds the work that a name of thousands of components can cause.
const MAX_PREFIX_PROBES: usize = 128;

/// The name by which Data is being offered. Prefixes go shortest first.
#[derive(Clone, Copy, Debug)]
enum Offered {
    Prefix { len: u16 },
    Hash([u8; HASH_KEY_BYTES]),
}

#[derive(Debug)]
pub struct Offer {
    data: Buf,
    arrival: Arrival,
    served: Served,
    offered: Offered,
    /// It has answered an Interest already, so its own worker has cached it.
    is_admitted: bool,
}

impl Offer {
    pub(super) fn new(data: Buf, arrival: Arrival, served: Served, is_admitted: bool) -> Self {
        Self { data, arrival, served, offered: Offered::Prefix { len: 0 }, is_admitted }
    }
}

impl Offered {
    fn name<'a>(&'a self, data: &'a Buf) -> &'a [u8] {
        match self {
            Self::Prefix { len } => &data.name()[..usize::from(*len)],
            Self::Hash(key) => key,
        }
    }
}

impl Forwarder {
    /// Passes it to the worker of its next name that may be pending.
    pub(super) fn pass_offer(&mut self, offer: Offer, cx: &mut Context<'_>) {
        match self.next_name(&offer.data, offer.offered) {
            Some(offered) => {
                let worker = self.worker_of(offered.name(&offer.data));
                self.relay(worker, Relay::Offer(Offer { offered, ..offer }), cx);
            }
            None if !offer.is_admitted => self.on_unsolicited(&offer.data, offer.arrival, cx),
            None => {}
        }
    }

    fn next_name(&self, data: &Buf, last: Offered) -> Option<Offered> {
        let (name, filter) = (data.name(), &self.pending_prefixes);
        let may_be_pending = |name: &[u8]| filter.may_have(name_hash(self.store.key_of(name)));
        match (protocol::other_names(data), last) {
            (_, Offered::Hash(_)) => None,
            (OtherNames::StreamAndHash, Offered::Prefix { len }) => {
                let stream = protocol::stream_of(name)
                    .filter(|stream| len == 0 && filter.may_have_length(stream.len()));
                if let Some(stream) = stream.filter(|stream| may_be_pending(stream)) {
                    return Some(Offered::Prefix { len: stream.len() as u16 });
                }
                let key = filter.may_have_length(HASH_KEY_BYTES).then(|| protocol::hash_key(data));
                key.filter(|key| key != name && may_be_pending(key)).map(Offered::Hash)
            }
            (OtherNames::Prefixes, Offered::Prefix { len: last }) => {
                let lens =
                    name::prefix_lens(name).filter(|&len| len < name.len() && filter.may_have_length(len));
                let len = lens
                    .take(MAX_PREFIX_PROBES)
                    .find(|&len| len > last.into() && may_be_pending(&name[..len]))?;
                Some(Offered::Prefix { len: len as u16 })
            }
        }
    }

    /// In a cluster, a stream passes members that do not own its chunks.
    fn keep_of_stream(&self, arrival: Arrival) -> Keep {
        if arrival.marks.no_cache || self.env.owners.is_in_use() { Keep::No } else { Keep::Yes }
    }

    pub(super) fn on_offer(&mut self, mut offer: Offer, cx: &mut Context<'_>) {
        let (data, arrival) = (&offer.data, offer.arrival);
        let name = offer.offered.name(data);
        let hash = name_hash(self.store.key_of(name));
        while let Some(id) = self.find_answered(hash, name, data, arrival, !offer.is_admitted) {
            let is_stream =
                matches!(offer.offered, Offered::Prefix { .. }) && !protocol::answers_prefixes(name);
            let keep = if is_stream {
                self.keep_of_stream(arrival)
            } else {
                self.report_data(id, data, arrival, cx)
            };
            // The cache hears first, so that it is ready when the consumer asks again.
            if !std::mem::replace(&mut offer.is_admitted, true)
                && !self.env.may_hold_newer(data, arrival.marks)
            {
                let admit = Relay::Admit { data: data.clone(), keep, marks: arrival.marks };
                if !self.relay(self.worker_of(data.name()), admit, cx) {
                    // Delivering it now would leave any older Data of its name in the cache.
                    return self.give_up_if_unwanted(id, cx.now);
                }
            }
            if is_stream {
                // The entry stays for the chunks that follow.
                self.deliver(id, data, arrival, keep, &mut offer.served, cx);
                break;
            }
            if self.admits && keep != Keep::No && matches!(offer.offered, Offered::Prefix { .. }) {
                self.aliases.insert(hash, data.name());
            }
            self.satisfy(id, data, arrival, keep, &mut offer.served, cx);
        }
        self.pass_offer(offer, cx);
    }
}
