//! The faces, routes and strategies that come from the settings, and changing them all at once or not at all.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow};

use super::faces::Faces;
use crate::config::{Config, device_name};
use crate::face::address::Remote;
use crate::forward::faces::{FaceId, FaceTable};
use crate::forward::strategy::Strategy;
use crate::mgmt::codec::{ORIGIN_STATIC, ROUTE_CHILD_INHERIT, Response};
use crate::mgmt::face_info::Persistency;
use crate::mgmt::rib::{Rib, Route};
use crate::mgmt::stock_strategy;
use crate::time::Time;
use crate::wire::MAX_PACKET_BYTES;
use crate::wire::ccnx::key;

#[derive(Default)]
pub struct Configured {
    /// Each with its MTU, if that is set.
    faces: BTreeMap<FaceId, Option<u64>>,
    /// Those of them that management had made before the settings named them, and so stay.
    borrowed_faces: BTreeSet<FaceId>,
    /// Without any that management had made.
    routes: BTreeSet<(Vec<u8>, FaceId)>,
    strategies: BTreeSet<Vec<u8>>,
}

/// How to take one step back.
enum Undo {
    Open(FaceId),
    Route(Vec<u8>, FaceId, Option<Route>),
    Strategy(Vec<u8>, Option<Strategy>),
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
        let new = self.add(config, faces, rib, &mut steps).inspect_err(|_| undo(steps, faces, rib))?;
        let old = std::mem::replace(self, new);
        old.routes
            .difference(&self.routes)
            .for_each(|(prefix, face)| rib.unregister(prefix, *face, ORIGIN_STATIC));
        old.strategies
            .difference(&self.strategies)
            .for_each(|prefix| restore_strategy(rib, prefix, stock_strategy(prefix)));
        for (face, mtu) in old.faces {
            if !self.faces.contains_key(&face) && !rib.uses(face) && !old.borrowed_faces.contains(&face) {
                faces.destroy(face);
            } else if mtu.is_some() && table.get(face).is_some() {
                table.details(face).mtu.set(MAX_PACKET_BYTES as u64);
            }
        }
        for (&face, mtu) in &self.faces {
            faces.set_persistency(face, Persistency::Permanent);
            mtu.iter().for_each(|&mtu| table.details(face).mtu.set(mtu));
        }
        Ok(())
    }

    fn add(&self, config: &Config, faces: &mut Faces, rib: &mut Rib, steps: &mut Vec<Undo>) -> Result<Self> {
        let mut new = Self::default();
        let mut face_to = |remote: Remote, port: &Option<String>, steps: &mut Vec<Undo>| {
            let local = port.as_ref().map(|port| format!("dev://{}", device_name(port)));
            faces.find(remote, local.as_deref()).map_or_else(
                || {
                    faces
                        .open_outgoing(remote, local.as_deref(), Persistency::Permanent, Time::now())
                        .inspect(|&face| steps.push(Undo::Open(face)))
                },
                Ok,
            )
        };
        for face in &config.faces {
            let remote = face.remote.0.0;
            new.faces.insert(
                face_to(remote, &face.port, steps).map_err(refused(format!("the face to {remote}")))?,
                face.mtu,
            );
        }
        for route in &config.routes {
            let (prefix, setting) =
                (&route.prefix.0.0, || refused(format!("the route (--route) via {}", route.via.0.0)));
            let face = face_to(route.via.0.0, &route.port, steps).map_err(|response| setting()(response))?;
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
        let pooled = [&[], key::ROOT].map(|root| (root, Strategy::HashRouting));
        let chosen = config.strategies.iter().map(|choice| (&choice.prefix.0.0[..], choice.name.0));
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

fn restore_strategy(rib: &mut Rib, prefix: &[u8], strategy: Option<Strategy>) {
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
