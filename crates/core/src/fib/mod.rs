//! The FIB: each prefix's next hops. Child-inherit is resolved at lookup, so a change touches one entry.

mod prefix_map;

use arrayvec::ArrayVec;
use h2c_wire::name;
use smallvec::SmallVec;

pub use self::prefix_map::{MAX_DEPTH, PrefixMap};
use crate::faces::FaceId;

/// The most next hops that one Interest can have.
pub const MAX_NEXT_HOPS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// For names whose longest match is this entry.
    Own,
    /// For longer entries to inherit.
    Heritable,
    OwnAndHeritable,
    /// Keeps this entry from inheriting the face.
    Masked,
}

/// A face to which a route leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hop {
    /// The route's cost. Lower is better.
    pub cost: u64,
    /// The face.
    pub face: FaceId,
    #[doc(hidden)]
    pub role: Role,
}

#[doc(hidden)]
impl Hop {
    pub fn own(face: FaceId, cost: u64) -> Self {
        Self { cost, face, role: Role::Own }
    }
}

pub type NextHops = ArrayVec<Hop, MAX_NEXT_HOPS>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FibEntry {
    /// By rising cost.
    pub hops: SmallVec<[Hop; 1]>,
    /// Takes the heritable hops of shorter entries.
    pub inherits: bool,
    /// Longer entries inherit nothing from above this one.
    pub captures: bool,
}

/// Removes the hops that are not `wanted`, which is seldom any.
#[inline(always)]
pub(crate) fn keep(hops: &mut NextHops, wanted: impl Fn(&Hop) -> bool) {
    if !hops.iter().all(&wanted) {
        hops.retain(|hop| wanted(hop));
    }
}

pub type Fib = PrefixMap<FibEntry>;

impl Fib {
    /// The longest prefix of `name` that has an entry.
    pub fn longest_prefix<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        self.longest(name, usize::MAX).map(|(len, _)| &name[..len])
    }

    /// Fills the empty `hops` from the longest entry that has any for `name`, by rising cost.
    #[inline(always)]
    pub fn next_hops(&self, name: &[u8], hops: &mut NextHops) {
        if self.hops_of_longest(name, hops) && hops.is_empty() {
            self.next_hops_above(name, hops);
        }
    }

    /// Fills the empty `hops` from the longest entry for `name`, with what it inherits. False if none matches.
    #[inline(always)]
    pub fn hops_of_longest(&self, name: &[u8], hops: &mut NextHops) -> bool {
        let Some((len, entry)) = self.longest(name, usize::MAX) else { return false };
        match entry.hops[..] {
            [only @ Hop { role: Role::Own | Role::OwnAndHeritable, .. }]
                if !entry.inherits || !self.may_match_below(len) =>
            {
                hops.push(only)
            }
            _ => Self::resolve(entry, self.matches(name, len), hops),
        }
        true
    }

    #[inline(never)]
    fn resolve<'a>(entry: &FibEntry, mut matches: impl Iterator<Item = &'a FibEntry>, hops: &mut NextHops) {
        entry.hops.iter().filter(|hop| hop.role != Role::Heritable).for_each(|&hop| _ = hops.try_push(hop));
        let own = hops.len();
        while let Some(ancestor) = entry.inherits.then(|| matches.next()).flatten() {
            for &hop in
                ancestor.hops.iter().filter(|hop| matches!(hop.role, Role::Heritable | Role::OwnAndHeritable))
            {
                if hops.iter().all(|nearer| nearer.face != hop.face) {
                    let _ = hops.try_push(hop);
                }
            }
            if ancestor.captures {
                break;
            }
        }
        if hops.len() > own {
            hops.sort_unstable_by_key(|hop| (hop.cost, hop.face));
        }
        keep(hops, |hop| hop.role != Role::Masked);
    }

    /// An entry whose hops have all been removed from the FIB stays for its heirs, but matches nothing.
    #[cold]
    fn next_hops_above(&self, name: &[u8], hops: &mut NextHops) {
        let matched = self.longest(name, usize::MAX).map(|(len, _)| len);
        let shorter =
            std::iter::once(0).chain(name::prefix_lens(name)).take_while(|&len| Some(len) < matched).last();
        if let Some(len) = shorter.filter(|&len| name::is_under(name, &name[..len])) {
            self.next_hops(&name[..len], hops);
        }
    }
}
