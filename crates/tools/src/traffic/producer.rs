//! Answers every Interest for a chunk of the catalogue.

use std::collections::VecDeque;

use anyhow::Result;
use h2c_core::forward::MAX_BURST;
use h2c_core::packet::Kind;
use h2c_io::face::address::Peer;
use h2c_wire::lp::{LinkFields, Token};

use super::catalogue::{Catalogue, ChunkId, Head};
use super::connection::Connection;

pub struct Producer {
    pub connection: Connection,
    catalogue: Catalogue,
    /// Interests whose Data the link had no room for yet.
    waiting: VecDeque<(ChunkId, Token)>,
    /// Who sent each of those, if the transport has several peers.
    senders: VecDeque<Peer>,
    pub answered: u64,
}

impl Producer {
    pub fn new(connection: Connection, catalogue: Catalogue) -> Self {
        let (waiting, senders) = (VecDeque::with_capacity(MAX_BURST), VecDeque::with_capacity(MAX_BURST));
        Self { connection, catalogue, waiting, senders, answered: 0 }
    }

    /// True if it did any work.
    pub fn step(&mut self) -> Result<bool> {
        let (catalogue, waiting, before) = (&self.catalogue, &mut self.waiting, self.answered);
        let received =
            self.connection.receive(MAX_BURST - waiting.len(), catalogue.name_bytes(), |packet| {
                if Kind::of(packet.bytes, packet.fields) == Kind::Interest
                    && let Some(id) = catalogue.identify(packet.bytes)
                {
                    waiting.push_back((id, packet.fields.token));
                    if let Some(sender) = packet.sender {
                        self.senders.push_back(*sender);
                    }
                }
            })?;
        let mut head = Head::new();
        while let Some(&(id, token)) = waiting.front() {
            if let Some(sender) = self.senders.front() {
                self.connection.send_to(sender);
            }
            if !self
                .connection
                .send(&LinkFields { token, ..LinkFields::default() }, catalogue.data(&mut head, id))
            {
                break;
            }
            waiting.pop_front();
            self.senders.pop_front();
            self.answered += 1;
        }
        self.connection.flush();
        Ok(received > 0 || self.answered > before)
    }
}
