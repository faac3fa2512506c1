//! TCP listeners, and how a TCP face is described.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use h2c_core::faces::Flags;
use h2c_io::face::address::Remote;
use h2c_io::face::backlog::Budget;
use h2c_io::face::stream::StreamLink;
use h2c_io::face::udp::path::any_address;
use socket2::{Domain, Socket, Type};

use super::BACKLOG;
use super::transport::{Listener, NewFace, Step, Transport};
use crate::config::{Limits, Subnets};
use crate::mgmt::face_info::Persistency;

/// With the subnets that count as local.
struct Tcp(Subnets);

impl Transport for Tcp {
    fn describe(&self, socket: &Socket, peer: Option<SocketAddr>, _: &str) -> Result<NewFace> {
        Ok(face(Some(socket), peer.context("it has no address")?, Persistency::OnDemand, &self.0))
    }

    fn start(&self, socket: Socket, _: &Limits, budget: &Budget) -> Result<Step> {
        Ok(Step::Connected(Box::new(StreamLink::new(socket, budget)?), None))
    }
}

/// `socket` is bound, and perhaps not yet connected to `remote`.
pub fn face(
    socket: Option<&Socket>,
    remote: SocketAddr,
    persistency: Persistency,
    subnets: &Subnets,
) -> NewFace {
    let local = socket.and_then(|socket| socket.local_addr().ok()?.as_socket());
    let is_local = subnets.contains(remote.ip()) && local.is_none_or(|local| subnets.contains(local.ip()));
    let local_uri = Remote::Tcp(local.unwrap_or(any_address(remote))).to_string();
    NewFace::to(
        Remote::Tcp(remote),
        local_uri,
        Flags::CONGESTION_MARKING.with(Flags::LOCAL, is_local),
        persistency,
    )
}

pub fn listen(address: SocketAddr) -> std::io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG).map(|()| socket)
}

pub fn open(address: SocketAddr, local_subnets: &Subnets) -> std::io::Result<Listener> {
    let socket = listen(address)?;
    let uri = Remote::Tcp(socket.local_addr()?.as_socket().unwrap_or(address)).to_string();
    Ok(Listener { socket, uri, group: None, transport: Box::new(Tcp(local_subnets.clone())) })
}
