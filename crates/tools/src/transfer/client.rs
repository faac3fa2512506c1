//! A consumer's side of a connection: Interests out, and answers or refusals back.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use h2c_core::forward::MAX_BURST;
use h2c_wire::lp::LinkFields;
use h2c_wire::name::IMPLICIT_DIGEST;
use h2c_wire::tlv::Reader;
use h2c_wire::uri::Uri;
use h2c_wire::{CcnxKind, CcnxPacket, MAX_FRAME_BYTES, NackReason};

use super::packets::{Answer, Integrity, Request, check, name_of};
use crate::traffic::connection::Connection;

/// How often a wait looks at whether it should stop.
pub(super) const TICK: Duration = Duration::from_millis(50);
const FIRST_RETRY: Duration = Duration::from_millis(100);

pub enum Reply {
    Answer { answer: Answer, is_marked: bool },
    Refusal(NackReason),
}

pub enum Outcome {
    Answer(Answer),
    Refusal(NackReason),
    Silence,
}

/// Why an Interest was refused, in words.
pub fn describe(reason: NackReason) -> &'static str {
    match reason {
        NackReason::NoRoute => "no route",
        NackReason::Congestion | NackReason::NoResources => "congestion",
        NackReason::Duplicate => "a loop",
        NackReason::HopLimit => "no hops left",
        NackReason::MtuTooLarge => "too large for a link",
        NackReason::PathError => "a link has failed",
        NackReason::Prohibited | NackReason::Unspecified => "the producer does not offer it",
        NackReason::Malformed | NackReason::UnsupportedHash => "not understood",
        _ => "for an unknown reason",
    }
}

/// Whether asking again may help.
pub(super) fn is_passing(reason: NackReason) -> bool {
    matches!(reason, NackReason::Congestion | NackReason::NoResources | NackReason::Duplicate)
}

/// Refuses answers of which any must not be used. Returns how many had no digest to check.
pub fn accept_all(answers: &[Answer]) -> Result<u64> {
    let mut unchecked = 0;
    for (answer, integrity) in answers.iter().zip(check(answers)) {
        ensure!(!answer.is_denial, "the producer says that there is no {}", Uri(&answer.name()));
        ensure!(
            integrity != Integrity::Damaged,
            "{} does not match its digest; if a cache holds it, remove it there with `h2c cs erase`",
            Uri(&answer.name())
        );
        unchecked += u64::from(integrity == Integrity::Unchecked);
    }
    Ok(unchecked)
}

pub fn accept(answer: &Answer) -> Result<u64> {
    accept_all(std::slice::from_ref(answer))
}

pub struct Client<'a> {
    connection: Connection,
    is_interrupted: &'a dyn Fn() -> bool,
}

impl<'a> Client<'a> {
    pub fn new(connection: Connection, is_interrupted: &'a dyn Fn() -> bool) -> Self {
        Self { connection, is_interrupted }
    }

    /// One that the link has no room for is lost, like any other.
    pub(super) fn send(&mut self, request: &Request<'_>, lifetime: Duration) {
        self.connection
            .send(&LinkFields::NONE, [&request.encode(lifetime.as_millis().max(1) as u64), &[], &[]]);
    }

    pub(super) fn check_interrupt(&self) -> Result<()> {
        ensure!(!(self.is_interrupted)(), "interrupted");
        Ok(())
    }

    /// Passes on what has come, with its name. If nothing has, it waits for at most `patience`, and returns false.
    pub(super) fn receive(&mut self, patience: Duration, mut each: impl FnMut(&[u8], Reply)) -> Result<bool> {
        self.connection.flush();
        let count = self.connection.receive(MAX_BURST, MAX_FRAME_BYTES, |packet| {
            let Some((name, is_answer)) = name_of(packet.bytes) else { return };
            let returned = || match CcnxPacket::parse(packet.bytes).ok()?.kind() {
                CcnxKind::InterestReturn(reason) => Some(reason),
                _ => None,
            };
            let is_marked = packet.fields.congestion_mark != 0;
            let reply = match is_answer {
                true => Answer::parse(packet.bytes).map(|answer| Reply::Answer { answer, is_marked }),
                false => packet.fields.nack.or_else(returned).map(Reply::Refusal),
            };
            reply.into_iter().for_each(|reply| each(&name, reply));
        })?;
        if count == 0 {
            Connection::wait([&mut self.connection], patience.min(TICK))?;
        }
        Ok(count > 0)
    }

    /// One Interest, which with `retries` is sent again at growing intervals until `patience` is over.
    pub fn ask(&mut self, request: &Request<'_>, patience: Duration, retries: bool) -> Result<Outcome> {
        request.check()?;
        // An implicit digest is no part of the name of what answers. The router has compared it.
        let last = Reader::new(request.name).last().filter(|last| last.kind == IMPLICIT_DIGEST);
        let wanted = &request.name[..last.map_or(request.name.len(), |last| last.start)];
        let (began, mut next_try, mut outcome) = (Instant::now(), Duration::ZERO, Outcome::Silence);
        while let Some(left) = patience.checked_sub(began.elapsed()) {
            self.check_interrupt()?;
            if began.elapsed() >= next_try {
                self.send(request, left);
                next_try = if retries { 2 * next_try + FIRST_RETRY } else { Duration::MAX };
            }
            self.receive(left.min(next_try.saturating_sub(began.elapsed())), |name, reply| match reply {
                _ if matches!(outcome, Outcome::Answer(_)) => {}
                Reply::Answer { answer, .. }
                    if name == wanted || (request.can_be_prefix && name.starts_with(wanted)) =>
                {
                    outcome = Outcome::Answer(answer)
                }
                Reply::Refusal(reason) if name == request.name => outcome = Outcome::Refusal(reason),
                _ => {}
            })?;
            match outcome {
                Outcome::Refusal(reason) if retries && is_passing(reason) => {}
                Outcome::Silence => {}
                _ => break,
            }
        }
        Ok(outcome)
    }
}
