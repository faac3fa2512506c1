//! Serves the metrics over HTTP from one thread. Every connection has a deadline, and the oldest of the address
//! that has most makes way for a new one, so no client can keep Prometheus out.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use super::handle::Handle;
use super::listen::descriptors;
use super::shared::Phase;
use crate::mgmt::metrics;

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

/// `None` until the request is whole.
fn respond(request: &[u8], handle: &Handle) -> Option<String> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Request::new(&mut headers);
    let (status, body) = match parsed.parse(request) {
        Ok(httparse::Status::Partial) if request.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(_) => {
            ("400 Bad Request", "This is not an HTTP request of a sensible size.\n".into())
        }
        Ok(_) if !matches!(parsed.method, Some("GET" | "HEAD")) => {
            ("405 Method Not Allowed\r\nAllow: GET, HEAD", "Use GET.\n".into())
        }
        Ok(_) if parsed.path?.split('?').next() != Some("/metrics") => {
            ("404 Not Found", "The metrics are at /metrics.\n".into())
        }
        Ok(_) => match handle.status() {
            Some(status) => ("200 OK", metrics::render(&status)),
            None => ("503 Service Unavailable", "The router is stuck or stopping.\n".into()),
        },
    };
    let (len, body) = (body.len(), if parsed.method == Some("HEAD") { "" } else { &body });
    let kind = "text/plain; version=0.0.4; charset=utf-8";
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len}\r\nConnection: close\r\n\r\n{body}"
    ))
}

impl Client {
    /// False once it is finished with.
    fn step(&mut self, handle: &Handle) -> bool {
        let moved = match &mut self.response {
            Some(response) => {
                self.stream.write(response.as_slices().0).inspect(|&len| drop(response.drain(..len)))
            }
            None => {
                let mut block = [0; MAX_REQUEST_BYTES];
                self.stream.read(&mut block).inspect(|&len| {
                    self.request.extend_from_slice(&block[..len]);
                    self.response = respond(&self.request, handle).map(|text| text.into_bytes().into());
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
pub fn serve(listener: &TcpListener, handle: &Handle) {
    let mut clients = VecDeque::<Client>::new();
    while handle.shared.phase() != Phase::Halted {
        let events =
            |client: &Client| if client.response.is_some() { PollFlags::POLLOUT } else { PollFlags::POLLIN };
        let mut fds: Vec<_> =
            clients.iter().map(|client| PollFd::new(client.stream.as_fd(), events(client))).collect();
        fds.push(PollFd::new(listener.as_fd(), PollFlags::POLLIN));
        let _ = poll(&mut fds, 1000u16);
        drop(fds);
        clients.retain_mut(|client| client.step(handle));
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
