//! Serves the metrics and the status page over HTTP from one thread. Every connection has a deadline, and the oldest of the address
//! that has most makes way for a new one, so no client can keep Prometheus out.

mod site;

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

pub use self::site::Site;
use super::listen::descriptors;
use super::shared::Phase;

const MAX_REQUEST_BYTES: usize = 8192;
const PATIENCE: Duration = Duration::from_secs(10);

struct Client {
    stream: TcpStream,
    address: IpAddr,
    deadline: Instant,
    request: Vec<u8>,
    /// What is left to send, once the request is whole.
    response: Option<VecDeque<u8>>,
}

impl Client {
    /// False once it is finished with.
    fn step(&mut self, site: &Site) -> bool {
        let moved = match &mut self.response {
            Some(response) => {
                self.stream.write(response.as_slices().0).inspect(|&len| drop(response.drain(..len)))
            }
            None => {
                let mut block = [0; MAX_REQUEST_BYTES];
                self.stream.read(&mut block).inspect(|&len| {
                    self.request.extend_from_slice(&block[..len]);
                    self.response = site.respond(&self.request).map(|text| text.into_bytes().into());
                })
            }
        };
        Instant::now() < self.deadline
            && moved.map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |len| len > 0)
    }
}

/// Leaves room for one more.
fn make_room(clients: &mut VecDeque<Client>) {
    while clients.len() >= descriptors::metrics_clients(descriptors::limit()) {
        let held = |at: &usize| clients.iter().filter(|other| other.address == clients[*at].address).count();
        let oldest = (0..clients.len()).rev().max_by_key(held);
        clients.remove(oldest.unwrap_or(0));
    }
}

/// `listener` does not block. Returns once the router has halted.
pub fn serve(listener: &TcpListener, site: &Site) {
    let mut clients = VecDeque::<Client>::new();
    while site.handle.shared.phase() != Phase::Halted {
        let events =
            |client: &Client| if client.response.is_some() { PollFlags::POLLOUT } else { PollFlags::POLLIN };
        let mut fds: Vec<_> =
            clients.iter().map(|client| PollFd::new(client.stream.as_fd(), events(client))).collect();
        fds.push(PollFd::new(listener.as_fd(), PollFlags::POLLIN));
        let _ = poll(&mut fds, 1000u16);
        drop(fds);
        clients.retain_mut(|client| client.step(site));
        match listener
            .accept()
            .and_then(|(stream, peer)| stream.set_nonblocking(true).map(|()| (stream, peer)))
        {
            Ok((stream, peer)) => {
                make_room(&mut clients);
                clients.push_back(Client {
                    stream,
                    address: peer.ip(),
                    deadline: Instant::now() + PATIENCE,
                    request: Vec::new(),
                    response: None,
                });
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // Probably out of descriptors, and the listener will stay readable.
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
        }
    }
}
