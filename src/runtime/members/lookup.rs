//! A member's DNS name, looked up again and again on a thread of its own, since a lookup can wait for long.

use std::collections::BTreeSet;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

/// Dropping it ends its thread.
pub struct Lookup {
    answers: Receiver<Option<BTreeSet<SocketAddr>>>,
    /// The last answer that had any.
    pub addresses: BTreeSet<SocketAddr>,
}

/// One family only, so that a member with both is not counted twice.
fn resolve(name: &str, port: u16, wants_ipv6: Option<bool>) -> Result<BTreeSet<SocketAddr>, String> {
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
        let ((sender, answers), host, mut was_failing) = (sync_channel(1), name.to_owned(), false);
        let ask = move || loop {
            let answer = resolve(&host, port, wants_ipv6);
            match (&answer, std::mem::replace(&mut was_failing, answer.is_err())) {
                (Err(why), false) => tracing::warn!(
                    "cannot look up the members at {host}, so their list stays as it is: {why}"
                ),
                (Ok(_), true) => tracing::info!("the members at {host} can be looked up again"),
                _ => {}
            }
            if sender.send(answer.ok()).is_err() {
                return;
            }
            std::thread::sleep(period);
        };
        if let Err(error) = std::thread::Builder::new().name("h2c-members".into()).spawn(ask) {
            tracing::error!("cannot start to look up the members at {name}: {error}");
        }
        Self { answers, addresses }
    }

    /// True if the addresses have changed.
    pub fn poll(&mut self) -> bool {
        let news = self.answers.try_recv().ok().flatten().filter(|found| *found != self.addresses);
        news.map(|found| self.addresses = found).is_some()
    }
}
