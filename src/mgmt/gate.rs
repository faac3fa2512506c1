//! Decides whether a signed command or announcement is obeyed, and fetches the certificates that this takes.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use h2c_core::faces::FaceId;
use h2c_core::faces::origin::Origin;
use h2c_io::clock::unix_ms;
use h2c_mem::time::Time;
use h2c_wire::data::Data;
use h2c_wire::interest::InterestBuilder;
use h2c_wire::uri::Uri;

use super::Message;
use crate::config::Config;
use crate::config::security::{Module, Trust};
use crate::trust::replay::Replays;
use crate::trust::signed::{Kind, Signed};
use crate::trust::validator::{Chain, Progress, Validator};

/// How many may wait for certificates: from one host or local face, from all remote hosts, and in all.
const MAX_WAITING: (usize, usize, usize) = (32, 224, 256);
const FETCH_MS: u64 = 1000;
const FETCHES: u8 = 3;

/// What a validator is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Guard {
    LocalRib,
    RemoteRib,
    Announcements,
    Module(Module),
}

/// What has no validator is not checked, except that nothing remote is then allowed.
#[derive(Default)]
pub struct Validators(BTreeMap<Guard, Validator>);

impl Validators {
    pub fn load(config: &Config, warnings: &mut Vec<String>) -> Result<Self> {
        let (rib, mut all) = (&config.rib, BTreeMap::new());
        let tables = [
            (Guard::LocalRib, "rib.local", &rib.local),
            (Guard::RemoteRib, "rib.remote", &rib.remote),
            (Guard::Announcements, "rib.announcements", &rib.announcements),
        ];
        let mut load = |setting: &str, trust: Trust| {
            let mut own = Vec::new();
            let validator = Validator::new(trust, unix_ms(), &mut own)
                .map_err(|error| error.context(format!("in {setting}")));
            for warning in own.iter().map(|warning| format!("{setting}: {warning}")) {
                warnings.extend((!warnings.contains(&warning)).then_some(warning));
            }
            validator
        };
        for (guard, setting, trust) in tables {
            if let Some(trust) = trust {
                all.insert(guard, load(setting, trust.clone())?);
            }
        }
        let Some(entries) = &config.authorizations else { return Ok(Self(all)) };
        for module in [Module::Faces, Module::Fib, Module::Cs, Module::StrategyChoice] {
            let allowed = entries.iter().filter(|entry| entry.modules.contains(&module));
            let anchors = allowed.map(|entry| entry.certificate.clone()).collect();
            // The operator has named these very keys, and must not be locked out by a date. NFD does the same.
            let trust = Trust { anchors, accept_expired_anchors: true, ..Trust::default() };
            let mut validator = load("authorize", trust)?;
            validator.fetches = false;
            all.insert(Guard::Module(module), validator);
        }
        Ok(Self(all))
    }
}

/// Who has sent something that must be checked.
#[derive(Clone, Copy)]
pub struct Sender {
    pub face: FaceId,
    /// The default for a local face.
    pub origin: Origin,
}

struct Waiting<T> {
    guard: Guard,
    chain: Chain,
    sender: Sender,
    fetches: u8,
    due: Time,
    subject: T,
}

/// Each subject that it is given comes back once in [`Self::verdicts`], unless it repeats one that is waiting.
pub struct Gate<T> {
    validators: Validators,
    loaded_at: BTreeMap<Guard, Time>,
    replays: Replays,
    /// In order of arrival, which is the order of a key's commands.
    waiting: Vec<Waiting<T>>,
    pub verdicts: Vec<(T, Result<()>)>,
    pub messages: Vec<Message>,
}

impl<T> Default for Gate<T> {
    fn default() -> Self {
        let (validators, loaded_at, replays, waiting, verdicts, messages) = Default::default();
        Self { validators, loaded_at, replays, waiting, verdicts, messages }
    }
}

impl<T> Gate<T> {
    pub fn configure(&mut self, validators: Validators) {
        self.validators = validators;
        self.loaded_at.clear();
        for waiting in std::mem::take(&mut self.waiting) {
            self.verdicts.push((waiting.subject, Err(anyhow!("the rules were reloaded meanwhile"))));
        }
    }

    pub fn is_open_to_neighbours(&self) -> bool {
        self.validators.0.contains_key(&Guard::RemoteRib)
    }

    /// `signed` is called only if there is something to check.
    pub fn submit(
        &mut self,
        guard: Guard,
        signed: impl FnOnce() -> Result<Signed>,
        sender: Sender,
        subject: T,
        now: Time,
    ) {
        if self.validators.0.get(&guard).map_or(guard != Guard::RemoteRib, Validator::accepts_all) {
            return self.verdicts.push((subject, Ok(())));
        }
        let packet = match signed().and_then(|packet| self.check_replay(&packet).map(|()| packet)) {
            Ok(packet) => packet,
            Err(error) => return self.verdicts.push((subject, Err(error))),
        };
        if !self
            .waiting
            .iter()
            .any(|other| other.sender.face == sender.face && other.chain.packet.covered == packet.covered)
        {
            self.advance(
                Waiting { guard, chain: Chain::new(packet), sender, fetches: 0, due: now, subject },
                now,
            );
        }
    }

    /// Data has come for one of management's own Interests.
    pub fn on_data(&mut self, data: &Data<&[u8]>, now: Time) {
        for mut waiting in std::mem::take(&mut self.waiting) {
            if data.name().as_bytes().starts_with(waiting.chain.wanted()) {
                if let Err(error) = waiting.chain.add(data.as_bytes(), unix_ms()) {
                    self.verdicts.push((waiting.subject, Err(error)));
                    continue;
                }
                (waiting.fetches, waiting.due) = (0, now);
            }
            // An earlier one may have proved the certificate that this one waits for.
            self.advance(waiting, now);
        }
    }

    pub fn tick(&mut self, now: Time) {
        if self.waiting.iter().any(|waiting| waiting.due <= now) {
            for waiting in std::mem::take(&mut self.waiting) {
                self.advance(waiting, now);
            }
        }
        for (&guard, validator) in &mut self.validators.0 {
            let loaded_at = self.loaded_at.entry(guard).or_insert(now);
            if validator.settings.refresh.is_some_and(|period| now.ms_since(*loaded_at) >= period.ms()) {
                *loaded_at = now;
                let mut warnings = Vec::new();
                validator.refresh(&mut warnings);
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            }
        }
    }

    fn check_replay(&mut self, packet: &Signed) -> Result<()> {
        if packet.kind == Kind::Interest { self.replays.check(packet, unix_ms()) } else { Ok(()) }
    }

    fn advance(&mut self, mut waiting: Waiting<T>, now: Time) {
        match self.is_accepted(&mut waiting, now) {
            Ok(false) => self.waiting.push(waiting),
            verdict => self.verdicts.push((waiting.subject, verdict.map(drop))),
        }
    }

    fn is_accepted(&mut self, waiting: &mut Waiting<T>, now: Time) -> Result<bool> {
        let validator =
            self.validators.0.get_mut(&waiting.guard).ok_or_else(|| anyhow!("remote registration is off"))?;
        if validator.advance(&mut waiting.chain, unix_ms())? == Progress::Accepted {
            // Its twin may have been accepted while it waited.
            self.check_replay(&waiting.chain.packet)?;
            if waiting.chain.packet.kind == Kind::Interest {
                self.replays.note(&waiting.chain.packet);
            }
            return Ok(true);
        }
        if now >= waiting.due {
            ensure!(
                waiting.fetches < FETCHES,
                "nobody has supplied the certificate {}",
                Uri(waiting.chain.wanted())
            );
            ensure!(self.has_room_for(waiting.sender), "too many commands are waiting for certificates");
            (waiting.fetches, waiting.due) = (waiting.fetches + 1, now.after_ms(FETCH_MS));
            self.fetch(waiting);
        }
        Ok(false)
    }

    fn has_room_for(&self, sender: Sender) -> bool {
        let is_own = |other: &&Waiting<T>| {
            other.sender.face == sender.face || other.sender.origin.is_same_host(sender.origin)
        };
        let most = if sender.origin == Origin::default() { MAX_WAITING.2 } else { MAX_WAITING.1 };
        self.waiting.len() < most && self.waiting.iter().filter(is_own).count() < MAX_WAITING.0
    }

    /// As in NFD, both by the routes and from the sender, who has no route yet.
    fn fetch(&mut self, waiting: &Waiting<T>) {
        for via in [None, Some(waiting.sender.face)] {
            let (name, nonce, lifetime_ms) =
                (waiting.chain.wanted(), Some(fastrand::u32(..)), Some(FETCH_MS));
            let packet =
                InterestBuilder { name, can_be_prefix: true, nonce, lifetime_ms, ..Default::default() }
                    .build();
            self.messages.push(Message::Interest { packet, via });
        }
    }
}
