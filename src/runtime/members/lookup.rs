//! A member's DNS name, or the name of its interface, looked up again and again.

use std::collections::BTreeSet;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use h2c_io::face::address::parse_socket_address;
use h2c_io::face::lookup::{Repeated, Threads};

/// Apart from the next hops', so that many slow ones of those do not hold the members up.
static THREADS: Threads = Threads::named("h2c-members");

pub struct Lookup {
    name: String,
    answers: Repeated<Result<BTreeSet<SocketAddr>, String>>,
    is_failing: bool,
    /// The last answer that had any.
    pub addresses: BTreeSet<SocketAddr>,
}

/// One family only, so that a member with both is not counted twice.
fn resolve(name: &str, port: u16, wants_ipv6: Option<bool>) -> Result<BTreeSet<SocketAddr>, String> {
    if name.contains('%') {
        let address = parse_socket_address(&format!("{name}:{port}"));
        return address.map(|address| [address].into()).map_err(|error| error.to_string());
    }
    let all = (name, port).to_socket_addrs().map_err(|error| error.to_string())?;
    let mut all: BTreeSet<_> =
        all.filter(|at| !at.ip().is_unspecified() && !at.ip().is_multicast()).collect();
    let wants_ipv6 = wants_ipv6.unwrap_or(all.iter().all(SocketAddr::is_ipv6));
    all.retain(|address| address.is_ipv6() == wants_ipv6);
    if all.is_empty() { Err("it has no address".into()) } else { Ok(all) }
}

impl Lookup {
    pub fn start(
        name: &str,
        port: u16,
        wants_ipv6: Option<bool>,
        period: Duration,
        addresses: BTreeSet<SocketAddr>,
    ) -> Self {
        let host = name.to_owned();
        let answers = Repeated::start(&THREADS, (period, period), move || resolve(&host, port, wants_ipv6));
        Self { name: name.into(), answers, is_failing: false, addresses }
    }

    /// True if the addresses have changed.
    pub fn poll(&mut self) -> bool {
        let Some(answer) = self.answers.poll() else { return false };
        let name = &self.name;
        match (&answer, std::mem::replace(&mut self.is_failing, answer.is_err())) {
            (Err(why), false) => {
                tracing::warn!("cannot look up the members at {name}, so their list stays as it is: {why}")
            }
            (Ok(_), true) => tracing::info!("the members at {name} can be looked up again"),
            _ => {}
        }
        let Ok(found) = answer else { return false };
        let has_changed = found != self.addresses;
        self.addresses = found;
        has_changed
    }
}
