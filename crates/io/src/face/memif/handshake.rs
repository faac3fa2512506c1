//! Setting up a memif connection, version 2.0.
//!
//! The server says hello. The client introduces itself and adds its regions and rings, each acknowledged, then
//! asks to connect. Messages are packed C structures in the machine's byte order, after a 16-bit type.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use socket2::Socket;

use super::Charge;
use super::channel::{Channel, Interrupts};
use super::region::SharedRegion;
use super::ring::{self, MAX_LOG2_SLOTS, RingPlace};
use super::socket::{self, MESSAGE_BYTES};

const ACK: u16 = 1;
const HELLO: u16 = 2;
const INIT: u16 = 3;
const ADD_REGION: u16 = 4;
const ADD_RING: u16 = 5;
const CONNECT: u16 = 6;
const CONNECTED: u16 = 7;
const DISCONNECT: u16 = 8;

const VERSION: u16 = 0x0200;
const RING_TO_SERVER: u16 = 1;
const MAX_REGIONS: u16 = 16;
const MAX_RINGS: u16 = 16;
const OUR_NAME: &[u8] = b"h2c";

struct Message([u8; MESSAGE_BYTES]);

impl Message {
    fn new(kind: u16) -> Self {
        Self([0; MESSAGE_BYTES]).with(0, &kind.to_ne_bytes())
    }

    fn with(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|offset| self.0[at + offset])
    }

    fn u16(&self, at: usize) -> u16 {
        u16::from_ne_bytes(self.field(at))
    }

    /// Of a disconnection.
    fn reason(&self) -> impl std::fmt::Display {
        self.0[6..102].split(|&byte| byte == 0).next().unwrap_or_default().escape_ascii()
    }

    fn send(&self, socket: &Socket, fd: Option<BorrowedFd<'_>>) -> Result<()> {
        socket::send(socket, &self.0, fd).context("the control socket failed")
    }
}

/// The server's side of one connection. It never blocks.
pub struct Server {
    pub socket: Socket,
    is_introduced: bool,
    /// Once connected, the eventfd that the data path signals.
    interrupt: Option<File>,
    regions: Vec<SharedRegion>,
    /// If set, it limits the regions.
    pub charge: Option<Charge>,
    from_client: Vec<RingPlace>,
    /// The first ring's eventfd. With more rings, an epoll set that holds all of theirs, so that they take one descriptor.
    arrivals: Option<File>,
    to_client: Option<(RingPlace, File)>,
}

impl Drop for Server {
    fn drop(&mut self) {
        self.drain_full_interrupt();
    }
}

pub enum Step {
    Waiting,
    Connected(Channel),
    /// The client has left in good order.
    Closed,
}

impl Server {
    pub fn greet(socket: Socket) -> Result<Self> {
        socket.set_nonblocking(true)?;
        // The three limits after the versions are highest indices. gomemif takes those of rings for counts, and so
        // cannot work with zero.
        let hello = Message::new(HELLO)
            .with(2, OUR_NAME)
            .with(34, &VERSION.to_ne_bytes())
            .with(36, &VERSION.to_ne_bytes());
        let limits = [MAX_REGIONS - 1, MAX_RINGS - 1, MAX_RINGS - 1].map(u16::to_ne_bytes);
        hello.with(38, limits.as_flattened()).with(44, &[MAX_LOG2_SLOTS]).send(&socket, None)?;
        Ok(Self {
            socket,
            is_introduced: false,
            interrupt: None,
            regions: Vec::new(),
            charge: None,
            from_client: Vec::new(),
            arrivals: None,
            to_client: None,
        })
    }

    /// Handles one message. After an error, which the client has been told, drop the connection.
    pub fn step(&mut self) -> Result<Step> {
        let handled = match socket::receive(&self.socket) {
            Ok((message, file)) => self.handle(&Message(message), file),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Step::Waiting),
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                Ok(Step::Closed)
            }
            Err(error) => Err(error.into()),
        };
        handled.inspect_err(|error| self.disconnect(&error.to_string()))
    }

    /// A client shares the flags of its eventfd, so it can make it blocking and fill it, and the data path's next
    /// signal then waits. This empties such an eventfd, and tells whether it had to. Call it regularly.
    pub fn drain_full_interrupt(&self) -> bool {
        let Some(interrupt) = &self.interrupt else { return false };
        let is_full =
            poll(&mut [PollFd::new(interrupt.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(0);
        if is_full {
            let _ = fcntl(interrupt, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));
            socket::read_without_waiting(interrupt);
        }
        is_full
    }

    pub fn disconnect(&self, reason: &str) {
        let _ = Message::new(DISCONNECT)
            .with(6, &reason.as_bytes()[..reason.len().min(95)])
            .send(&self.socket, None);
    }

    /// The set keeps an eventfd for as long as the client does.
    fn add_arrivals(&mut self, interrupt: File) -> Result<()> {
        let edge = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
        let set = match self.arrivals.take() {
            None => {
                self.arrivals = Some(interrupt);
                return Ok(());
            }
            Some(first) if self.from_client.len() == 1 => {
                let set = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
                set.add(first, edge).map(|()| set)?
            }
            Some(set) => Epoll(set.into()),
        };
        set.add(interrupt, edge)?;
        self.arrivals = Some(set.0.into());
        Ok(())
    }

    fn handle(&mut self, message: &Message, file: Option<File>) -> Result<Step> {
        match (message.u16(0), self.is_introduced && self.interrupt.is_none()) {
            (DISCONNECT, _) if self.interrupt.is_some() => return Ok(Step::Closed),
            (DISCONNECT, _) => bail!("it gave up, saying: {}", message.reason()),
            (INIT, _) if !self.is_introduced => {
                ensure!(message.u16(2) == VERSION, "only memif version 2.0 is supported");
                self.is_introduced = true;
            }
            (ADD_REGION, true) => {
                let is_next =
                    usize::from(message.u16(2)) == self.regions.len() && message.u16(2) < MAX_REGIONS;
                ensure!(is_next, "regions must be numbered in order, up to {MAX_REGIONS}");
                let file = file.context("a region came without its descriptor")?;
                let region = SharedRegion::map(&file, u64::from_ne_bytes(message.field(4)))?;
                if let Some(charge) = &mut self.charge {
                    charge.add(region.len() as u64)?;
                }
                self.regions.push(region);
            }
            (ADD_RING, true) => {
                let interrupt = check_interrupt(file.context("a ring came without its interrupt")?)?;
                let (index, offset) = (message.u16(4), u32::from_ne_bytes(message.field(8)));
                ensure!(index < MAX_RINGS, "there can be at most {MAX_RINGS} rings each way");
                let place = RingPlace { region: message.u16(6), offset, log2_slots: message.0[12] };
                if message.u16(2) & RING_TO_SERVER != 0 {
                    ensure!(usize::from(index) == self.from_client.len(), "rings must be numbered in order");
                    self.add_arrivals(interrupt)?;
                    self.from_client.push(place);
                } else if index == 0 {
                    self.to_client = Some((place, interrupt));
                }
            }
            (CONNECT, true) => {
                let (rx, (to, tx)) =
                    self.arrivals.take().zip(self.to_client.take()).context("a ring is missing")?;
                self.interrupt = Some(tx.try_clone()?);
                let (regions, from) =
                    (std::mem::take(&mut self.regions), std::mem::take(&mut self.from_client));
                let mut channel = Channel::server(regions, from, to, Interrupts { rx, tx })?;
                channel.charge = self.charge.take();
                Message::new(CONNECTED).with(2, OUR_NAME).send(&self.socket, None)?;
                return Ok(Step::Connected(channel));
            }
            (kind, _) => bail!("a message of type {kind} is out of turn"),
        }
        Message::new(ACK).send(&self.socket, None)?;
        Ok(Step::Waiting)
    }
}

/// The data path writes to it, so it must not be anything that could block or fill.
fn check_interrupt(file: File) -> Result<File> {
    let target = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()));
    ensure!(
        target.is_ok_and(|target| target.as_os_str() == "anon_inode:[eventfd]"),
        "an interrupt must be an eventfd"
    );
    fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(file)
}

/// The rings that a client asks for.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub log2_slots: u8,
    pub buffer_bytes: u32,
}

/// The client's side, for the server's interface 0.
pub fn join(socket: &Socket, shape: Shape) -> Result<Channel> {
    join_interface(socket, 0, shape)
}

/// Blocks until connected. The connection lasts as long as the socket.
pub fn join_interface(socket: &Socket, id: u32, shape: Shape) -> Result<Channel> {
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let hello = expect(socket, HELLO)?;
    ensure!((hello.u16(34)..=hello.u16(36)).contains(&VERSION), "the server does not speak memif 2.0");
    let log2_slots = shape.log2_slots.min(hello.0[44]).min(MAX_LOG2_SLOTS);
    let ring_bytes = ring::ring_bytes(log2_slots).next_multiple_of(4096);
    let bytes = 2 * (ring_bytes + ((shape.buffer_bytes as usize) << log2_slots));
    let file = File::from(memfd_create("h2c-memif", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    file.set_len(bytes as u64)?;
    let region = SharedRegion::map(&file, bytes as u64)?;

    let ask = |message: Message, fd: Option<BorrowedFd<'_>>| {
        message.send(socket, fd).and_then(|()| expect(socket, ACK))
    };
    ask(
        Message::new(INIT).with(2, &VERSION.to_ne_bytes()).with(4, &id.to_ne_bytes()).with(33, OUR_NAME),
        None,
    )?;
    ask(Message::new(ADD_REGION).with(4, &(bytes as u64).to_ne_bytes()), Some(file.as_fd()))?;
    let add_ring = |flags: u16, offset: u32| {
        let interrupt =
            File::from(OwnedFd::from(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?));
        let message = Message::new(ADD_RING).with(2, &flags.to_ne_bytes()).with(8, &offset.to_ne_bytes());
        ask(message.with(12, &[log2_slots]), Some(interrupt.as_fd()))?;
        anyhow::Ok((RingPlace { region: 0, offset, log2_slots }, interrupt))
    };
    let ((to_server, tx), (from_server, rx)) =
        (add_ring(RING_TO_SERVER, 0)?, add_ring(0, ring_bytes as u32)?);
    let mut channel = Channel::client(
        region,
        to_server,
        from_server,
        Interrupts { rx, tx },
        2 * ring_bytes as u32,
        shape.buffer_bytes,
    )?;
    Message::new(CONNECT).with(2, OUR_NAME).send(socket, None)?;
    expect(socket, CONNECTED)?;
    channel.offer_buffers();
    Ok(channel)
}

fn expect(socket: &Socket, kind: u16) -> Result<Message> {
    let message = Message(socket::receive(socket).context("the memif server did not answer")?.0);
    if message.u16(0) == DISCONNECT {
        bail!("the memif server refused: {}", message.reason());
    }
    ensure!(message.u16(0) == kind, "the memif server sent a message out of turn");
    Ok(message)
}
