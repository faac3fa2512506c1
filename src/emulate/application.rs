//! A consumer's or a producer's connection to its router.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail, ensure};
use h2c_wire::lp::{LinkFields, LinkPacket};
use h2c_wire::{MAX_FRAME_BYTES, Malformed};

/// Writes block, which is safe because a router always reads.
pub struct Application {
    pub stream: UnixStream,
    received: Vec<u8>,
    unsent: Vec<u8>,
}

impl Application {
    pub fn new(stream: UnixStream) -> Self {
        Self { stream, received: Vec::new(), unsent: Vec::new() }
    }

    /// Queues one packet, given in parts.
    pub fn send(&mut self, fields: &LinkFields, parts: &[&[u8]]) {
        self.unsent.extend_from_slice(&fields.header(None, parts.iter().map(|part| part.len()).sum()));
        parts.iter().for_each(|part| self.unsent.extend_from_slice(part));
    }

    pub fn flush(&mut self) -> Result<()> {
        self.stream.write_all(&self.unsent)?;
        self.unsent.clear();
        Ok(())
    }

    /// Call when the stream is readable. Returns the packets that are now whole.
    pub fn receive(&mut self) -> Result<Vec<(Vec<u8>, LinkFields)>> {
        let mut block = [0; 2 * MAX_FRAME_BYTES];
        let len = self.stream.read(&mut block)?;
        ensure!(len > 0, "a router closed its connection");
        self.received.extend_from_slice(&block[..len]);
        let (mut packets, mut used) = (Vec::new(), 0);
        while used < self.received.len() {
            match LinkPacket::parse(&self.received[used..]) {
                Ok(frame) => {
                    packets.push((frame.payload().to_vec(), *frame.fields()));
                    used += frame.frame_len();
                }
                Err(Malformed::Truncated) if self.received.len() - used < MAX_FRAME_BYTES => break,
                Err(_) => bail!("a router sent something that is not a packet"),
            }
        }
        self.received.drain(..used);
        Ok(packets)
    }
}
