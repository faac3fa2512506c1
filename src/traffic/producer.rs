//! Answers every Interest for a chunk of the catalogue.

use std::collections::VecDeque;

use anyhow::Result;

use super::catalogue::{Catalogue, ChunkId, Head};
use super::connection::Connection;
use crate::forward::MAX_BURST;
use crate::forward::packet::Kind;
use crate::wire::lp::{LinkFields, Token};

pub struct Producer {
    pub connection: Connection,
    catalogue: Catalogue,
    /// Interests whose Data the link had no room for yet.
    waiting: VecDeque<(ChunkId, Token)>,
    pub answered: u64,
}

impl Producer {
    pub fn new(mut connection: Connection, catalogue: Catalogue) -> Self {
        connection.follow_senders();
        Self { connection, catalogue, waiting: VecDeque::with_capacity(MAX_BURST), answered: 0 }
    }

    /// True if it did any work.
    pub fn step(&mut self) -> Result<bool> {
        let (catalogue, waiting, before) = (&self.catalogue, &mut self.waiting, self.answered);
        let received =
            self.connection.receive(MAX_BURST - waiting.len(), catalogue.name_bytes(), |packet| {
                if Kind::of(packet.bytes, packet.fields) == Kind::Interest {
                    waiting.extend(catalogue.identify(packet.bytes).map(|id| (id, packet.fields.token)));
                }
            })?;
        let mut head = Head::new();
        while let Some(&(id, token)) = waiting.front() {
            if !self
                .connection
                .send(&LinkFields { token, ..LinkFields::default() }, catalogue.data(&mut head, id))
            {
                break;
            }
            waiting.pop_front();
            self.answered += 1;
        }
        self.connection.flush();
        Ok(received > 0 || self.answered > before)
    }
}
