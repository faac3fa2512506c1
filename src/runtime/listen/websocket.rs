//! WebSocket listeners, and the HTTP request with which each connection starts. TLS is left to a reverse proxy.

use std::io::{ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use h2c_core::faces::Flags;
use h2c_core::faces::origin::Origin;
use h2c_io::face::backlog::Budget;
use h2c_io::face::stream::StreamLink;
use h2c_io::face::websocket::WebSocketLink;
use socket2::Socket;

use super::tcp;
use super::transport::{Handshake, Listener, NewFace, Step, Transport};
use crate::config::{Limits, Listen};
use crate::mgmt::face_info::Persistency;

const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 96;
/// From RFC 6455.
const KEY_SUFFIX: &[u8] = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const REFUSAL: &str = "HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
    Content-Type: text/plain\r\nContent-Length: 34\r\nConnection: close\r\n\r\nThis port has NDN over WebSocket.\n";

/// A client's request to open a WebSocket.
#[derive(Debug, PartialEq, Eq)]
pub struct Upgrade {
    /// What proves that we have read it.
    accept: String,
    is_proxied: bool,
    /// The client, as the last proxy saw it.
    client: Option<IpAddr>,
}

impl Upgrade {
    /// `None` if more must come.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(len) = request.parse(bytes)? else { return Ok(None) };
        ensure!(len == bytes.len(), "it did not wait for the answer to its request");
        let items = |name: &'static str| {
            let lines = request.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
            lines
                .flat_map(|header| str::from_utf8(header.value).unwrap_or_default().split(','))
                .map(str::trim)
        };
        let has = |name, word: &str| items(name).any(|item| item.eq_ignore_ascii_case(word));
        ensure!(
            request.method == Some("GET")
                && has("Upgrade", "websocket")
                && has("Connection", "upgrade")
                && has("Sec-WebSocket-Version", "13"),
            "it did not ask for WebSocket 13"
        );
        let key = items("Sec-WebSocket-Key").next().context("it sent no key")?;
        let digest = ring::digest::digest(
            &ring::digest::SHA1_FOR_LEGACY_USE_ONLY,
            &[key.as_bytes(), KEY_SUFFIX].concat(),
        );
        let client = items("X-Forwarded-For").next_back().or_else(|| items("X-Real-IP").next_back());
        let is_proxied = client.is_some() || items("Forwarded").chain(items("Via")).next().is_some();
        Ok(Some(Self {
            accept: BASE64.encode(digest),
            is_proxied,
            client: client.and_then(|text| text.parse().ok()),
        }))
    }
}

struct WebSocket(std::sync::Arc<Listen>);

impl WebSocket {
    fn face(&self, socket: &Socket, upgrade: Option<&Upgrade>) -> Result<NewFace> {
        let address = |address: socket2::SockAddr| address.as_socket().context("it has no address");
        let (peer, own, listen) = (address(socket.peer_addr()?)?, address(socket.local_addr()?)?, &self.0);
        let is_direct = upgrade.is_some_and(|upgrade| !upgrade.is_proxied);
        let is_local = listen.local_websockets
            && is_direct
            && [peer, own].iter().all(|end| listen.local_subnets.contains(end.ip()));
        let client =
            upgrade.and_then(|upgrade| upgrade.client).filter(|_| listen.proxies.contains(peer.ip()));
        let client = SocketAddr::new(client.unwrap_or(peer.ip()), peer.port());
        Ok(NewFace {
            flags: Flags::CONGESTION_MARKING.with(Flags::LOCAL, is_local),
            remote_uri: format!("wsclient://{client}"),
            local_uri: format!("ws://{own}"),
            remote: None,
            host: Some(Origin::of(client.ip())),
            persistency: Persistency::OnDemand,
            is_kept_alive: true,
        })
    }
}

impl Transport for WebSocket {
    fn describe(&self, socket: &Socket, _: Option<SocketAddr>, _: &str) -> Result<NewFace> {
        self.face(socket, None)
    }

    fn start(&self, socket: Socket, _: &Limits, _: &Budget) -> Result<Step> {
        socket.set_nonblocking(true)?;
        Ok(Step::Waiting(Box::new(Opening { socket, request: Vec::new(), listener: Self(self.0.clone()) })))
    }
}

struct Opening {
    socket: Socket,
    request: Vec<u8>,
    listener: WebSocket,
}

impl Handshake for Opening {
    fn socket(&self) -> &Socket {
        &self.socket
    }

    fn step(mut self: Box<Self>, budget: &Budget) -> Result<Step> {
        let room = (MAX_REQUEST_BYTES - self.request.len()) as u64;
        let has_ended = match (&self.socket).take(room).read_to_end(&mut self.request) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            // Such as a health check.
            _ if self.request.is_empty() => return Ok(Step::Closed),
            _ => true,
        };
        let say = |text: &str| {
            self.socket
                .send_with_flags(text.as_bytes(), libc::MSG_NOSIGNAL)
                .is_ok_and(|len| len == text.len())
        };
        let upgrade = match Upgrade::parse(&self.request).inspect_err(|_| _ = say(REFUSAL))? {
            Some(upgrade) => upgrade,
            None if has_ended => bail!("its request was cut short, or is over {MAX_REQUEST_BYTES} bytes"),
            None => return Ok(Step::Waiting(self)),
        };
        let face = self.listener.face(&self.socket, Some(&upgrade))?;
        let head = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade";
        ensure!(
            say(&format!("{head}\r\nSec-WebSocket-Accept: {}\r\n\r\n", upgrade.accept)),
            "it does not read"
        );
        let link = WebSocketLink::new(StreamLink::new(self.socket, &budget.of(face.origin()))?);
        Ok(Step::Upgraded(Box::new(link), face))
    }
}

pub fn open(address: SocketAddr, settings: &Listen) -> std::io::Result<Listener> {
    let socket = tcp::listen(address)?;
    let uri = format!("ws://{}", socket.local_addr()?.as_socket().unwrap_or(address));
    Ok(Listener { socket, uri, group: None, transport: Box::new(WebSocket(settings.clone().into())) })
}
