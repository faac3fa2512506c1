use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use h2c_core::counters::Counter;
use h2c_io::face::memif::handshake::Shape;
use h2c_io::ssd::engine::Backend;
use h2c_io::units::Size;
use h2c_tools::traffic::catalogue::{Catalogue, Packets};
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::consumer::{Consumer, Options, Pace};
use h2c_tools::traffic::drive;
use h2c_tools::traffic::producer::Producer;
use h2c_tools::traffic::workload::Downloads;

use super::Router;
use crate::config::{Address, Config, Drive, Layout, Poll, Text};

const OPTIONS: Options = Options { pace: Pace::Window(64), lifetime_ms: 30_000, verify: true, spins: false };

fn config(directory: &Path, workers: u32, layout: Layout) -> Config {
    let mut config = Config::default();
    (config.listen.unix, config.listen.memif) = (Some(directory.join("unix")), Some(directory.join("memif")));
    let loopback =
        || Some(["127.0.0.1:0", "[::1]:0"].map(|address| Text(address.parse::<Address>().unwrap())).into());
    (config.listen.udp, config.listen.tcp) = (loopback(), loopback());
    (config.threads.workers, config.threads.layout, config.threads.pin) = (workers, layout, false);
    config.cache.admission = h2c_core::admission::Policy::Probation;
    (config.cache.dram, config.cache.r_min, config.cache.huge_pages) = (Size(2 << 20), 1, false);
    config
}

fn connect(router: &Router, scheme: &str) -> Connection {
    Connection::open(&router.channels.iter().find(|uri| uri.starts_with(scheme)).unwrap().parse().unwrap())
        .unwrap()
}

fn producer(mut connection: Connection, catalogue: &Catalogue) -> Producer {
    connection.register(catalogue.prefix()).unwrap();
    Producer::new(connection, catalogue.clone())
}

fn consumer(connection: Connection, catalogue: &Catalogue) -> Consumer {
    Consumer::new(connection, catalogue.clone(), Downloads::new(Box::new(0..0), 1, 1), OPTIONS)
}

/// Fetches objects of sixteen chunks, and checks every byte.
fn fetch(consumer: &mut Consumer, producer: Option<&mut Producer>, objects: std::ops::Range<u64>) {
    consumer.restart(Some(Downloads::new(Box::new(objects.clone()), 16, 4)), OPTIONS);
    let tally = drive(consumer, producer, None, |_, _| true).unwrap().tally;
    assert_eq!((tally.data, tally.failures()), (16 * (objects.end - objects.start), 0));
}

fn eventually(router: &Router, condition: impl Fn() -> bool) {
    assert!(
        router
            .shared
            .wait_until(Instant::now() + Duration::from_secs(30), || router.shared.refresh_threads()
                && condition())
    );
}

#[test]
fn hits_misses_and_ssd_traffic_allocate_nothing_on_any_transport_or_layout() {
    let arrangements = [
        (1, Layout::Shared, Backend::Uring, Poll::Adaptive),
        (1, Layout::Split, Backend::Blocking, Poll::Sleep),
        (4, Layout::Auto, Backend::Uring, Poll::Busy),
        (2, Layout::Direct, Backend::Uring, Poll::Adaptive),
    ];
    for (workers, layout, backend, poll) in arrangements {
        let directory = tempfile::tempdir().unwrap();
        let mut config = config(directory.path(), workers, layout);
        config.ssd.drives.push(Drive { path: directory.path().join("ssd"), size: Some(Size(256 << 20)) });
        (config.ssd.backend, config.threads.poll) = (backend, poll);
        let (router, catalogue) =
            (Router::start(&config).unwrap(), Catalogue::new(b"\x08\x01p", 4096, Packets::Real).unwrap());
        let mut producer = producer(connect(&router, "memif"), &catalogue);
        let mut consumers = ["memif", "unix", "tcp4", "tcp6", "udp4", "udp6"]
            .map(|scheme| consumer(connect(&router, scheme), &catalogue));
        for consumer in &mut consumers {
            fetch(consumer, Some(&mut producer), 0..1);
        }
        let allocations = || {
            eventually(&router, || router.shared.total(Counter::SsdJobs) == 0);
            router.shared.threads.iter().map(|thread| thread.allocations.load(Relaxed)).collect::<Vec<_>>()
        };
        let before = allocations();
        for (first, consumer) in (1..).step_by(64).zip(&mut consumers) {
            fetch(consumer, Some(&mut producer), first..first + 64);
            allocations();
            fetch(consumer, None, first..first + 64);
            fetch(consumer, None, first + 60..first + 64);
        }
        assert_eq!(allocations(), before);
        assert!(before.iter().all(|&count| count > 0), "the allocator counts");
        let total = |counter| router.shared.total(counter);
        assert!(
            total(Counter::SsdHits) > 3000 && total(Counter::DramHits) > 300 && total(Counter::Misses) > 6000
        );
        assert_eq!((total(Counter::Buffers), total(Counter::Fragmented)), (total(Counter::DramChunks), 0));
        router.stop().unwrap();
    }
}

#[test]
fn a_thread_that_dies_stops_the_router_with_its_reason() {
    use h2c_io::face::transceiver::Command;
    use h2c_io::face::{Flow, Frame, Inbox, Link, Wakeup};
    struct Faulty;
    impl Link for Faulty {
        fn wakeup(&self) -> Wakeup<'_> {
            Wakeup::None
        }
        fn receive(&mut self, _: &mut Inbox<'_>) -> Flow {
            panic!("the link is faulty")
        }
        fn send(&mut self, _: Frame<'_>) -> Result<(), Counter> {
            Ok(())
        }
        fn flush(&mut self, _: &h2c_core::counters::Counters) -> Flow {
            Flow::Done
        }
        fn queued_bytes(&self) -> usize {
            0
        }
    }
    let directory = tempfile::tempdir().unwrap();
    let router = Router::start(&config(directory.path(), 2, Layout::Auto)).unwrap();
    let face = router.shared.faces.open(Default::default(), 0, Default::default()).unwrap();
    router.shared.post(&router.shared.transceivers[0].commands, Command::AttachLink(face, Box::new(Faulty)));
    assert_eq!(router.wait().unwrap_err().to_string(), "the thread of receive0 died: the link is faulty");
}

#[test]
fn large_data_crosses_memif_rings_with_small_buffers() {
    let directory = tempfile::tempdir().unwrap();
    let (_router, catalogue) = (
        Router::start(&config(directory.path(), 1, Layout::Auto)).unwrap(),
        Catalogue::new(b"", 8000, Packets::Short).unwrap(),
    );
    // The window is larger than the rings, so frames also wait in the face's queue.
    let link = |buffer_bytes, log2_slots| {
        Connection::memif(&directory.path().join("memif"), Shape { log2_slots, buffer_bytes }).unwrap()
    };
    let mut producer = producer(link(2048, 3), &catalogue);
    fetch(&mut consumer(link(2048, 4), &catalogue), Some(&mut producer), 0..40);
    fetch(&mut consumer(link(128, 7), &catalogue), Some(&mut producer), 30..50);
}
