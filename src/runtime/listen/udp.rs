//! UDP sockets of the kernel's.

use std::net::SocketAddr;

use h2c_io::face::address::Remote;
use h2c_io::face::udp::UdpPort;

use super::transport::OpenPort;

pub fn open(address: SocketAddr) -> std::io::Result<OpenPort> {
    let socket = UdpPort::bind(address)?;
    socket.report_errors()?;
    let bound = socket.address()?;
    Ok(OpenPort { port: Box::new(socket), uri: Remote::Udp(bound).to_string(), udp: Some(bound) })
}
