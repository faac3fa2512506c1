//! The control commands, once they are authorized. The parameters are the fifth name component in both signed formats.

use h2c_core::faces::{FaceId, Flags};
use h2c_core::rib::Route;
use h2c_core::strategy::{Choice, ChoiceError};
use h2c_io::face::address::{Remote, parse_socket_address};
use h2c_mem::time::Time;
use h2c_wire::mgmt::*;
use h2c_wire::name::MANAGEMENT;
use h2c_wire::tlv::NAME;

use super::face_info::{FLAG_BITS, FaceInfo, Persistency};
use super::{Host, Management, Request, routes};
use crate::config::security::Module;

const MIN_MTU: u64 = 64;
const FACE_SETTINGS: &[u32] =
    &[FACE_PERSISTENCY, CONGESTION_INTERVAL, CONGESTION_THRESHOLD, MTU, FLAGS, MASK];

#[derive(Clone, Copy)]
enum Verb {
    CreateFace,
    UpdateFace,
    DestroyFace,
    Register,
    Unregister,
    AddNextHop,
    RemoveNextHop,
    ConfigureCache,
    Erase,
    SetStrategy,
    UnsetStrategy,
}

pub struct Command {
    verb: Verb,
    required: &'static [u32],
    optional: [&'static [u32]; 2],
}

pub fn find(topic: (&str, &str)) -> Option<Command> {
    let (verb, required, optional): (Verb, &[u32], [&[u32]; 2]) = match topic {
        ("faces", "create") => (Verb::CreateFace, &[URI], [&[LOCAL_URI], FACE_SETTINGS]),
        ("faces", "update") => (Verb::UpdateFace, &[], [&[FACE_ID], FACE_SETTINGS]),
        ("faces", "destroy") => (Verb::DestroyFace, &[FACE_ID], [&[], &[]]),
        ("rib", "register") => {
            (Verb::Register, &[NAME], [&[FACE_ID, ORIGIN], &[COST, FLAGS, EXPIRATION_PERIOD]])
        }
        ("rib", "unregister") => (Verb::Unregister, &[NAME], [&[FACE_ID, ORIGIN], &[]]),
        ("fib", "add-nexthop") => (Verb::AddNextHop, &[NAME], [&[FACE_ID, COST], &[]]),
        ("fib", "remove-nexthop") => (Verb::RemoveNextHop, &[NAME], [&[FACE_ID], &[]]),
        ("cs", "config") => (Verb::ConfigureCache, &[], [&[CAPACITY, FLAGS, MASK], &[]]),
        ("cs", "erase") => (Verb::Erase, &[NAME], [&[COUNT], &[]]),
        ("strategy-choice", "set") => (Verb::SetStrategy, &[NAME, STRATEGY], [&[], &[]]),
        ("strategy-choice", "unset") => (Verb::UnsetStrategy, &[NAME], [&[], &[]]),
        _ => return None,
    };
    Some(Command { verb, required, optional })
}

impl Command {
    /// The RIB has rules of its own, so it is none.
    pub fn module(&self) -> Option<Module> {
        match self.verb {
            Verb::CreateFace | Verb::UpdateFace | Verb::DestroyFace => Some(Module::Faces),
            Verb::Register | Verb::Unregister => None,
            Verb::AddNextHop | Verb::RemoveNextHop => Some(Module::Fib),
            Verb::ConfigureCache | Verb::Erase => Some(Module::Cs),
            Verb::SetStrategy | Verb::UnsetStrategy => Some(Module::StrategyChoice),
        }
    }

    pub fn accepts(&self, parameters: &Parameters) -> bool {
        let is_known =
            |field: u32| self.optional.iter().chain([&self.required]).any(|fields| fields.contains(&field));
        let has = |field: u32| parameters.bytes(field).is_some();
        let takes_mask = is_known(MASK);
        self.required.iter().all(|&field| has(field))
            && parameters.fields().all(|(field, _)| is_known(field))
            && (!takes_mask || has(FLAGS) == has(MASK))
    }
}

/// The face that a command is about. Absent or zero means the sender's own.
fn target(request: &Request) -> FaceId {
    let given = request.parameters.number(FACE_ID).filter(|&id| id != 0);
    given.map_or(request.from, |id| FaceId(id.try_into().unwrap_or(0)))
}

fn existing_target(request: &Request, host: &impl Host) -> Result<FaceId, Response> {
    Some(target(request))
        .filter(|face| host.faces().contains_key(face))
        .ok_or_else(|| Response::error(410, "Face not found"))
}

impl Management {
    /// `None` if the response will come with a notice.
    pub(super) fn run(
        &mut self,
        command: Command,
        request: &Request,
        host: &mut impl Host,
        now: Time,
    ) -> Option<Response> {
        let (parameters, name) = (&request.parameters, request.parameters.name());
        let about = |face: FaceId| {
            Parameters::named(name)
                .with(FACE_ID, parameters.number(FACE_ID).filter(|&id| id != 0).unwrap_or(face.0.into()))
        };
        let cost = parameters.number(COST).unwrap_or(0);
        let origin = parameters.number(ORIGIN).unwrap_or(ORIGIN_APP);
        let result = match command.verb {
            _ if request.is_remote && target(request) != request.from => {
                Err(Response::error(403, "A neighbour can change only its own face's routes"))
            }
            Verb::CreateFace => return create_face(request.clone(), host).err(),
            Verb::UpdateFace => update_face(request, host),
            Verb::DestroyFace if parameters.number(FACE_ID) == Some(0) => {
                Err(Response::error(400, "FaceId must be valid"))
            }
            Verb::DestroyFace
                if target(request) < FaceId::FIRST && host.faces().contains_key(&target(request)) =>
            {
                Err(Response::error(403, "That face is built in"))
            }
            Verb::DestroyFace => {
                host.destroy_face(target(request));
                Ok(parameters.clone())
            }
            Verb::Register => existing_target(request, host).and_then(|face| {
                let flags = parameters.number(FLAGS).unwrap_or(ROUTE_CHILD_INHERIT);
                let period_ms = parameters.number(EXPIRATION_PERIOD);
                let expiry = period_ms.filter(|&ms| ms < i64::MAX as u64).map(|ms| now.after_ms(ms));
                let route = Route { face, origin, cost, flags, expiry };
                self.register(name, route, request.is_remote)
                    .map(|()| routes::describe(name, &route, period_ms))
            }),
            Verb::Unregister | Verb::RemoveNextHop
                if [MANAGEMENT, super::REMOTE_RIB].contains(&name)
                    && target(request) == FaceId::MANAGEMENT =>
            {
                Err(Response::error(403, "Management's own route cannot be removed"))
            }
            Verb::Unregister => {
                self.rib.unregister(name, target(request), origin);
                Ok(about(target(request)).with(ORIGIN, origin))
            }
            Verb::AddNextHop => existing_target(request, host).and_then(|face| {
                routes::check_prefix(name)?;
                self.rib.edit_fib(name, face, Some(cost)).map(|()| about(face).with(COST, cost))
            }),
            Verb::RemoveNextHop => {
                let removed =
                    existing_target(request, host).map_or(Ok(()), |face| self.rib.edit_fib(name, face, None));
                removed.map(|()| about(target(request)))
            }
            Verb::ConfigureCache => {
                self.cache.max_chunks = parameters.number(CAPACITY).or(self.cache.max_chunks);
                self.cache.admits = parameters.flag(CS_ADMIT).unwrap_or(self.cache.admits);
                self.cache.serves = parameters.flag(CS_SERVE).unwrap_or(self.cache.serves);
                host.configure_cache(self.cache);
                Ok(Parameters::default()
                    .with(CAPACITY, self.cache_capacity(&host.status()))
                    .with(FLAGS, self.cache_flags()))
            }
            Verb::Erase if parameters.number(COUNT) == Some(0) => {
                Err(Response::error(400, "Count must be positive"))
            }
            Verb::Erase => {
                host.erase(
                    name,
                    parameters.number(COUNT).map_or(usize::MAX, |count| count as usize),
                    request.clone(),
                );
                return None;
            }
            Verb::SetStrategy => find_strategy(parameters.strategy()).and_then(|strategy| {
                self.rib.set_strategy(name, strategy.clone())?;
                Ok(Parameters::named(name).with_strategy(strategy.name()))
            }),
            Verb::UnsetStrategy if name.is_empty() => {
                Err(Response::error(400, "The default strategy cannot be unset"))
            }
            Verb::UnsetStrategy => {
                self.rib.unset_strategy(name);
                Ok(parameters.clone())
            }
        };
        Some(result.map_or_else(|refusal| refusal, Response::ok))
    }
}

fn find_strategy(asked: &[u8]) -> Result<Choice, Response> {
    crate::known::strategies().choose_by_name(asked).map_err(|error| match error {
        ChoiceError::Unknown(_) => Response::error(404, "Strategy not registered"),
        ChoiceError::Parameters(error) => Response::error(409, error.to_string()),
    })
}

fn create_face(request: Request, host: &mut impl Host) -> Result<(), Response> {
    let parameters = &request.parameters;
    let uri = parameters.text(URI).unwrap_or_default();
    let remote = Remote::parse(uri).map_err(|error| match uri.split_once("://") {
        Some((_, host)) if parse_socket_address(host).is_ok_and(|address| address.ip().is_multicast()) => {
            Response::error(406, "Cannot create multicast faces; see the [multicast] settings")
        }
        Some((scheme, host)) if Remote::knows_scheme(scheme) && host.contains('%') => {
            Response::error(400, format!("Non-canonical remote URI: {error}"))
        }
        Some((scheme, _)) if Remote::knows_scheme(scheme) => Response::error(400, "Non-canonical remote URI"),
        Some(_) => Response::error(406, "Unsupported protocol"),
        None => Response::error(400, "Malformed command"),
    })?;
    match request.local_uri() {
        Some(local) if !local.contains("://") => return Err(Response::error(400, "Malformed command")),
        Some(_) if !remote.is_datagram() => {
            return Err(Response::error(406, "A TCP or memif face cannot be created with a LocalUri"));
        }
        _ => {}
    }
    if parameters.number(MTU).is_some_and(|mtu| mtu < MIN_MTU) {
        return Err(Response::error(406, format!("An MTU cannot be less than {MIN_MTU}")));
    }
    if let Some(face) = host.find_face(remote, request.local_uri()) {
        let body = host.faces()[&face].to_parameters_with_uris(host.table());
        return Err(Response::error(409, "Face with remote URI already exists").with_body(body));
    }
    let persistency = Persistency::from_number(parameters.number(FACE_PERSISTENCY).unwrap_or(0));
    let persistency = persistency.filter(|&persistency| persistency != Persistency::OnDemand);
    if parameters.flag(FACE_LOCAL_FIELDS) == Some(true) && !host.would_be_local(remote) {
        return Err(Response::error(406, "Local fields can only be enabled on faces with local scope"));
    }
    if parameters.number(MTU).is_some() && !remote.is_datagram() {
        return Err(Response::error(406, "A TCP or memif face has no MTU to set"));
    }
    host.create_face(
        remote,
        persistency
            .ok_or_else(|| Response::error(406, "An outgoing face must be persistent or permanent"))?,
        request,
    );
    Ok(())
}

pub(super) fn finish_create(
    face: FaceId,
    request: &Request,
    host: &mut impl Host,
) -> Result<Response, Response> {
    if let (Some(true), Err(why)) = (request.parameters.flag(FACE_RELIABILITY), host.check_reliability(face))
    {
        host.destroy_face(face);
        return Err(Response::error(406, why));
    }
    let info = host.faces().get(&face).ok_or_else(|| Response::error(504, "The face closed at once"))?;
    apply_settings(info, &request.parameters, host);
    Ok(Response::ok(info.to_parameters_with_uris(host.table())))
}

fn update_face(request: &Request, host: &mut impl Host) -> Result<Parameters, Response> {
    let (parameters, face) = (&request.parameters, target(request));
    let info =
        host.faces().get(&face).ok_or_else(|| Response::error(404, "Specified face does not exist"))?;
    let mut invalid = Parameters::default();
    if parameters.flag(FACE_LOCAL_FIELDS) == Some(true) && !info.first_flags.has(Flags::LOCAL) {
        invalid = invalid.with(FLAGS, FACE_LOCAL_FIELDS).with(MASK, FACE_LOCAL_FIELDS);
    }
    if parameters.flag(FACE_RELIABILITY) == Some(true) && host.check_reliability(face).is_err() {
        let with_bit = |field| invalid.number(field).unwrap_or(0) | FACE_RELIABILITY;
        invalid = invalid.clone().with(FLAGS, with_bit(FLAGS)).with(MASK, with_bit(MASK));
    }
    let persistency = parameters.number(FACE_PERSISTENCY).map(Persistency::from_number);
    if persistency.is_some_and(|new| {
        new.is_none_or(|new| new != info.persistency && info.remote.is_none_or(Remote::is_group))
    }) {
        invalid = invalid.with(FACE_PERSISTENCY, parameters.number(FACE_PERSISTENCY));
    }
    invalid = invalid.with(MTU, parameters.number(MTU).filter(|&mtu| mtu < MIN_MTU || !info.is_datagram()));
    if invalid != Parameters::default() {
        return Err(Response::error(409, "Invalid properties specified").with_body(invalid));
    }
    apply_settings(info, parameters, host);
    if let Some(persistency) = persistency.flatten() {
        host.set_persistency(face, persistency);
    }
    Ok(host.faces()[&face].to_parameters(host.table()))
}

fn apply_settings(info: &FaceInfo, parameters: &Parameters, host: &impl Host) {
    for (bit, flag) in FLAG_BITS {
        if let Some(on) = parameters.flag(bit).filter(|_| info.id >= FaceId::FIRST) {
            host.table().set_flag(info.id, flag, on);
        }
    }
    let details = host.table().details(info.id);
    let settings = [
        (&details.mtu, parameters.number(MTU).filter(|_| info.is_datagram())),
        (
            &details.congestion_interval_ms,
            parameters.number(CONGESTION_INTERVAL).map(|ns| (ns / 1_000_000).max(1)),
        ),
        (&details.congestion_threshold_bytes, parameters.number(CONGESTION_THRESHOLD)),
    ];
    for (cell, value) in settings {
        if let Some(value) = value {
            cell.set(value);
        }
    }
}
