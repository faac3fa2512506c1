//! Names as other programs see them.

use std::fmt;
use std::str::FromStr;

use super::tlv::{Reader, Writer};
use super::uri::{self, Uri};
use super::{ccnx, name};

/// A checked name, borrowed from a packet or a [`NameBuf`]. It prints as a URI, such as `/video/seg=3`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name<'a>(&'a [u8]);

/// One component of a [`Name`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Component<'a> {
    /// Its TLV type, such as 8 for a generic component and 50 for a segment number.
    pub kind: u32,
    /// Its bytes, without the type and the length.
    pub value: &'a [u8],
}

impl<'a> Name<'a> {
    /// `bytes` are a name, or a CCNx key, that has been checked.
    #[doc(hidden)]
    #[inline(always)]
    pub fn from_checked(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The encoded components. A CCNx name is given in the NDN encoding by which the router knows it.
    #[inline(always)]
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    /// Whether it is a CCNx name.
    pub fn is_ccnx(self) -> bool {
        ccnx::key::is_key(self.0)
    }

    /// The components of [`Self::as_bytes`], first to last.
    pub fn components(self) -> impl Iterator<Item = Component<'a>> {
        Reader::new(self.0).map(|element| Component { kind: element.kind, value: element.value() })
    }

    /// The name without its last component, or `None` for `/` and `ccnx:/`.
    pub fn parent(self) -> Option<Self> {
        let mut components = Reader::new(self.0).map(|element| (element.kind, element.start));
        let (mut before, mut last) = (None, components.next()?);
        for next in components {
            before = Some(std::mem::replace(&mut last, next));
        }
        // A CCNx segment that has a type of its own is two components.
        let typed = before.filter(|&(kind, _)| self.is_ccnx() && kind == ccnx::key::SEGMENT_TYPE);
        let parent = &self.0[..typed.unwrap_or(last).1];
        name::is_under(self.0, parent).then_some(Self(parent))
    }

    /// Whether it is `prefix` or lies under it. No CCNx name lies under NDN's `/`.
    pub fn starts_with(self, prefix: Name<'_>) -> bool {
        name::is_under(self.0, prefix.0)
    }

    /// A copy that owns its bytes.
    pub fn to_buf(self) -> NameBuf {
        NameBuf(self.0.into())
    }
}

impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&Uri(self.0).to_string())
    }
}

impl fmt::Debug for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A name that owns its bytes. Parse one from a URI, such as `/video/v=1/seg=0` or `ccnx:/video`.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NameBuf(Vec<u8>);

impl NameBuf {
    /// The name, borrowed.
    pub fn as_name(&self) -> Name<'_> {
        Name(&self.0)
    }

    /// The name with a generic component, or a CCNx name segment, at its end.
    #[must_use]
    pub fn with_component(mut self, value: impl AsRef<[u8]>) -> Self {
        self.0.put_element(name::GENERIC, value.as_ref());
        self
    }

    /// The name with a segment number at its end, or for CCNx a chunk number of type 5.
    #[must_use]
    pub fn with_segment(mut self, number: u64) -> Self {
        if self.as_name().is_ccnx() {
            self.0.put_element(ccnx::key::SEGMENT_TYPE, &ccnx::DEFAULT_CHUNK_TYPE.to_be_bytes());
        }
        self.0.put_number(name::SEGMENT, number);
        self
    }
}

impl<'a> From<&'a NameBuf> for Name<'a> {
    fn from(name: &'a NameBuf) -> Self {
        name.as_name()
    }
}

impl FromStr for NameBuf {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        uri::parse(text).map(Self).map_err(|error| NameError(format!("{error:#}")))
    }
}

impl fmt::Display for NameBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.as_name(), f)
    }
}

impl fmt::Debug for NameBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Why a text is not a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NameError(String);

impl fmt::Display for NameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NameError {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_grow_and_shrink_by_whole_components_in_both_formats() {
        for (root, number) in [("/", "seg=300"), ("ccnx:/", "chunk=300")] {
            let name = root.parse::<NameBuf>().unwrap().with_component("a b").with_segment(300);
            let ancestors = std::iter::successors(Some(name.as_name()), |name| name.parent());
            let texts: Vec<_> = ancestors.map(|name| name.to_string()).collect();
            assert_eq!(texts, [format!("{root}a%20b/{number}"), format!("{root}a%20b"), root.into()]);
            assert_eq!(texts[0].parse(), Ok(name.clone()));
            assert_eq!(name.as_name().starts_with(NameBuf::default().as_name()), root == "/");
        }
        assert!("a".parse::<NameBuf>().unwrap_err().to_string().contains("must start with a slash"));
    }
}
