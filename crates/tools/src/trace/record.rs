//! What a reader gives the collector: the layout of a file, and then its records.

use std::ops::{Index, IndexMut};

/// What a field is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Key,
    Size,
    Time,
    Date,
    Host,
    Query,
    /// Two more parts of the key, such as a photo's format and scale.
    Variant,
    SecondVariant,
    Method,
    Status,
    /// How many requests the record stands for.
    Count,
    /// A number, or all of a `Range` header.
    RangeStart,
    RangeEnd,
}

impl Role {
    pub const ALL: [Self; 13] = {
        use Role::*;
        [
            Key,
            Size,
            Time,
            Date,
            Host,
            Query,
            Variant,
            SecondVariant,
            Method,
            Status,
            Count,
            RangeStart,
            RangeEnd,
        ]
    };
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ByRole<T>([T; Role::ALL.len()]);

impl<T> Index<Role> for ByRole<T> {
    type Output = T;

    #[inline]
    fn index(&self, role: Role) -> &T {
        &self.0[role as usize]
    }
}

impl<T> IndexMut<Role> for ByRole<T> {
    #[inline]
    fn index_mut(&mut self, role: Role) -> &mut T {
        &mut self.0[role as usize]
    }
}

/// The fields of one line. Those that it lacks are empty.
pub type Record<'a> = ByRole<&'a [u8]>;

#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// The value of `--trace-format` that reads it.
    pub format: &'static str,
    /// For people, as are the next five, which say where each field is.
    pub description: String,
    pub key: String,
    pub size: Option<String>,
    pub time: Option<String>,
    pub method: Option<String>,
    pub status: Option<String>,
    /// A host is part of the key.
    pub has_host: bool,
    /// Its hosts have the same content, as the servers of one site do.
    pub has_alike_hosts: bool,
    /// The size is the object's, and not that of what was sent.
    pub has_whole_sizes: bool,
    pub has_ranges: bool,
}

impl Layout {
    pub fn new(format: &'static str, description: &str, key: &str) -> Self {
        Self { format, description: description.into(), key: key.into(), ..Self::default() }
    }
}

/// Why a line or a packet is no request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Method(&'static str),
    Status(u16),
    NoSize,
    /// It is what the format holds besides requests, such as Data.
    Other(&'static str),
    /// It does not fit the format. A file that is mostly so is refused.
    Unreadable(&'static str),
}

impl Cause {
    pub const PARTIAL_PACKET: Self = Self::Unreadable("packets that are malformed or were captured in part");
    pub const ZERO_BYTES: Self = Self::Unreadable("lines with zero bytes");

    /// What to do about a file that is mostly so.
    pub fn advice(self) -> &'static str {
        match self {
            Self::PARTIAL_PACKET => "capture whole packets, as with tcpdump -s 0",
            Self::ZERO_BYTES => "if it is UTF-16, it needs its byte-order mark",
            _ => "check --trace-format and --column, or take those out",
        }
    }
}

impl std::fmt::Display for Cause {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Method(method) => write!(f, "method {method}"),
            Self::Status(status) => write!(f, "status {status}"),
            Self::NoSize => f.write_str("no size"),
            Self::Other(what) | Self::Unreadable(what) => f.write_str(what),
        }
    }
}
