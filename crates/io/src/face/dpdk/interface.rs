//! What the kernel says of one of its network interfaces, in this process's namespace.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

/// `ETHTOOL_GLINK`. The carrier changes at once, while the interface's flags can lag by a second.
const GET_CARRIER: u32 = 10;

pub struct Interface {
    name: Vec<u8>,
    /// Zero if it is known only by name.
    index: u32,
    socket: Socket,
}

impl Interface {
    pub fn named(name: &[u8]) -> io::Result<Self> {
        Ok(Self { name: name.into(), index: 0, socket: Socket::new(Domain::UNIX, Type::DGRAM, None)? })
    }

    /// The interface passes all multicast for as long as this lasts, which DPDK's drivers cannot ask of it.
    pub fn with_all_multicast(index: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        let wish = libc::packet_mreq {
            mr_ifindex: index as i32,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        // SAFETY: the option's value is this structure, and its size is given.
        let result = unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_ADD_MEMBERSHIP,
                (&raw const wish).cast(),
                size_of_val(&wish) as u32,
            )
        };
        nix::errno::Errno::result(result)?;
        Ok(Self { name: nix::net::if_::if_indextoname(index)?.into_bytes(), index, socket })
    }

    /// `data` is for requests that point to more.
    fn ask(&self, request: libc::c_ulong, data: &mut [u32; 2]) -> Option<libc::ifreq> {
        // SAFETY: zeroes are a valid `ifreq` and the name stays terminated. Each request made here writes only
        // within it, or to the two words of `data`.
        unsafe {
            let mut answer: libc::ifreq = std::mem::zeroed();
            answer.ifr_name[..libc::IFNAMSIZ - 1]
                .iter_mut()
                .zip(&self.name)
                .for_each(|(out, &byte)| *out = byte as _);
            answer.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
            (libc::ioctl(self.socket.as_raw_fd(), request as _, &raw mut answer) == 0).then_some(answer)
        }
    }

    /// `None` if there is no such interface.
    pub fn mtu(&self) -> Option<u32> {
        // SAFETY: this request fills in this field.
        self.ask(libc::SIOCGIFMTU, &mut [0; 2]).map(|answer| unsafe { answer.ifr_ifru.ifru_mtu as u32 })
    }

    /// A new interface of the same name is another one, which the driver's sockets know nothing of.
    pub fn is_gone(&self) -> bool {
        // SAFETY: this request fills in this field.
        let index = |answer: libc::ifreq| unsafe { answer.ifr_ifru.ifru_ifindex as u32 };
        self.ask(libc::SIOCGIFINDEX, &mut [0; 2]).map(index) != Some(self.index)
    }

    pub fn has_link(&self) -> bool {
        let mut carrier = [GET_CARRIER, 0];
        if self.ask(libc::SIOCETHTOOL, &mut carrier).is_some() {
            return carrier[1] != 0;
        }
        // SAFETY: this request fills in this field.
        let flags =
            self.ask(libc::SIOCGIFFLAGS, &mut [0; 2]).map(|answer| unsafe { answer.ifr_ifru.ifru_flags });
        flags.is_some_and(|flags| i32::from(flags) & libc::IFF_RUNNING != 0)
    }
}
