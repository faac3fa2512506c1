//! The faces, routes and strategies that come from the settings, and changing them all at once or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, anyhow};
use h2c_core::faces::{FaceId, FaceTable, Flags};
use h2c_core::rib::{Rib, Route};
use h2c_core::strategy::Choice;
use h2c_io::clock;
use h2c_io::face::address::Remote;
use h2c_io::face::card::device_name;
use h2c_io::face::lookup::{Repeated, Threads};
use h2c_io::units::BitRate;
use h2c_wire::ccnx::key;
use h2c_wire::mgmt::{ORIGIN_STATIC, ROUTE_CHILD_INHERIT, Response};

use super::faces::Faces;
use crate::config::{Config, Via};
use crate::mgmt::face_info::Persistency;
use crate::mgmt::stock_strategy;

/// The first and the longest pause between two lookups of a name that does not resolve.
const LOOKUP_PAUSE: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(5));

/// The faces and routes whose next hop has no address yet. Dropping it ends the lookups.
struct Waiting {
    config: Config,
    answers: Vec<(String, Repeated<Option<Remote>>)>,
}

fn keep_looking_up(hop: &str) -> Repeated<Option<Remote>> {
    static THREADS: Threads = Threads::named("h2c-lookup");
    let hop = hop.to_owned();
    Repeated::start(&THREADS, LOOKUP_PAUSE, move || Remote::resolve(&hop).ok())
}

#[derive(Default)]
pub struct Configured {
    /// The address of each next hop, by how it was written.
    addresses: BTreeMap<String, Remote>,
    waiting: Option<Waiting>,
    faces: BTreeMap<FaceId, LinkSettings>,
    /// Those of them that management had made before the settings named them, and so stay.
    borrowed_faces: BTreeSet<FaceId>,
    /// Without any that management had made.
    routes: BTreeSet<(Vec<u8>, FaceId)>,
    strategies: BTreeSet<Vec<u8>>,
}

/// What a `[[face]]` sets.
#[derive(Clone, Copy, Default, PartialEq)]
struct LinkSettings {
    mtu: Option<u64>,
    /// In bytes a second.
    rate: Option<u64>,
    is_reliable: Option<bool>,
}

impl LinkSettings {
    /// What neither these nor the `earlier` ones set stays as management has left it.
    fn apply(self, earlier: Self, face: FaceId, table: &FaceTable) {
        let present_mtu = table.details(face).mtu.get();
        table.set_limits(face, self.mtu.or(earlier.mtu.is_none().then_some(present_mtu)), self.rate);
        if self.is_reliable.or(earlier.is_reliable).is_some() {
            table.set_flag(face, Flags::RELIABLE, self.is_reliable == Some(true));
        }
    }
}

/// How to take one step back.
enum Undo {
    Open(FaceId),
    Route(Vec<u8>, FaceId, Option<Route>),
    Strategy(Vec<u8>, Option<Choice>),
}

fn refused(setting: String) -> impl FnOnce(Response) -> anyhow::Error {
    move |response| anyhow!("{setting}: {}", response.text)
}

impl Configured {
    /// Everything new is added before anything old is removed, and the workers see none of it until the RIB is
    /// published. What was made by management stays.
    pub fn change_to(
        &mut self,
        config: &Config,
        faces: &mut Faces,
        rib: &mut Rib,
        table: &FaceTable,
    ) -> Result<()> {
        let mut steps = Vec::new();
        let mut answers = Vec::new();
        let config = &config.with_current_interfaces();
        // The index of an interface that has gone leads nowhere, so it is not worth keeping.
        self.addresses.retain(|_, remote| remote.zone().is_none());
        for (hop, why) in config.unresolved_hops() {
            if let Some(remote) = self.addresses.get(hop) {
                tracing::warn!("the next hop {hop} stays at {remote}: {why}");
            } else {
                tracing::warn!("the next hop {hop} has no address yet, and will be looked up again: {why}");
                answers.push((hop.to_owned(), keep_looking_up(hop)));
            }
        }
        let mut new = self.add(config, faces, rib, &mut steps).inspect_err(|_| undo(steps, faces, rib))?;
        new.waiting = (!answers.is_empty()).then(|| Waiting { config: config.clone(), answers });
        let old = std::mem::replace(self, new);
        old.routes
            .difference(&self.routes)
            .for_each(|(prefix, face)| rib.unregister(prefix, *face, ORIGIN_STATIC));
        old.strategies
            .difference(&self.strategies)
            .for_each(|prefix| restore_strategy(rib, prefix, stock_strategy(prefix)));
        for (face, earlier) in old.faces {
            if !self.faces.contains_key(&face) && !rib.uses(face) && !old.borrowed_faces.contains(&face) {
                faces.destroy(face);
            } else if table.get(face).is_some() {
                self.faces.get(&face).copied().unwrap_or_default().apply(earlier, face, table);
            }
        }
        self.apply_to_faces(faces, table);
        Ok(())
    }

    fn apply_to_faces(&self, faces: &mut Faces, table: &FaceTable) {
        for (&face, settings) in &self.faces {
            faces.set_persistency(face, Persistency::Permanent);
            if *settings != LinkSettings::default() {
                settings.apply(LinkSettings::default(), face, table);
            }
        }
    }

    /// Adds the faces and routes of next hops whose names have come to resolve. Never waits.
    pub fn tick(&mut self, faces: &mut Faces, rib: &mut Rib, table: &FaceTable) {
        let Some(Waiting { config, mut answers }) = self.waiting.take() else { return };
        answers.retain_mut(|(hop, answer)| {
            let Some(Some(remote)) = answer.poll() else { return true };
            // Only its own, so that what the operator has changed since the last reload stays.
            let mut own = config.clone();
            own.faces.retain(|face| face.remote.0.text == *hop);
            own.routes.retain(|route| route.via.0.text == *hop);
            own.strategies.clear();
            own.cluster.members.clear();
            self.addresses.insert(hop.clone(), remote);
            let mut steps = Vec::new();
            match self.add(&own, faces, rib, &mut steps) {
                Ok(new) => {
                    tracing::info!("the next hop {hop} is at {remote}");
                    new.apply_to_faces(faces, table);
                    for (face, settings) in new.faces {
                        let known = self.faces.entry(face).or_default();
                        if settings != LinkSettings::default() {
                            *known = settings;
                        }
                    }
                    self.borrowed_faces.extend(new.borrowed_faces);
                    self.routes.extend(new.routes);
                    false
                }
                Err(error) => {
                    undo(steps, faces, rib);
                    self.addresses.remove(hop);
                    tracing::warn!("the next hop {hop} cannot be used yet: {error:#}");
                    true
                }
            }
        });
        self.waiting = (!answers.is_empty()).then_some(Waiting { config, answers });
    }

    /// A name that has stopped resolving keeps the address that it had.
    fn address_of(&self, via: &Via) -> Option<Remote> {
        via.remote.as_ref().ok().or(self.addresses.get(&via.text)).copied()
    }

    fn add(&self, config: &Config, faces: &mut Faces, rib: &mut Rib, steps: &mut Vec<Undo>) -> Result<Self> {
        // So that a face whose interface has just come back is found at its new address.
        faces.follow_interfaces();
        let addresses = config.next_hops().filter_map(|via| Some((via.text.clone(), self.address_of(via)?)));
        let mut new = Self { addresses: addresses.collect(), ..Self::default() };
        let mut face_to = |remote: Remote, port: &Option<String>, steps: &mut Vec<Undo>| {
            let local = port.as_ref().map(|port| format!("dev://{}", device_name(port)));
            faces.find(remote, local.as_deref()).map_or_else(
                || {
                    faces
                        .open_outgoing(remote, local.as_deref(), Persistency::Permanent, clock::now())
                        .inspect(|&face| steps.push(Undo::Open(face)))
                },
                Ok,
            )
        };
        let mut reliable = Vec::new();
        for face in &config.faces {
            let Some(remote) = self.address_of(&face.remote.0) else { continue };
            let id = face_to(remote, &face.port, steps).map_err(refused(format!("the face to {remote}")))?;
            let rate = face.rate.map(BitRate::bytes_per_second);
            new.faces.insert(id, LinkSettings { mtu: face.mtu, rate, is_reliable: face.reliability });
            reliable.extend((face.reliability == Some(true)).then_some((id, remote)));
        }
        for route in &config.routes {
            let Some(remote) = self.address_of(&route.via.0) else { continue };
            let (prefix, setting) =
                (&route.prefix.0.0, || refused(format!("the route (--route) via {remote}")));
            let face = face_to(remote, &route.port, steps).map_err(|response| setting()(response))?;
            let (earlier, key) = (rib.route(prefix, face, ORIGIN_STATIC), (prefix.clone(), face));
            steps.push(Undo::Route(prefix.clone(), face, earlier));
            let route = Route {
                face,
                origin: ORIGIN_STATIC,
                cost: route.cost,
                flags: ROUTE_CHILD_INHERIT,
                expiry: None,
            };
            rib.register(prefix, route).map_err(|response| setting()(response))?;
            new.faces.entry(face).or_default();
            if earlier.is_none() || self.routes.contains(&key) {
                new.routes.insert(key);
            }
        }
        for (face, remote) in reliable {
            faces.check_reliability(face).map_err(|why| anyhow!("the face to {remote}: {why}"))?;
        }
        let pooled = [&[], key::ROOT].map(|root| (root, Choice::built_in("hash-routing")));
        let chosen = config.strategies.iter().map(|choice| (&choice.prefix.0.0[..], choice.name.0.0.clone()));
        for (prefix, strategy) in
            pooled.into_iter().filter(|_| !config.cluster.members.is_empty()).chain(chosen)
        {
            steps.push(Undo::Strategy(prefix.into(), rib.strategy(prefix)));
            rib.set_strategy(prefix, strategy).map_err(refused("strategy".into()))?;
            new.strategies.insert(prefix.into());
        }
        let opened: BTreeSet<_> = steps
            .iter()
            .filter_map(|step| if let Undo::Open(face) = step { Some(face) } else { None })
            .collect();
        let is_ours = |face: &FaceId| {
            let was_on_demand = faces.register[face].persistency == Persistency::OnDemand;
            was_on_demand
                || opened.contains(face)
                || (self.faces.contains_key(face) && !self.borrowed_faces.contains(face))
        };
        new.borrowed_faces = new.faces.keys().copied().filter(|face| !is_ours(face)).collect();
        Ok(new)
    }
}

fn restore_strategy(rib: &mut Rib, prefix: &[u8], strategy: Option<Choice>) {
    match strategy {
        Some(strategy) => _ = rib.set_strategy(prefix, strategy),
        None => rib.unset_strategy(prefix),
    }
}

fn undo(steps: Vec<Undo>, faces: &mut Faces, rib: &mut Rib) {
    for step in steps.into_iter().rev() {
        match step {
            Undo::Open(face) => faces.destroy(face),
            Undo::Route(prefix, _, Some(route)) => _ = rib.register(&prefix, route),
            Undo::Route(prefix, face, None) => rib.unregister(&prefix, face, ORIGIN_STATIC),
            Undo::Strategy(prefix, strategy) => restore_strategy(rib, &prefix, strategy),
        }
    }
}
