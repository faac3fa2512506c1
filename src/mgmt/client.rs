//! A blocking management client, for the command line. It speaks NFD's protocol, so it works with NFD too.

use std::io::{ErrorKind, Read, Write};

use anyhow::{Context, Result, bail};
use h2c_tools::traffic::commands::{PATIENCE, accepted, command_interest, command_name, request, topic_name};
use h2c_tools::transfer::client::describe;
use h2c_tools::tune::recording::Drained;
use h2c_wire::data::Data;
use h2c_wire::lp::LinkPacket;
use h2c_wire::mgmt::{Parameters, Response};
use h2c_wire::segment::{Chunk, Numbering};
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_FRAME_BYTES, Malformed, NackReason, name};
use socket2::Socket;

use super::status::Status;
use crate::trust::signer::Signer;

/// Nonces are random, so a client that polls one name now and then repeats one that the router still remembers. The
/// router takes that for a loop. Three in a row are no accident.
const MOST_TRIES: usize = 3;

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
        let data = self.ask(|client| command(client.signer.as_ref(), topic, parameters))?;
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
        let (mut asked, mut is_first) = (topic_name(topic), true);
        let mut content = Vec::new();
        loop {
            let data = self.ask(|_| request(&asked, is_first).build())?;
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
            (asked, is_first) = (stem.to_vec(), false);
            asked.put_number(name::SEGMENT, number + 1);
        }
    }

    /// `interest` makes one with a new nonce each time. One that is taken for a loop has not been obeyed.
    fn ask(&mut self, interest: impl Fn(&Self) -> Vec<u8>) -> Result<Data<Vec<u8>>> {
        let mut tries = 1;
        loop {
            match self.exchange(&interest(self))? {
                (packet, None) => return Data::parse(packet).ok().context("the router's reply is not Data"),
                (_, Some(NackReason::Duplicate)) if tries < MOST_TRIES => tries += 1,
                (_, Some(reason)) => {
                    bail!("the router refused the request with a Nack ({})", describe(reason))
                }
            }
        }
    }

    fn exchange(&mut self, interest: &[u8]) -> Result<(Vec<u8>, Option<NackReason>)> {
        self.socket.write_all(interest).context("cannot write to the router")?;
        let (packet, len, nack) = loop {
            match LinkPacket::parse(&self.received) {
                Ok(frame) => break (frame.payload().to_vec(), frame.frame_len(), frame.nack()),
                Err(Malformed::Truncated) if self.received.len() < MAX_FRAME_BYTES => self.fill()?,
                Err(_) => bail!("the peer does not speak NDN"),
            }
        };
        self.received.drain(..len);
        Ok((packet, nack))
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

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::os::unix::net::UnixStream;

    use h2c_wire::data::DataBuilder;
    use h2c_wire::interest::Interest;
    use h2c_wire::lp::LinkFields;

    use super::*;

    /// Fetches a dataset from a router that first gives these Nacks. Also returns how many nonces it was sent.
    fn fetch_after(nacks: &[NackReason]) -> (Result<Vec<u8>, String>, usize) {
        let (ours, mut router) = UnixStream::pair().unwrap();
        let mut name = topic_name("h2c/status");
        let (refused, stem_len) = (request(&name, true).build(), name.len());
        for &reason in nacks {
            let fields = LinkFields { nack: Some(reason), ..LinkFields::NONE };
            router.write_all(&[&fields.header(None, refused.len())[..], &refused].concat()).unwrap();
        }
        name.put_number(name::SEGMENT, 0);
        let final_block = Some(&name[stem_len..]);
        let data = DataBuilder { name: &name, final_block, content: b"well", ..DataBuilder::default() };
        router.write_all(&data.build()).unwrap();

        let result = Client::new(ours.into()).unwrap().dataset("h2c/status");
        let mut sent = Vec::new();
        // A client that leaves a reply unread resets the connection, after what it has sent.
        let _ = router.read_to_end(&mut sent);
        let nonces: HashSet<_> =
            sent.chunks(refused.len()).map(|packet| Interest::parse(packet).unwrap().nonce()).collect();
        (result.map_err(|error| error.to_string()), nonces.len())
    }

    #[test]
    fn a_request_that_is_taken_for_a_loop_is_sent_again_with_a_new_nonce() {
        assert_eq!(fetch_after(&[NackReason::Duplicate; 2]), (Ok(b"well".into()), 3));
    }

    #[test]
    fn a_lasting_loop_or_any_other_nack_is_an_error_that_gives_the_reason() {
        let refusal = |why| Err(format!("the router refused the request with a Nack ({why})"));
        assert_eq!(fetch_after(&[NackReason::Duplicate; 3]), (refusal("a loop"), 3));
        assert_eq!(fetch_after(&[NackReason::Congestion]), (refusal("congestion"), 1));
    }
}
