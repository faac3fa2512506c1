//! Passes routes on: those that neighbours register to NLSR, and a laptop's own to its gateway.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result};
use h2c_core::faces::{FaceId, FaceTable, Flags};
use h2c_core::fib::NextHops;
use h2c_core::rib::Rib;
use h2c_mem::time::Time;
use h2c_tools::traffic::commands::{command_name, digest_interest};
use h2c_wire::data::Data;
use h2c_wire::interest::Interest;
use h2c_wire::mgmt::{COST, ORIGIN, ORIGIN_CLIENT, Parameters, Response};
use h2c_wire::name::{LOCALHOST, REMOTE_MANAGEMENT};
use h2c_wire::uri::Uri;

use super::Message;
use crate::config::Config;
use crate::config::security::Propagate;
use crate::trust::signer::Signer;

const NLSR: &[u8] = b"\x08\x09localhost\x08\x04nlsr";
const NLSR_REFRESH: h2c_io::units::Period = h2c_io::units::Period::seconds(3600);
/// An identity with this last component signs for the name without it.
const NRD: &[u8] = b"\x08\x03nrd";
const MAX_IN_FLIGHT: usize = 16;
/// Withdrawals that are refused or unanswered are tried so often.
const MAX_WITHDRAWALS: u32 = 8;

/// One prefix at the destination.
#[derive(Default)]
struct Entry {
    /// `None` while it is being withdrawn.
    cost: Option<u64>,
    due: Time,
    failures: u32,
}

pub struct Readvertiser {
    /// Absent for NLSR. Each is with the prefix that it may propagate.
    signers: Option<BTreeMap<Vec<u8>, Signer>>,
    settings: Propagate,
    /// Where commands go. When that changes, the destination is told everything again.
    faces: Vec<FaceId>,
    entries: BTreeMap<Vec<u8>, Entry>,
    queue: BTreeSet<(Time, Vec<u8>)>,
    /// By the command's name: its prefix and cost, and when it times out.
    in_flight: HashMap<Vec<u8>, (Vec<u8>, Option<u64>, Time)>,
}

impl Readvertiser {
    pub fn load(config: &Config) -> Result<Vec<Self>> {
        let new = |signers, settings| {
            let (faces, entries, queue, in_flight) = Default::default();
            Self { signers, settings, faces, entries, queue, in_flight }
        };
        let mut all = Vec::new();
        if config.rib.readvertise_nlsr {
            all.push(new(None, Propagate { refresh: NLSR_REFRESH, ..Propagate::default() }));
        }
        if let Some(settings) = &config.rib.propagate {
            let mut signers = BTreeMap::new();
            for identity in &settings.identities {
                let signer = Signer::load(&identity.certificate, identity.key.as_deref())
                    .context("in rib.propagate")?;
                let name = signer.certificate.identity();
                let parent =
                    h2c_wire::Name::from_checked(name).parent().map_or(name, |parent| parent.as_bytes());
                signers.insert(if name[parent.len()..] == *NRD { parent } else { name }.to_vec(), signer);
            }
            all.push(new(Some(signers), settings.clone()));
        }
        Ok(all)
    }

    /// Takes over what its predecessor has told the same destination.
    pub fn succeed(&mut self, earlier: &mut Vec<Self>, now: Time) {
        let Some(at) = earlier.iter().position(|old| old.prefix() == self.prefix()) else { return };
        for (prefix, entry) in earlier.swap_remove(at).entries {
            if self.signers.as_ref().is_none_or(|signers| signers.contains_key(&prefix)) {
                self.schedule(&prefix, Entry { due: now, ..entry });
            }
        }
    }

    pub fn signers(&self) -> impl Iterator<Item = &Signer> {
        self.signers.iter().flat_map(BTreeMap::values)
    }

    fn prefix(&self) -> &'static [u8] {
        if self.signers.is_some() { REMOTE_MANAGEMENT } else { NLSR }
    }

    fn destination(&self) -> &'static str {
        if self.signers.is_some() { "the gateway" } else { "NLSR" }
    }

    pub fn on_changes(&mut self, changed: &BTreeSet<Arc<[u8]>>, rib: &Rib, now: Time) {
        let Some(signers) = &self.signers else {
            for prefix in changed {
                let registered = rib.routes(prefix).iter().filter(|route| route.origin == ORIGIN_CLIENT);
                self.want(prefix, registered.map(|route| route.cost).min(), now);
            }
            return;
        };
        // The shortest identity stands for all that is under it.
        let is_shortest =
            |prefix: &&Vec<u8>| !signers.keys().any(|other| other != *prefix && prefix.starts_with(other));
        for prefix in signers.keys().filter(is_shortest).cloned().collect::<Vec<_>>() {
            let is_used = rib
                .routes_under(&prefix)
                .any(|(name, _)| !name.starts_with(LOCALHOST) && name != REMOTE_MANAGEMENT);
            self.want(&prefix, is_used.then_some(self.settings.cost), now);
        }
    }

    fn want(&mut self, prefix: &[u8], cost: Option<u64>, now: Time) {
        if self.entries.get(prefix).and_then(|entry| entry.cost) == cost {
            return;
        }
        self.remove(prefix);
        if cost.is_some() || !self.faces.is_empty() {
            self.schedule(prefix, Entry { cost, due: now, failures: 0 });
        }
    }

    fn schedule(&mut self, prefix: &[u8], entry: Entry) {
        self.queue.insert((entry.due, prefix.into()));
        self.entries.insert(prefix.into(), entry);
    }

    fn remove(&mut self, prefix: &[u8]) -> Option<Entry> {
        let entry = self.entries.remove(prefix)?;
        self.queue.remove(&(entry.due, prefix.into()));
        Some(entry)
    }

    pub fn tick(&mut self, rib: &Rib, table: &FaceTable, messages: &mut Vec<Message>, now: Time) {
        let mut hops = NextHops::new();
        rib.read(|routes| routes.fib.next_hops(self.prefix(), &mut hops));
        let is_fit =
            |flags: Flags| !flags.has(Flags::DOWN) && flags.has(Flags::LOCAL) == self.signers.is_none();
        let faces: Vec<_> = hops
            .iter()
            .map(|hop| hop.face)
            .filter(|&face| table.get(face).is_some_and(|face| is_fit(face.flags)))
            .collect();
        if faces != self.faces {
            (self.faces, self.queue, self.in_flight) = (faces, BTreeSet::new(), HashMap::new());
            for (prefix, entry) in std::mem::take(&mut self.entries) {
                if entry.cost.is_some() || !self.faces.is_empty() {
                    self.schedule(&prefix, Entry { due: now, failures: 0, ..entry });
                }
            }
        }
        for (_, (prefix, cost, _)) in self.in_flight.extract_if(|_, sent| sent.2 <= now).collect::<Vec<_>>() {
            self.finish(&prefix, cost, Some("there was no answer".into()), now);
        }
        while !self.faces.is_empty()
            && self.in_flight.len() < MAX_IN_FLIGHT
            && self.queue.first().is_some_and(|first| first.0 <= now)
            && let Some((_, prefix)) = self.queue.pop_first()
        {
            let (cost, timeout_ms) = (self.entries[&prefix].cost, self.settings.timeout.ms());
            let packet = self.command(&prefix, cost, timeout_ms);
            if let Ok(interest) = Interest::parse(&packet) {
                self.in_flight
                    .insert(interest.name().as_bytes().into(), (prefix, cost, now.after_ms(timeout_ms)));
                messages.push(Message::Interest { packet, via: None });
            }
        }
    }

    fn command(&self, prefix: &[u8], cost: Option<u64>, timeout_ms: u64) -> Vec<u8> {
        let signer = self.signers.as_ref().map(|signers| &signers[prefix]);
        let parameters =
            Parameters::named(prefix).with(ORIGIN, signer.map(|_| ORIGIN_CLIENT)).with(COST, cost);
        let name = command_name(
            self.prefix(),
            if cost.is_some() { "rib/register" } else { "rib/unregister" },
            &parameters,
        );
        signer.map_or_else(|| digest_interest(&name, timeout_ms), |signer| signer.command(&name, timeout_ms))
    }

    /// True if it says that one of our commands was obeyed.
    pub fn on_data(&mut self, data: &Data<&[u8]>, now: Time) -> bool {
        let Some((prefix, cost, _)) = self.in_flight.remove(data.name().as_bytes()) else { return false };
        let failure = match Response::decode(data.content()) {
            // NLSR answers 204 if it had nothing to change, and 205 if it could not save the change.
            Some(response) if (200..300).contains(&response.code) => None,
            Some(response) => Some(format!("{:?} ({})", response.text, response.code)),
            None => Some("the answer is malformed".into()),
        };
        let is_obeyed = failure.is_none();
        self.finish(&prefix, cost, failure, now);
        is_obeyed
    }

    pub fn on_nack(&mut self, name: &[u8], now: Time) {
        if let Some((prefix, cost, _)) = self.in_flight.remove(name) {
            self.finish(&prefix, cost, Some("the command was returned with a Nack".into()), now);
        }
    }

    fn finish(&mut self, prefix: &[u8], cost: Option<u64>, failure: Option<String>, now: Time) {
        // Otherwise a later command is on its way.
        if self.entries.get(prefix).is_none_or(|entry| entry.cost != cost) {
            return;
        }
        let Some(Entry { failures, .. }) = self.remove(prefix) else { return };
        let Propagate { refresh, retry, max_retry, .. } = self.settings;
        let Some(why) = failure else {
            if cost.is_some() {
                self.schedule(prefix, Entry { cost, due: now.after_ms(refresh.ms()), failures: 0 });
            }
            return;
        };
        let verb = if cost.is_some() { "register" } else { "withdraw" };
        tracing::warn!("cannot {verb} {} at {}: {why}", Uri(prefix), self.destination());
        if cost.is_some() || failures < MAX_WITHDRAWALS {
            let wait_ms = (retry.ms() << failures.min(20)).min(max_retry.ms());
            self.schedule(prefix, Entry { cost, due: now.after_ms(wait_ms), failures: failures + 1 });
        }
    }
}
