//! The batched socket calls, with their message arrays made once.

use std::io;
use std::mem::zeroed;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use h2c_wire::MAX_FRAME_BYTES;
use libc::{c_int, in_pktinfo, in6_pktinfo, iovec, mmsghdr, msghdr, sockaddr_in, sockaddr_in6, sockaddr_ll};
use nix::sys::socket::{setsockopt, sockopt};

use crate::face::Fault;
use crate::face::address::Peer;

pub const BATCH: usize = 64;
/// One more byte than any frame, so that a longer datagram shows as too long.
const SLOT_BYTES: usize = (MAX_FRAME_BYTES + 1).next_multiple_of(64);
/// For datagrams that the kernel has joined. An odd number of cache lines spreads the slots over the cache's sets.
const JOINED_SLOT_BYTES: usize = (64 << 10) + 64;
/// The most memory of a [`ReceiveBatch::joining`], which takes it as it is used.
pub const JOINING_BYTES: usize = BATCH * JOINED_SLOT_BYTES;
/// The most frames in one call, which may be more than its messages.
pub const SEND_FRAMES: usize = 4 * BATCH;
/// A segmented send must fit in one IP packet's length field.
const MAX_RUN_BYTES: usize = 65_000;
/// Kernels before 6.9 take no more.
const MAX_RUN_FRAMES: usize = 64;

#[derive(Clone, Copy)]
#[repr(C)]
union Address {
    v4: sockaddr_in,
    v6: sockaddr_in6,
    link: sockaddr_ll,
}

/// Room for a source address and a segment size.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Control([u8; 64]);

struct Headers {
    messages: [mmsghdr; BATCH],
    addresses: [Address; BATCH],
    controls: [Control; BATCH],
    vectors: [iovec; 2 * SEND_FRAMES],
}

// SAFETY: the pointers inside are set afresh before each call, and not used after it.
unsafe impl Send for Headers {}

impl Headers {
    fn new() -> Self {
        // SAFETY: these are C structures, for which zeroes are valid.
        unsafe { zeroed() }
    }

    /// Points message `at` to its address, its control data and its vectors.
    fn prepare(&mut self, at: usize, vectors: Range<usize>) -> &mut msghdr {
        let header = &mut self.messages[at].msg_hdr;
        header.msg_name = (&raw mut self.addresses[at]).cast();
        header.msg_namelen = size_of::<Address>() as u32;
        header.msg_control = (&raw mut self.controls[at]).cast();
        header.msg_controllen = size_of::<Control>();
        header.msg_iovlen = vectors.len();
        header.msg_iov = self.vectors[vectors].as_mut_ptr();
        header
    }
}

pub struct ReceiveBatch {
    headers: Headers,
    slots: Vec<u8>,
    slot_bytes: usize,
    /// The messages that have not been passed on, and how much of the first has.
    unread: Range<usize>,
    read_bytes: usize,
}

impl ReceiveBatch {
    /// For a packet socket.
    pub fn new() -> Box<Self> {
        Self::with_slots(SLOT_BYTES)
    }

    /// For a UDP socket, which is asked to join the datagrams of one sender where it can.
    pub fn joining(socket: &impl AsFd) -> Box<Self> {
        let joins = setsockopt(socket, sockopt::UdpGroSegment, &true).is_ok();
        Self::with_slots(if joins { JOINED_SLOT_BYTES } else { SLOT_BYTES })
    }

    fn with_slots(slot_bytes: usize) -> Box<Self> {
        let slots = vec![0; BATCH * slot_bytes];
        Box::new(Self { headers: Headers::new(), slots, slot_bytes, unread: 0..0, read_bytes: 0 })
    }

    /// Passes up to `wanted` datagrams to `each`, and returns how many. If that is all that were wanted, more may be
    /// waiting here, which the socket does not signal.
    pub fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        wanted: usize,
        mut each: impl FnMut(Peer, &[u8]),
    ) -> usize {
        if self.unread.is_empty() {
            self.unread = 0..self.fill(socket, wanted);
        }
        let mut count = 0;
        for at in self.unread.clone() {
            let message = &self.headers.messages[at];
            // SAFETY: the kernel has filled in this message, whose control data is a `Control`.
            let (local, datagram_bytes) = unsafe { read_controls(&message.msg_hdr) };
            let peer = Peer::Udp { remote: read_address(&self.headers.addresses[at]), local };
            let joined = &self.slots[at * self.slot_bytes..][..message.msg_len as usize];
            loop {
                if count == wanted {
                    return count;
                }
                let rest = &joined[self.read_bytes..];
                each(peer, &rest[..rest.len().min(datagram_bytes)]);
                count += 1;
                if rest.len() <= datagram_bytes {
                    break;
                }
                self.read_bytes += datagram_bytes;
            }
            (self.unread.start, self.read_bytes) = (at + 1, 0);
        }
        count
    }

    /// [`Self::receive`] for a packet socket.
    pub fn receive_frames(
        &mut self,
        socket: BorrowedFd<'_>,
        wanted: usize,
        mut each: impl FnMut(&sockaddr_ll, &[u8]),
    ) -> usize {
        let count = self.fill(socket, wanted);
        for (at, slot) in self.slots.chunks(self.slot_bytes).enumerate().take(count) {
            // SAFETY: it is plain data, and the union is initialised throughout.
            each(
                unsafe { &self.headers.addresses[at].link },
                &slot[..self.headers.messages[at].msg_len as usize],
            );
        }
        count
    }

    #[inline]
    fn fill(&mut self, socket: BorrowedFd<'_>, wanted: usize) -> usize {
        for (at, slot) in self.slots.chunks_mut(self.slot_bytes).enumerate().take(wanted) {
            self.headers.vectors[at] = iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
            self.headers.prepare(at, at..at + 1);
        }
        let messages = self.headers.messages[..wanted].as_mut_ptr();
        // SAFETY: each of these messages points to memory of the stated size within `self`.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                messages,
                wanted as u32,
                libc::MSG_WAITFORONE,
                std::ptr::null_mut(),
            )
        };
        count.max(0) as usize
    }
}

fn read_address(address: &Address) -> SocketAddr {
    // SAFETY: both forms are plain data, and the union is initialised throughout.
    let (v4, v6) = unsafe { (address.v4, address.v6) };
    if c_int::from(v4.sin_family) == libc::AF_INET {
        return (Ipv4Addr::from(v4.sin_addr.s_addr.to_ne_bytes()), u16::from_be(v4.sin_port)).into();
    }
    SocketAddrV6::new(v6.sin6_addr.s6_addr.into(), u16::from_be(v6.sin6_port), 0, v6.sin6_scope_id).into()
}

/// The address that a message was sent to, and the length of each datagram in it but the last. The socket asks for
/// no other control data.
///
/// # Safety
/// `header` points to a live [`Control`].
unsafe fn read_controls(header: &msghdr) -> (Option<SocketAddr>, usize) {
    let (mut local, mut datagram_bytes) = (None, usize::MAX);
    // SAFETY: a `Control` has room for both parts, each type says what follows its header, and any bytes are valid for those.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(part) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (part.cmsg_level, part.cmsg_type) {
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let address = data.cast::<in_pktinfo>().read_unaligned().ipi_spec_dst;
                    local = Some((address.s_addr.to_ne_bytes(), 0).into());
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let info = data.cast::<in6_pktinfo>().read_unaligned();
                    let address = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                    let zone = if address.is_unicast_link_local() { info.ipi6_ifindex } else { 0 };
                    local =
                        (!address.is_multicast()).then_some(SocketAddrV6::new(address, 0, 0, zone).into());
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    datagram_bytes = data.cast::<c_int>().read_unaligned().max(1) as usize
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
    (local, datagram_bytes)
}

/// How many of `frames`, each with its peer and its length, can go from the first on as one segmented send.
#[inline]
pub fn run_len<'a>(mut frames: impl Iterator<Item = (&'a Peer, usize)>) -> usize {
    let Some((peer, size)) = frames.next() else { return 0 };
    let mut count = 1;
    for (_, len) in frames.take_while(|&(next, len)| next == peer && len <= size) {
        if count == MAX_RUN_FRAMES || count * size + len > MAX_RUN_BYTES {
            break;
        }
        count += 1;
        if len < size {
            break;
        }
    }
    count
}

/// One datagram, or several of `segment_bytes` each but for the last.
pub struct Message<'a, P> {
    pub peer: &'a Peer,
    pub segment_bytes: Option<u16>,
    pub parts: P,
}

pub struct SendBatch(Headers);

impl SendBatch {
    pub fn new() -> Box<Self> {
        Box::new(Self(Headers::new()))
    }

    /// How many messages went, or why the first did not. There are at most [`BATCH`], with [`SEND_FRAMES`] frames
    /// of two parts each.
    pub fn send<'a, P: Iterator<Item = &'a [u8]>>(
        &mut self,
        socket: BorrowedFd<'_>,
        messages: impl Iterator<Item = Message<'a, P>>,
    ) -> io::Result<usize> {
        let (mut count, mut end) = (0, 0);
        for message in messages {
            let start = end;
            for part in message.parts.filter(|part| !part.is_empty()) {
                self.0.vectors[end] =
                    iovec { iov_base: part.as_ptr().cast_mut().cast(), iov_len: part.len() };
                end += 1;
            }
            let Peer::Udp { remote, local } = *message.peer else {
                // An Ethernet frame has its address in its own header.
                let header = self.0.prepare(count, start..end);
                (header.msg_name, header.msg_namelen, header.msg_controllen) = (std::ptr::null_mut(), 0, 0);
                count += 1;
                continue;
            };
            write_address(&mut self.0.addresses[count], remote);
            let (control, mut len) = (&mut self.0.controls[count], 0);
            match local {
                Some(SocketAddr::V4(local)) => {
                    let address = libc::in_addr { s_addr: u32::from_ne_bytes(local.ip().octets()) };
                    let info = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
                    control.put(&mut len, libc::IPPROTO_IP, libc::IP_PKTINFO, info);
                }
                Some(SocketAddr::V6(local)) => {
                    let info = in6_pktinfo {
                        ipi6_addr: libc::in6_addr { s6_addr: local.ip().octets() },
                        ipi6_ifindex: local.scope_id(),
                    };
                    control.put(&mut len, libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
                }
                None => {}
            }
            if let Some(bytes) = message.segment_bytes {
                control.put(&mut len, libc::SOL_UDP, libc::UDP_SEGMENT, bytes);
            }
            self.0.prepare(count, start..end).msg_controllen = len;
            count += 1;
        }
        // SAFETY: the messages point into `self` and to parts that outlive this call, and the kernel only reads those.
        let sent =
            unsafe { libc::sendmmsg(socket.as_raw_fd(), self.0.messages.as_mut_ptr(), count as u32, 0) };
        if sent < 0 { Err(io::Error::last_os_error()) } else { Ok(sent as usize) }
    }
}

impl Control {
    fn put<T>(&mut self, len: &mut usize, level: c_int, kind: c_int, value: T) {
        let used = size_of::<libc::cmsghdr>() + size_of::<T>();
        let control = self.0[*len..][..used].as_mut_ptr().cast::<libc::cmsghdr>();
        // SAFETY: the slice above holds the header and the value, and starts on a multiple of eight.
        unsafe {
            control.write(libc::cmsghdr { cmsg_len: used, cmsg_level: level, cmsg_type: kind });
            control.add(1).cast::<T>().write_unaligned(value);
        }
        *len += used.next_multiple_of(8);
    }
}

fn write_address(out: &mut Address, address: SocketAddr) {
    let port = address.port().to_be();
    match address {
        SocketAddr::V4(v4) => {
            let sin_addr = libc::in_addr { s_addr: u32::from_ne_bytes(v4.ip().octets()) };
            out.v4 =
                sockaddr_in { sin_family: libc::AF_INET as u16, sin_port: port, sin_addr, sin_zero: [0; 8] };
        }
        SocketAddr::V6(v6) => {
            out.v6 = sockaddr_in6 {
                sin6_family: libc::AF_INET6 as u16,
                sin6_port: port,
                sin6_flowinfo: 0,
                sin6_addr: libc::in6_addr { s6_addr: v6.ip().octets() },
                sin6_scope_id: v6.scope_id(),
            };
        }
    }
}

/// Takes one report from the socket's error queue: where the datagram was going, and what that means, if anything.
pub fn take_error(socket: BorrowedFd<'_>) -> Option<(SocketAddr, Option<Fault>)> {
    const ICMP_UNREACHABLE: u8 = 3;
    const ICMP6_UNREACHABLE: u8 = 1;
    // SAFETY: these are C structures, for which zeroes are valid.
    let (mut address, mut header): (Address, msghdr) = unsafe { zeroed() };
    let mut control = [0u64; 32];
    header.msg_name = (&raw mut address).cast();
    header.msg_namelen = size_of::<Address>() as u32;
    header.msg_control = control.as_mut_ptr().cast();
    header.msg_controllen = size_of_val(&control);
    // SAFETY: the header points to memory of the stated sizes, and to no data.
    if unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut header, libc::MSG_ERRQUEUE) } < 0 {
        return None;
    }
    let mut fault = None;
    // SAFETY: the kernel has just filled in the control data, and each type says what follows its header.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(&raw const header);
        while let Some(part) = next.as_ref() {
            if let (libc::IPPROTO_IP, libc::IP_RECVERR) | (libc::IPPROTO_IPV6, libc::IPV6_RECVERR) =
                (part.cmsg_level, part.cmsg_type)
                // The kernel cuts the last part short if other options have filled the buffer.
                && part.cmsg_len >= size_of::<libc::cmsghdr>() + size_of::<libc::sock_extended_err>()
            {
                let error = libc::CMSG_DATA(next).cast::<libc::sock_extended_err>().read_unaligned();
                fault = match (error.ee_origin, error.ee_type) {
                    _ if error.ee_errno as i32 == libc::EMSGSIZE => Some(Fault::MtuShrank),
                    (libc::SO_EE_ORIGIN_ICMP, ICMP_UNREACHABLE)
                    | (libc::SO_EE_ORIGIN_ICMP6, ICMP6_UNREACHABLE) => {
                        Some(Fault::Unreachable(error.ee_errno as i32))
                    }
                    // Such as a lost IP fragment, which says nothing of the next datagram.
                    _ => None,
                };
            }
            next = libc::CMSG_NXTHDR(&raw const header, next);
        }
    }
    Some((read_address(&address), fault))
}

/// What the kernel knows of the path of a socket that is connected to `remote`.
pub fn path_mtu(probe: BorrowedFd<'_>, remote: SocketAddr) -> Option<usize> {
    let (level, name) = if remote.is_ipv4() {
        (libc::IPPROTO_IP, libc::IP_MTU)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_MTU)
    };
    let (mut mtu, mut len): (c_int, libc::socklen_t) = (0, size_of::<c_int>() as u32);
    // SAFETY: the option is one `int`, and `len` says so.
    let result =
        unsafe { libc::getsockopt(probe.as_raw_fd(), level, name, (&raw mut mtu).cast(), &raw mut len) };
    (result == 0).then_some(mtu as usize)
}

/// What TCP holds back, and what it has passed to the interface's queue. That leaves out what is on its way and
/// awaits acknowledgement, which a long path has much of without any congestion.
pub fn unsent_tcp_bytes(socket: BorrowedFd<'_>) -> usize {
    const SO_MEMINFO: c_int = 55;
    let (mut held, mut memory): (c_int, [u32; 3]) = (0, [0; 3]);
    let mut len = size_of_val(&memory) as libc::socklen_t;
    // SAFETY: the request writes one `int`, and the option at most `len` bytes.
    unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCOUTQNSD as _, &raw mut held);
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_MEMINFO,
            memory.as_mut_ptr().cast(),
            &raw mut len,
        );
    }
    held as usize + memory[libc::SK_MEMINFO_WMEM_ALLOC as usize] as usize
}

pub fn unsent_bytes(socket: BorrowedFd<'_>) -> usize {
    let mut bytes: c_int = 0;
    // SAFETY: this request writes one `int`.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes as usize
}
