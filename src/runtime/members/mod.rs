//! The control thread's view of the cluster: who is listed, who answers, and so who owns what.

mod lookup;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;

use h2c_core::cluster::data_path::DataPaths;
use h2c_core::cluster::owners::{SLOTS, Winners};
use h2c_core::cluster::probe::Probe;
use h2c_core::counters::Counter;
use h2c_core::faces::{FaceId, Flags};
use h2c_core::rib::Rib;
use h2c_io::face::address::{Peer, Remote};
use h2c_mem::pool::Pool;
use h2c_mem::time::Time;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::lookup::Lookup;
use super::control::Components;
use super::shared::Order;
use crate::config::cluster::{Cluster, Host, MAX_MEMBERS};
use crate::mgmt::face_info::Persistency;
use crate::mgmt::status::MemberStatus;

const PROBE_MS: u64 = 200;
const SILENCE_MS: u64 = 2000;
/// A peer that has not probed us for so long is an ordinary one again.
const LEAVING_MS: u64 = 5000;

#[derive(Default)]
struct Member {
    status: MemberStatus,
    face: Option<FaceId>,
    heard_at: Option<Time>,
    digest: Option<u64>,
}

pub struct Members {
    settings: Cluster,
    lookups: HashMap<Host, Lookup>,
    /// Those of our own group.
    members: BTreeMap<SocketAddr, Member>,
    /// The port that the others know us by.
    own_port: Option<String>,
    /// Listed addresses at which our own probes have reached us.
    echoes: HashSet<SocketAddr>,
    /// When each face last sent a probe, whether or not we list it.
    probed_at: HashMap<FaceId, Time>,
    winners: Winners,
    secret: u64,
    digest: u64,
    next_probe: Time,
    is_changed: bool,
}

/// Each address has its own, so a probe that comes back tells which is ours.
fn token(address: SocketAddr, secret: u64) -> u64 {
    Peer::udp(address).hash(secret)
}

fn mark(face: FaceId, flag: Flags, on: bool, components: &Components) {
    components.shared.faces.set_flag(face, flag, on);
}

impl Default for Members {
    fn default() -> Self {
        Self {
            settings: Cluster::default(),
            lookups: HashMap::new(),
            members: BTreeMap::new(),
            own_port: None,
            echoes: HashSet::new(),
            probed_at: HashMap::new(),
            winners: Winners::default(),
            secret: h2c_mem::secret(),
            digest: 0,
            next_probe: Time(0),
            is_changed: false,
        }
    }
}

impl Members {
    pub fn configure(&mut self, settings: &Cluster, components: &mut Components, rib: &mut Rib) {
        let mut old = std::mem::take(&mut self.lookups);
        for host in settings.members.iter().map(|member| &member.address.0) {
            if let Host::Named { name, port, wants_ipv6 } = host {
                let known = old.remove(host).map(|lookup| lookup.addresses).unwrap_or_default();
                self.lookups
                    .insert(host.clone(), Lookup::start(name, *port, *wants_ipv6, settings.refresh.0, known));
            }
        }
        self.settings = settings.clone();
        self.relist(components);
        self.share_out(components, rib);
    }

    fn addresses_of(&self, host: &Host) -> Vec<SocketAddr> {
        match host {
            Host::Numeric(address) => vec![*address],
            named => self.lookups[named].addresses.iter().copied().collect(),
        }
    }

    fn data_paths(&self) -> DataPaths {
        let on_path = self.settings.on_path_to.iter().flat_map(|(host, prefixes)| {
            let faces =
                self.addresses_of(host).into_iter().filter_map(|address| self.members.get(&address)?.face);
            faces.flat_map(|face| prefixes.iter().map(move |prefix| (face, prefix.0.0.clone())))
        });
        DataPaths::new(self.settings.data_path, on_path)
    }

    /// Every listed address. Where two entries give one, the first counts.
    fn listed(&self, components: &Components) -> BTreeMap<SocketAddr, MemberStatus> {
        let mut listed = BTreeMap::new();
        for member in &self.settings.members {
            for address in self.addresses_of(&member.address.0) {
                listed.entry(address).or_insert(MemberStatus {
                    address: Remote::Udp(address).to_string(),
                    weight: member.weight.unwrap_or(1.0),
                    group: member.group.clone(),
                    is_self: components.faces.port_at(address).is_some() || self.echoes.contains(&address),
                    ..MemberStatus::default()
                });
            }
        }
        listed
    }

    fn relist(&mut self, components: &Components) {
        let mut listed = self.listed(components);
        let own = listed.iter().find(|(_, status)| status.is_self);
        self.own_port = own.and_then(|(&address, _)| components.faces.port_at(address));
        let group = self.settings.group.clone().or(own.and_then(|(_, status)| status.group.clone()));
        if own.is_none() && !listed.is_empty() {
            tracing::warn!(
                "no member's address is one that this router listens on, so it owns no share of the cache"
            );
        }
        let has_any = !listed.is_empty();
        listed.retain(|_, status| status.group == group);
        if has_any && listed.is_empty() {
            tracing::warn!(
                "every member is in a group, and this router in none, so it works alone; set cluster.group"
            );
        }
        if listed.len() > MAX_MEMBERS {
            tracing::warn!("{} members are listed, and only the first {MAX_MEMBERS} are used", listed.len());
        }
        let mut old = std::mem::take(&mut self.members);
        for (address, status) in listed.into_iter().take(MAX_MEMBERS) {
            let earlier = (!status.is_self).then(|| old.remove(&address)).flatten().unwrap_or_default();
            let status = MemberStatus { is_up: status.is_self || earlier.status.is_up, ..status };
            self.members.insert(address, Member { status, ..earlier });
        }
        for face in old.values().filter_map(|member| member.face) {
            mark(face, Flags::LISTED | Flags::ANSWERS, false, components);
        }
        let line =
            |member: &Member| format!("{} {:016x}\n", member.status.address, member.status.weight.to_bits());
        let text: String = self.members.values().map(line).collect();
        self.digest = xxh3_64_with_seed(text.as_bytes(), components.shared.sharding.segment_chunks.into());
        self.is_changed = true;
    }

    /// Call about ten times a second.
    pub fn tick(&mut self, components: &mut Components, rib: &mut Rib, pool: &mut Pool, now: Time) {
        // While this router was stopped, nobody could be heard.
        let paused_ms =
            Some(now.ms_since(self.next_probe)).filter(|&late_ms| late_ms > SILENCE_MS / 4).unwrap_or(0);
        let heard = self.members.values_mut().filter_map(|member| member.heard_at.as_mut());
        heard.chain(self.probed_at.values_mut()).for_each(|at| *at = at.after_ms(paused_ms).min(now));
        for (face, _) in self.probed_at.extract_if(|_, at| now.ms_since(*at) > LEAVING_MS) {
            mark(face, Flags::MEMBER, false, components);
        }
        if self.lookups.values_mut().fold(false, |changed, lookup| lookup.poll() | changed) {
            self.relist(components);
        }
        let is_due = now >= self.next_probe;
        if is_due {
            self.next_probe = now.after_ms(PROBE_MS);
        }
        for (&address, member) in self.members.iter_mut().filter(|(_, member)| !member.status.is_self) {
            if member.face.is_none_or(|face| components.shared.faces.get(face).is_none()) {
                let own_port = self.own_port.as_deref();
                (member.face, member.heard_at) = (face_to(address, own_port, components, now), None);
                if let Some(face) = member.face {
                    mark(face, Flags::LISTED, true, components);
                }
                self.is_changed |= member.status.is_up;
            }
            let is_up = member.heard_at.is_some_and(|heard_at| now.ms_since(heard_at) < SILENCE_MS);
            if std::mem::replace(&mut member.status.is_up, is_up) != is_up {
                match is_up {
                    true => tracing::info!("the member {} answers", member.status.address),
                    false => tracing::warn!(
                        "the member {} is silent, so its share goes to the others",
                        member.status.address
                    ),
                }
                self.is_changed = true;
            }
            if let Some(face) = member.face.filter(|_| is_due) {
                send(
                    Probe { is_reply: false, token: token(address, self.secret), digest: self.digest },
                    face,
                    components,
                    pool,
                );
            }
        }
        self.share_out(components, rib);
    }

    pub fn on_probe(
        &mut self,
        probe: Probe,
        from: FaceId,
        components: &Components,
        pool: &mut Pool,
        now: Time,
    ) {
        let asked = self.members.iter_mut().find(|(address, _)| probe.token == token(**address, self.secret));
        match (asked, probe.is_reply) {
            (Some((_, member)), true) if member.face == Some(from) => {
                (member.heard_at, member.digest) = (Some(now), Some(probe.digest))
            }
            (_, true) => return,
            (Some((&address, _)), false) => {
                if self.echoes.insert(address) {
                    self.relist(components);
                }
                return;
            }
            (None, false) => {
                send(Probe { is_reply: true, digest: self.digest, ..probe }, from, components, pool)
            }
        }
        mark(from, Flags::MEMBER, true, components);
        self.probed_at.insert(from, now);
    }

    fn share_out(&mut self, components: &Components, rib: &mut Rib) {
        let is_in_use = !self.settings.members.is_empty();
        if !std::mem::take(&mut self.is_changed) || !(is_in_use || components.shared.owners.is_in_use()) {
            return;
        }
        for member in self.members.values_mut() {
            if let Some(face) = member.face {
                mark(face, Flags::ANSWERS, member.status.is_up, components);
            }
            member.status.share = 0.0;
        }
        rib.set_data_paths(self.data_paths());
        let mut up: Vec<_> = self.members.values_mut().filter(|member| member.status.is_up).collect();
        let weights: Vec<_> =
            up.iter().map(|member| (member.status.address.clone(), member.status.weight)).collect();
        self.winners.change_to(weights);
        components.shared.owners.set(is_in_use, |slot| {
            let owner = &mut up[self.winners.of(slot)?];
            owner.status.share += 1.0 / SLOTS as f64;
            owner.face
        });
        components.shared.order_all(|_| Order::MembersChanged);
    }

    pub fn status(&self) -> Vec<MemberStatus> {
        let status = |member: &Member| MemberStatus {
            disagrees: member.status.is_up && member.digest.is_some_and(|digest| digest != self.digest),
            ..member.status.clone()
        };
        self.members.values().map(status).collect()
    }
}

/// The face is on demand, so it lasts while the member probes or answers, and goes by itself afterwards.
fn face_to(
    address: SocketAddr,
    own_port: Option<&str>,
    components: &mut Components,
    now: Time,
) -> Option<FaceId> {
    let remote = Remote::Udp(address);
    [own_port, None].into_iter().find_map(|port| {
        let known = components.faces.find(remote, port);
        known.or_else(|| components.faces.open_outgoing(remote, port, Persistency::OnDemand, now).ok())
    })
}

fn send(probe: Probe, face: FaceId, components: &Components, pool: &mut Pool) {
    let Some(buf) = pool.copy(&probe.encode()) else {
        return components.shared.counters.bump(Counter::NoBuffer);
    };
    components.shared.post(&components.shared.workers[0].orders, Order::Probe(buf.freeze(), face));
}
