//! Many stream connections used as one, so that a forwarder sees many faces with few Interests each.

use std::collections::VecDeque;
use std::os::fd::AsFd;

use anyhow::Result;
use h2c_core::counters::Counters;
use h2c_io::face::backlog::Budget;
use h2c_io::face::stream::StreamLink;
use h2c_io::face::{Flow, Frame, Inbox, Link, Wakeup};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::endpoint::Endpoint;

/// How many packets a connection gets before the next has its turn.
const TURN_PACKETS: usize = 4;

pub struct Crowd {
    links: Vec<StreamLink>,
    epoll: Epoll,
    readable: VecDeque<usize>,
    unflushed: Vec<usize>,
    sent: usize,
}

impl Crowd {
    pub fn connect(endpoint: &Endpoint, count: usize) -> Result<Self> {
        let (epoll, budget) =
            (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Budget::new(64 << 10, usize::MAX));
        let connect = |at: usize| {
            let socket = endpoint.connect_stream()?;
            epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, at as u64))?;
            Ok(StreamLink::new(socket, &budget)?)
        };
        let links = (0..count).map(connect).collect::<Result<_>>()?;
        Ok(Self { links, epoll, readable: VecDeque::new(), unflushed: Vec::new(), sent: 0 })
    }

    pub fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::Socket(self.epoll.0.as_fd())
    }

    /// False if there is no room for it now.
    pub fn send(&mut self, frame: Frame<'_>) -> bool {
        let at = self.sent / TURN_PACKETS % self.links.len();
        if self.unflushed.last() != Some(&at) {
            self.unflushed.push(at);
        }
        self.sent += 1;
        self.links[at].send(frame).is_ok()
    }

    pub fn flush(&mut self, counters: &Counters) {
        self.unflushed.retain(|&at| self.links[at].flush(counters) == Flow::More);
    }

    pub fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        if self.readable.is_empty() {
            let mut events = [EpollEvent::empty(); 64];
            let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
            self.readable.extend(events[..count].iter().map(|event| event.data() as usize));
        }
        // A link reads only into an empty inbox.
        while let Some(at) = inbox.frames.is_empty().then(|| self.readable.pop_front()).flatten() {
            match self.links[at].receive(inbox) {
                Flow::Done => {}
                Flow::More => {
                    self.readable.push_front(at);
                    break;
                }
                Flow::Closed => return Flow::Closed,
            }
        }
        Flow::Done
    }
}
