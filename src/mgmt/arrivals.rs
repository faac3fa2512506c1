//! What reaches the control thread other than requests: answers to its own Interests, and self-learning's reports.

use h2c_core::counters::Counter;
use h2c_core::faces::FaceId;
use h2c_core::packet::split_announced;
use h2c_mem::time::Time;
use h2c_wire::MAX_PACKET_BYTES;
use h2c_wire::data::Data;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, Tag};

use super::announcement::Announcement;
use super::{Host, Management, Message, learning};

/// The longest that a learnt route lasts, as in NFD.
const LEARNT_MS: u64 = 600_000;
/// Room for the rest of a link header.
const HEADER_BYTES: usize = 128;

impl Management {
    /// Any packet but a plain Interest. `fields` say which face it concerns.
    pub fn on_arrival(&mut self, packet: &[u8], fields: &LinkFields, host: &mut impl Host, now: Time) {
        let (face, (packet, attached)) = (FaceId(fields.incoming_face), split_announced(packet));
        match (fields.tag, Interest::parse(packet), Data::parse(packet)) {
            (Tag::Announced, _, Ok(data)) => match Announcement::parse(attached) {
                Ok(announcement) => self.learning.hear(face, data.name().as_bytes(), announcement, now),
                Err(_) => host.count(Counter::BadLinkHeader),
            },
            (Tag::Discovered, Ok(interest), _) => {
                if let Some(announcement) = self.learning.heard_for(face, interest.name().as_bytes(), now) {
                    self.check_announcement(announcement, face, LEARNT_MS, None, host, now);
                }
            }
            (Tag::Unannounced, _, Ok(data)) => {
                let found = self.learning.announcement_for(data.name().as_bytes(), &self.rib, now);
                let found =
                    found.filter(|found| packet.len() + found.len() + HEADER_BYTES <= MAX_PACKET_BYTES);
                let tag = if found.is_some() { Tag::Announced } else { Tag::None };
                let fields = LinkFields { tag, token: fields.token, ..LinkFields::NONE };
                self.messages.push(Message::Data {
                    packet: [packet, &found.unwrap_or_default()].concat(),
                    to: face,
                    fields,
                });
            }
            (Tag::NonDiscovery, Ok(refused), _) => {
                learning::forget_route(refused.name().as_bytes(), face, &mut self.rib)
            }
            (_, Ok(refused), _) => {
                for readvertiser in &mut self.readvertisers {
                    readvertiser.on_nack(refused.name().as_bytes(), now);
                }
            }
            (_, _, Ok(data)) => {
                self.gate.on_data(&data, now);
                if self.readvertisers.iter_mut().any(|readvertiser| readvertiser.on_data(&data, now)) {
                    host.count(Counter::Readvertised);
                }
            }
            _ => {}
        }
        self.obey_verdicts(host, now);
    }
}
