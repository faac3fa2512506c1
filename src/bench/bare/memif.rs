//! A bare responder and a bare relay on memif.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use arrayvec::ArrayVec;
use h2c_core::forward::MAX_BURST;
use h2c_io::face::memif::handshake::{Server, Step};
use h2c_io::face::memif::{self, Channel};
use h2c_mem::prefetch_bulk;
use h2c_tools::traffic::endpoint::Endpoint;
use socket2::Socket;

use super::Bare;
use super::answers::{Answers, prefetch_rest};
use crate::bench::rig::Rig;

/// A memif listener for a bare thread, and its address.
fn listen(rig: &Rig<'_>) -> Result<(Socket, Endpoint)> {
    let path = rig.new_socket();
    let listener = memif::listen(&path)?;
    listener.listen(2)?;
    listener.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok((listener, Endpoint::Memif(path)))
}

/// The connection lasts as long as the server.
fn accept(listener: &Socket) -> Result<(Server, Channel)> {
    let mut server = Server::greet(listener.accept()?.0)?;
    server.socket.set_nonblocking(false)?;
    loop {
        match server.step()? {
            Step::Waiting => {}
            Step::Connected(channel) => return Ok((server, channel)),
            Step::Closed => bail!("the generator left"),
        }
    }
}

pub fn responder(rig: &Rig<'_>, answers: Answers) -> Result<(Bare, Endpoint)> {
    let (listener, endpoint) = listen(rig)?;
    let prepare =
        move || accept(&listener).map(|mut link| move || (&link.0, respond(&mut link.1, &answers)).1);
    Ok((Bare::spawn(rig, false, prepare)?, endpoint))
}

/// Copies each frame from one client's ring straight into the other's. What the second client sends also goes to the
/// next place in `cache`.
pub fn relay(rig: &Rig<'_>, mut cache: Answers) -> Result<(Bare, Endpoint)> {
    let (listener, endpoint) = listen(rig)?;
    let prepare = move || {
        let (mut links, mut turn) = ([accept(&listener)?, accept(&listener)?], 0);
        Ok(move || {
            let [(_, consumer), (_, producer)] = &mut links;
            let interests = consumer.receive(MAX_BURST, |frame| _ = frame.map(|frame| producer.relay(frame)));
            producer.flush();
            let data = producer.receive(MAX_BURST, |frame| {
                let Some(frame) = frame else { return };
                let next = cache.place(turn + 1);
                prefetch_bulk(next.as_ptr(), next.len());
                let _ = consumer.relay(frame);
                frame.copy_to(cache.place(turn));
                turn += 1;
            });
            consumer.flush();
            interests.zip(data).map(|counts| counts != (0, 0)).context("a ring is corrupt")
        })
    };
    Ok((Bare::spawn(rig, false, prepare)?, endpoint))
}

#[inline]
fn respond(channel: &mut Channel, answers: &Answers) -> Result<bool> {
    let (mut burst, mut interest) = (ArrayVec::<_, MAX_BURST>::new(), [0; 128]);
    let received = channel.receive(MAX_BURST, |frame| {
        if let Some(frame) = &frame {
            frame.copy_to(&mut interest);
        }
        burst.push(answers.answer(&interest));
    });
    received.context("the ring is corrupt")?;
    for (at, (echo, answer)) in burst.iter().enumerate() {
        if let Some((_, next)) = &burst.get(at + 1) {
            prefetch_rest(next);
        }
        // The generator's window is smaller than the ring.
        let _ = channel.send([echo.as_bytes(), answer]);
    }
    channel.flush();
    Ok(!burst.is_empty())
}
