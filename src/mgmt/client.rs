//! A blocking management client, for the command line. It speaks NFD's protocol, so it works with NFD too.

use std::io::{ErrorKind, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use h2c_tools::traffic::commands::{PATIENCE, accepted, command_interest, command_name, request, topic_name};
use h2c_tools::tune::recording::Drained;
use h2c_wire::data::Data;
use h2c_wire::lp::LinkPacket;
use h2c_wire::mgmt::{Parameters, Response};
use h2c_wire::segment::{Chunk, Numbering};
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_FRAME_BYTES, Malformed, name};
use socket2::Socket;

use super::status::Status;
use crate::trust::signer::Signer;

pub struct Client {
    socket: Socket,
    received: Vec<u8>,
    /// Without it, commands are signed with a digest.
    pub signer: Option<Signer>,
}

/// Without a signer, it is signed with a digest.
pub fn command(signer: Option<&Signer>, topic: &str, parameters: &Parameters) -> Vec<u8> {
    match signer {
        Some(signer) => {
            signer.command(&command_name(name::MANAGEMENT, topic, parameters), PATIENCE.as_millis() as u64)
        }
        None => command_interest(topic, parameters),
    }
}

impl Client {
    /// `socket` is a connected stream.
    pub fn new(socket: Socket) -> Result<Self> {
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { socket, received: Vec::new(), signer: None })
    }

    pub fn try_command(&mut self, topic: &str, parameters: &Parameters) -> Result<Response> {
        let data = self.exchange(&command(self.signer.as_ref(), topic, parameters))?;
        Response::decode(data.content()).context("the router's response is malformed")
    }

    pub fn command(&mut self, topic: &str, parameters: &Parameters) -> Result<Parameters> {
        accepted(self.try_command(topic, parameters)?)
    }

    /// Only H2C has this.
    pub fn status(&mut self) -> Result<Status> {
        serde_json::from_slice(&self.dataset("h2c/status")?).context("the router's status is malformed")
    }

    /// The drives' operations since the last call. The first call starts the recording. Only H2C has this.
    pub fn ssd_operations(&mut self) -> Result<Drained> {
        Drained::parse(&self.dataset("h2c/ssd-operations")?).context("the router's reply is malformed")
    }

    /// The joined segments of a dataset.
    pub fn dataset(&mut self, topic: &str) -> Result<Vec<u8>> {
        self.dataset_if_known(topic)?.with_context(|| format!("the router does not know {topic}; is it H2C?"))
    }

    /// `None` from a router that has no such dataset.
    pub fn dataset_if_known(&mut self, topic: &str) -> Result<Option<Vec<u8>>> {
        let mut interest = request(&topic_name(topic), true).build();
        let mut content = Vec::new();
        loop {
            let data = self.exchange(&interest)?;
            let name = data.name().as_bytes();
            let Chunk { number, stem_len, numbering: Numbering::Segment } = data.chunk() else {
                match Response::decode(data.content()) {
                    Some(Response { code: 501, .. }) => return Ok(None),
                    refusal => refusal.map(accepted).transpose()?,
                };
                bail!("the router's reply to {topic} is not a dataset");
            };
            content.put(data.content());
            let (stem, last) = name.split_at(stem_len.into());
            if data.final_block_bytes() == last {
                return Ok(Some(content));
            }
            let mut next = stem.to_vec();
            next.put_number(name::SEGMENT, number + 1);
            interest = request(&next, false).build();
        }
    }

    fn exchange(&mut self, interest: &[u8]) -> Result<Data<Vec<u8>>> {
        self.socket.write_all(interest).context("cannot write to the router")?;
        let (packet, len, nack) = loop {
            match LinkPacket::parse(&self.received) {
                Ok(frame) => break (frame.payload().to_vec(), frame.frame_len(), frame.nack()),
                Err(Malformed::Truncated) if self.received.len() < MAX_FRAME_BYTES => self.fill()?,
                Err(_) => bail!("the peer does not speak NDN"),
            }
        };
        self.received.drain(..len);
        ensure!(nack.is_none(), "the router refused the request with a Nack");
        Data::parse(packet).ok().context("the router's reply is not Data")
    }

    fn fill(&mut self) -> Result<()> {
        let mut block = [0; MAX_FRAME_BYTES];
        match self.socket.read(&mut block) {
            Ok(0) => bail!("the router closed the connection"),
            Ok(len) => self.received.put(&block[..len]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => bail!("the router did not answer"),
            Err(error) => return Err(error).context("cannot read from the router"),
        }
        Ok(())
    }
}
