//! memif's control socket: 128-byte messages, each with at most one descriptor.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use socket2::{Domain, SockAddr, Socket, Type};

pub const MESSAGE_BYTES: usize = 128;
/// The most descriptors that Linux passes in one message. With room for all, none can leak unseen.
const MAX_PASSED: usize = 253;

/// `@name` is in the abstract namespace, which is DPDK's default.
fn address(path: &Path) -> io::Result<SockAddr> {
    match path.as_os_str().as_bytes() {
        [b'@', name @ ..] => SockAddr::unix(std::ffi::OsStr::from_bytes(&[&[0], name].concat())),
        _ => SockAddr::unix(path),
    }
}

/// Bound, but not yet listening.
pub fn listen(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    socket.bind(&address(path)?)?;
    Ok(socket)
}

pub fn connect(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    socket.connect(&address(path)?)?;
    Ok(socket)
}

pub fn send(socket: &Socket, message: &[u8; MESSAGE_BYTES], fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let fds: Vec<RawFd> = fd.iter().map(AsRawFd::as_raw_fd).collect();
    let controls = [ControlMessage::ScmRights(&fds)];
    sendmsg::<()>(
        socket.as_raw_fd(),
        &[IoSlice::new(message)],
        &controls[..fds.len()],
        MsgFlags::MSG_NOSIGNAL,
        None,
    )?;
    Ok(())
}

pub fn receive(socket: &Socket) -> io::Result<([u8; MESSAGE_BYTES], Option<File>)> {
    let mut message = [0; MESSAGE_BYTES];
    let mut space = nix::cmsg_space!([RawFd; MAX_PASSED], libc::ucred);
    let mut slices = [IoSliceMut::new(&mut message)];
    let received =
        recvmsg::<()>(socket.as_raw_fd(), &mut slices, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut files = Vec::new();
    for control in received.cmsgs()? {
        if let ControlMessageOwned::ScmRights(fds) = control {
            // SAFETY: the kernel has just opened these for us, and nothing else owns them.
            files.extend(fds.into_iter().map(|fd| unsafe { File::from_raw_fd(fd) }));
        }
    }
    match received.bytes {
        MESSAGE_BYTES => Ok((message, files.pop())),
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Err(io::Error::other("a control message has the wrong size")),
    }
}

/// Empties an eventfd, whatever its flags.
pub fn read_without_waiting(eventfd: &File) {
    let mut count = 0u64;
    let vector = libc::iovec { iov_base: (&raw mut count).cast(), iov_len: size_of::<u64>() };
    // SAFETY: the one vector covers `count`.
    unsafe { libc::preadv2(eventfd.as_raw_fd(), &raw const vector, 1, -1, libc::RWF_NOWAIT) };
}
