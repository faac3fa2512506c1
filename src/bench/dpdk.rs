//! Two DPDK ports on `net_memif`: one for the router, and one for a bare responder.

use std::path::PathBuf;

use anyhow::Result;
use arrayvec::ArrayVec;
use h2c_core::counters::Counters;
use h2c_core::forward::MAX_BURST;
use h2c_io::face::card::DpdkPort;
use h2c_io::face::dpdk::{RawQueue, Wanted, open_port};
use h2c_mem::pool::{Buf, Pool};
use h2c_mem::region::Commit;
use h2c_tools::traffic::catalogue::Catalogue;
use h2c_tools::traffic::connection::Connection;

use super::bare::Bare;
use super::bare::answers::{Indexer, working_set};
use super::rig::{OBJECT_CHUNKS, Rig};
use crate::config::{Config, Poll};

const ETHERNET_BYTES: usize = 14;

pub struct Ports([(DpdkPort, PathBuf); 2]);

impl Ports {
    /// DPDK starts with the router, so both devices go in its configuration.
    pub fn add_to(config: &mut Config, rig: &Rig<'_>) -> Self {
        let ports = [0, 1].map(|number| {
            let path = rig.new_socket();
            let device =
                format!("net_memif{number},role=server,socket-abstract=no,socket={}", path.display());
            (DpdkPort { mtu: 9000, ..DpdkPort::new(device) }, path)
        });
        config.dpdk.ports.push(ports[0].0.clone());
        config.dpdk.eal_args =
            vec!["--no-huge".into(), "-m192".into(), format!("--vdev={}", ports[1].0.device)];
        config.threads.poll = Poll::Sleep;
        Self(ports)
    }

    /// To the router's port, or to the bare responder's.
    pub fn connect(&self, to_bare: bool) -> Result<Connection> {
        Connection::memif_with_ethernet(&self.0[usize::from(to_bare)].1)
    }

    /// It sends straight from its buffers, which it finds by index.
    pub fn responder(&self, rig: &Rig<'_>, catalogue: &Catalogue, objects: u64) -> Result<Bare> {
        let ((_, mut queues), indexer) = (open_port(&self.0[1].0, Wanted::ONE)?, Indexer::new(catalogue));
        let bytes = objects as usize * OBJECT_CHUNKS as usize * Pool::footprint_of(catalogue.data_bytes());
        let mut pool = Pool::new(bytes + (4 << 20), Commit::Now, true)?;
        let packets: Vec<Buf> = working_set(catalogue, objects)
            .map(|data| pool.copy(&data).expect("the pool holds them all").freeze())
            .collect();
        let (mut state, counters) = ((queues.remove(0).into_raw(), packets, pool), Counters::default());
        let step = move || {
            let (queue, packets, _) = &mut state;
            Ok(answer_burst(queue, packets, &indexer, &counters))
        };
        Bare::spawn(rig, false, || Ok(step))
    }
}

/// Answers each Ethernet frame where it lies, with no check and no copy of our own. False if none had come.
#[inline]
fn answer_burst(queue: &mut RawQueue, packets: &[Buf], indexer: &Indexer, counters: &Counters) -> bool {
    queue.now();
    queue.poll(MAX_BURST);
    let found =
        queue.received.iter_mut().map(|mbuf| &packets[indexer.index(&mbuf.head_mut()[ETHERNET_BYTES..])]);
    let answers: ArrayVec<&Buf, { RawQueue::MAX_RECEIVED }> =
        found.inspect(|&packet| h2c_mem::prefetch(packet)).collect();
    for packet in &answers {
        packet.prefetch_name();
    }
    for packet in &answers {
        let Some(mut request) = queue.received.pop_front() else { break };
        packet.prefetch_rest();
        let (ethernet, interest) = request.head_mut().split_at(ETHERNET_BYTES);
        let echo = indexer.echo(interest);
        let reply = queue.alloc(ETHERNET_BYTES + echo.as_bytes().len()).and_then(|mut header| {
            let (outer, inner) = header.head_mut().split_at_mut(ETHERNET_BYTES);
            outer.copy_from_slice(ethernet);
            inner.copy_from_slice(echo.as_bytes());
            // This driver copies, and so needs no address of its own for the bytes.
            queue.attach(header, packet, 0..packet.len(), 0)
        });
        queue.enqueue(reply, counters);
    }
    queue.transmit(counters);
    !answers.is_empty()
}
