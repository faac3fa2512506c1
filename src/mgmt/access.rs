//! A command's way from its Interest through the signature checks to its reply.

use h2c_core::counters::Counter;
use h2c_core::faces::FaceId;
use h2c_mem::time::Time;
use h2c_wire::ccnx;
use h2c_wire::data::Data;
use h2c_wire::interest::Interest;
use h2c_wire::mgmt::{Parameters, Response};
use h2c_wire::name::REMOTE_MANAGEMENT;
use h2c_wire::tlv::{self, Reader};

use super::announcement::Announcement;
use super::commands::Command;
use super::gate::{Guard, Sender};
use super::{Host, Management, Request};
use crate::trust::signed::Signed;

/// What waits for a verdict.
pub(super) enum Subject {
    Command(Command, Request),
    /// `rib/announce`, whose announcement is checked next.
    Announce(Announcement, Request),
    Announcement {
        announcement: Announcement,
        face: FaceId,
        most_ms: u64,
        request: Option<Request>,
    },
}

fn sender(face: FaceId, host: &impl Host) -> Sender {
    Sender { face, origin: host.table().origin(face) }
}

impl Management {
    /// `command` is `None` for `rib/announce`, and `argument` is the name component after the verb.
    pub(super) fn on_command(
        &mut self,
        command: Option<Command>,
        argument: Option<&[u8]>,
        interest: &Interest<&[u8]>,
        from: FaceId,
        host: &mut impl Host,
        now: Time,
    ) {
        let name = interest.name().as_bytes();
        let is_remote = name.starts_with(REMOTE_MANAGEMENT);
        let mut request = Request { name: name.to_vec(), from, is_remote, parameters: Parameters::default() };
        let module = command.as_ref().and_then(Command::module);
        let guard = module.map_or(if is_remote { Guard::RemoteRib } else { Guard::LocalRib }, Guard::Module);
        let subject = match command {
            Some(command) => {
                match argument.and_then(Parameters::decode).filter(|parameters| command.accepts(parameters)) {
                    Some(parameters) => {
                        let checked = ccnx::uri::check_chunks(parameters.name(), self.chunk_type)
                            .map_err(|error| error.to_string());
                        request.parameters = parameters;
                        checked.map(|()| Subject::Command(command, request))
                    }
                    None => Err("Malformed command".into()),
                }
            }
            None => {
                let parameters = interest.parameters().unwrap_or_default();
                let packet = Reader::new(parameters)
                    .get(tlv::DATA)
                    .map_or(&[][..], |data| &parameters[data.start..data.end()]);
                let parsed =
                    Announcement::parse(packet).map_err(|error| format!("Malformed announcement: {error}"));
                parsed.map(|announcement| Subject::Announce(announcement, request))
            }
        };
        match subject {
            Ok(subject) => {
                self.gate.submit(guard, || Signed::of_interest(interest), sender(from, host), subject, now)
            }
            Err(why) => self.publisher.respond(from, name, &Response::error(400, why)),
        }
        self.obey_verdicts(host, now);
    }

    pub(super) fn check_announcement(
        &mut self,
        announcement: Announcement,
        face: FaceId,
        most_ms: u64,
        request: Option<Request>,
        host: &impl Host,
        now: Time,
    ) {
        let signed = Data::parse(announcement.data.as_bytes())
            .map_err(Into::into)
            .and_then(|data| Signed::of_data(&data));
        let subject = Subject::Announcement { announcement, face, most_ms, request };
        self.gate.submit(Guard::Announcements, || signed, sender(face, host), subject, now);
    }

    pub(super) fn obey_verdicts(&mut self, host: &mut impl Host, now: Time) {
        while !self.gate.verdicts.is_empty() {
            for (subject, verdict) in std::mem::take(&mut self.gate.verdicts) {
                match verdict {
                    Ok(()) => self.obey(subject, host, now),
                    Err(error) => self.refuse(subject, &error, host),
                }
            }
        }
    }

    fn obey(&mut self, subject: Subject, host: &mut impl Host, now: Time) {
        match subject {
            Subject::Command(command, request) => {
                if let Some(response) = self.run(command, &request, host, now) {
                    self.respond(&request, &response);
                }
            }
            Subject::Announce(announcement, request) => {
                self.check_announcement(announcement, request.from, u64::MAX, Some(request), host, now)
            }
            Subject::Announcement { announcement, face, most_ms, request } => {
                let added = self.add_announced(&announcement, face, most_ms, host, now);
                if let Some(request) = request {
                    self.respond(&request, &added.map_or_else(|refusal| refusal, Response::ok));
                }
            }
        }
    }

    fn refuse(&mut self, subject: Subject, why: &anyhow::Error, host: &impl Host) {
        let (what, face, request) = match subject {
            Subject::Command(_, request) | Subject::Announce(_, request) => {
                ("Command", request.from, Some(request))
            }
            Subject::Announcement { face, request, .. } => ("Prefix announcement", face, request),
        };
        let text = format!("{what} rejected: {why:#}");
        host.count(Counter::Unauthorized);
        tracing::info!("face {}: {text}", face.0);
        if let Some(request) = request {
            self.respond(&request, &Response::error(403, text));
        }
    }
}
