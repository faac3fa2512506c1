//! The RIB: routes with cost, origin, flags and expiry, and the FIB entries that follow from them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use h2c_mem::time::Time;
use h2c_wire::mgmt::Response;
pub use h2c_wire::mgmt::{ROUTE_CAPTURE, ROUTE_CHILD_INHERIT};
use h2c_wire::name;
use smallvec::SmallVec;

use crate::cluster::data_path::DataPaths;
use crate::faces::FaceId;
use crate::fib::{FibEntry, Hop, MAX_DEPTH, MAX_NEXT_HOPS, Role};
use crate::routes::{Change, MAX_STRATEGY_CHOICES, Routes, RoutesWriter};
use crate::strategy::Choice;

type Prefix = Arc<[u8]>;

/// A name is held here, in both copies of the FIB, and in the change on its way to the second.
pub const NAME_COPIES: usize = 4;
/// The room for all strategy choices: for each, the copies of a prefix of 64 bytes, and a strategy with no parameters.
pub const STRATEGY_BYTES: usize = (NAME_COPIES * 64 + 96) * MAX_STRATEGY_CHOICES;
/// Removals are published early once so many bytes of them are waiting.
const MAX_UNPUBLISHED_BYTES: usize = 1 << 20;

/// The room for the prefixes of so many routes.
pub fn route_name_bytes(routes: usize) -> usize {
    (1 << 20) + 128 * routes
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub face: FaceId,
    pub origin: u64,
    pub cost: u64,
    pub flags: u64,
    pub expiry: Option<Time>,
}

#[derive(Default)]
struct Entry {
    routes: SmallVec<[Route; 1]>,
    /// Direct changes to the FIB: a cost, or `None` for a removed hop. Each stands until its face's routes change.
    edits: Vec<(FaceId, Option<u64>)>,
}

impl Entry {
    fn len(&self) -> usize {
        self.routes.len() + self.edits.len()
    }

    fn faces(&self) -> impl Iterator<Item = FaceId> {
        self.routes.iter().map(|route| route.face).chain(self.edits.iter().map(|edit| edit.0))
    }

    fn to_fib(&self) -> FibEntry {
        let captures = self.routes.iter().any(|route| route.flags & ROUTE_CAPTURE != 0);
        let mut entry =
            FibEntry { hops: SmallVec::new(), inherits: !self.routes.is_empty() && !captures, captures };
        for face in self.faces().collect::<BTreeSet<_>>() {
            let routes = || self.routes.iter().filter(|route| route.face == face);
            let edit = self.edits.iter().find(|edit| edit.0 == face);
            let own = edit.map_or(routes().map(|route| route.cost).min(), |edit| edit.1);
            let heritable =
                routes().filter(|route| route.flags & ROUTE_CHILD_INHERIT != 0).map(|route| route.cost).min();
            let role = match own {
                Some(_) if own == heritable => Role::OwnAndHeritable,
                Some(_) => Role::Own,
                None => Role::Masked,
            };
            entry.hops.push(Hop { cost: own.unwrap_or(0), face, role });
            entry.hops.extend(heritable.filter(|_| own != heritable).map(|cost| Hop {
                cost,
                face,
                role: Role::Heritable,
            }));
        }
        entry.hops.sort_by_key(|hop| hop.cost);
        entry
    }
}

pub struct Rib {
    entries: BTreeMap<Prefix, Entry>,
    by_face: HashMap<FaceId, BTreeSet<Prefix>>,
    expiries: BTreeSet<(Time, Prefix)>,
    strategies: BTreeMap<Vec<u8>, Choice>,
    len: usize,
    limit: usize,
    route_name_bytes: usize,
    strategy_bytes: usize,
    unpublished_bytes: usize,
    writer: RoutesWriter,
    has_new_hops: bool,
    /// The prefixes whose routes have changed, while anyone wants to know.
    changed: Option<BTreeSet<Prefix>>,
}

fn choice_bytes(prefix: &[u8], choice: &Choice) -> usize {
    NAME_COPIES * prefix.len() + choice.memory_bytes()
}

fn check_depth(prefix: &[u8]) -> Result<(), Response> {
    match name::depth(prefix) {
        ..=MAX_DEPTH => Ok(()),
        _ => Err(Response::error(414, format!("A prefix cannot exceed {MAX_DEPTH} components"))),
    }
}

impl Rib {
    /// `writer` was made for `limit` entries.
    pub fn new(writer: RoutesWriter, limit: usize) -> Self {
        let (entries, by_face, expiries, strategies) = Default::default();
        Self {
            entries,
            by_face,
            expiries,
            strategies,
            len: 0,
            limit,
            route_name_bytes: 0,
            strategy_bytes: 0,
            unpublished_bytes: 0,
            writer,
            has_new_hops: false,
            changed: None,
        }
    }

    /// Routes and direct next hops.
    pub fn route_count(&self) -> usize {
        self.len
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn prefixes(&self) -> usize {
        self.entries.len()
    }

    /// Shows the workers every change so far. True if any added a next hop.
    pub fn publish(&mut self) -> bool {
        self.flush();
        std::mem::take(&mut self.has_new_hops)
    }

    fn flush(&mut self) {
        self.writer.flush();
        self.unpublished_bytes = 0;
    }

    /// One closed face can change every entry, and many can close at once.
    fn flush_if_large(&mut self) {
        if self.unpublished_bytes > MAX_UNPUBLISHED_BYTES {
            self.flush();
        }
    }

    /// Reads the FIB as of the last [`Self::publish`].
    pub fn read<R>(&self, read: impl FnOnce(&Routes) -> R) -> R {
        read(&self.writer.enter().expect("we hold the writer"))
    }

    /// In NDN's canonical order, which is byte order for names with shortest headers.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[Route])> {
        self.entries.iter().map(|(prefix, entry)| (&prefix[..], &entry.routes[..]))
    }

    pub fn route(&self, prefix: &[u8], face: FaceId, origin: u64) -> Option<Route> {
        self.entries
            .get(prefix)?
            .routes
            .iter()
            .copied()
            .find(|route| (route.face, route.origin) == (face, origin))
    }

    pub fn routes(&self, prefix: &[u8]) -> &[Route] {
        self.entries.get(prefix).map_or(&[], |entry| &entry.routes)
    }

    /// The routes of `prefix` and of every longer one.
    pub fn routes_under<'a>(&'a self, prefix: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a Route)> {
        let entries = self.entries.range::<[u8], _>((Included(prefix), Unbounded));
        (entries.take_while(move |(name, _)| name.starts_with(prefix)))
            .flat_map(|(name, entry)| entry.routes.iter().map(|route| (&name[..], route)))
    }

    /// How many prefixes have a route to `face`.
    pub fn prefixes_of(&self, face: FaceId) -> usize {
        self.by_face.get(&face).map_or(0, BTreeSet::len)
    }

    /// Whether less than half is used of each limit that a new route for `prefix` counts against.
    pub fn is_under_half_full(&self, prefix: &[u8]) -> bool {
        self.len < self.limit / 2
            && self.route_name_bytes < route_name_bytes(self.limit) / 2
            && self.routes(prefix).len() < MAX_NEXT_HOPS / 2
    }

    /// Starts or stops noting changes. At the start, every prefix counts as changed.
    pub fn note_changes(&mut self, on: bool) {
        self.changed = on.then(|| self.entries.keys().cloned().collect());
    }

    pub fn take_changes(&mut self) -> BTreeSet<Arc<[u8]>> {
        self.changed.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Whether any route leads to `face`.
    pub fn uses(&self, face: FaceId) -> bool {
        self.prefixes_of(face) > 0
    }

    pub fn register(&mut self, prefix: &[u8], route: Route) -> Result<(), Response> {
        let is_same = |other: &Route| (other.face, other.origin) == (route.face, route.origin);
        self.check_room(prefix, |entry| entry.routes.iter().any(is_same))?;
        self.change(prefix, |entry| {
            entry.routes.retain(|other| !is_same(other));
            entry.routes.push(route);
            entry.edits.retain(|edit| edit.0 != route.face);
        });
        Ok(())
    }

    pub fn unregister(&mut self, prefix: &[u8], face: FaceId, origin: u64) {
        self.change(prefix, |entry| {
            let before = entry.routes.len();
            entry.routes.retain(|route| (route.face, route.origin) != (face, origin));
            entry.edits.retain(|edit| edit.0 != face || entry.routes.len() == before);
        });
    }

    /// Sets a next hop's cost directly, or removes it.
    pub fn edit_fib(&mut self, prefix: &[u8], face: FaceId, cost: Option<u64>) -> Result<(), Response> {
        if cost.is_none() && !self.entries.contains_key(prefix) {
            return Ok(());
        }
        self.check_room(prefix, |entry| entry.edits.iter().any(|edit| edit.0 == face))?;
        self.change(prefix, |entry| {
            entry.edits.retain(|edit| edit.0 != face);
            entry.edits.push((face, cost));
        });
        Ok(())
    }

    pub fn remove_face(&mut self, face: FaceId) {
        for prefix in self.by_face.remove(&face).unwrap_or_default() {
            self.change(&prefix, |entry| {
                entry.routes.retain(|route| route.face != face);
                entry.edits.retain(|edit| edit.0 != face);
            });
            self.flush_if_large();
        }
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.expiries.first().map(|first| first.0)
    }

    pub fn expire(&mut self, now: Time) {
        while let Some((_, prefix)) = self.expiries.first().filter(|first| first.0 <= now).cloned() {
            self.change(&prefix, |entry| {
                entry.routes.retain(|route| route.expiry.is_none_or(|expiry| expiry > now))
            });
            self.flush_if_large();
        }
    }

    fn check_room(&mut self, prefix: &[u8], replaces: impl Fn(&Entry) -> bool) -> Result<(), Response> {
        check_depth(prefix)?;
        self.has_new_hops = true;
        match self.entries.get(prefix) {
            Some(entry) if replaces(entry) => Ok(()),
            Some(entry) if entry.len() >= MAX_NEXT_HOPS => {
                Err(Response::error(503, format!("A prefix cannot have more than {MAX_NEXT_HOPS} routes")))
            }
            _ if self.len >= self.limit => Err(Response::error(
                503,
                format!("The limit of {} routes is reached (limits.routes)", self.limit),
            )),
            None if self.route_name_bytes + prefix.len() > route_name_bytes(self.limit) => {
                Err(Response::error(503, "The memory for the routes' prefixes is used up (limits.routes)"))
            }
            _ => Ok(()),
        }
    }

    /// Applies `edit` to one entry, and brings the indices and the FIB in line.
    fn change(&mut self, prefix: &[u8], edit: impl FnOnce(&mut Entry)) {
        let (prefix, mut entry) =
            self.entries.remove_entry(prefix).unwrap_or_else(|| (prefix.into(), Entry::default()));
        self.len -= entry.len();
        if entry.len() > 0 {
            self.route_name_bytes -= prefix.len();
        }
        for face in entry.faces() {
            self.by_face.get_mut(&face).map(|prefixes| prefixes.remove(&prefix));
        }
        entry
            .routes
            .iter()
            .filter_map(|route| route.expiry)
            .for_each(|at| _ = self.expiries.remove(&(at, prefix.clone())));

        edit(&mut entry);
        if let Some(changed) = &mut self.changed {
            changed.insert(prefix.clone());
        }
        entry.edits.retain(|edit| edit.1.is_some() || !entry.routes.is_empty());
        entry.routes.shrink_to_fit();
        entry.edits.shrink_to_fit();

        self.len += entry.len();
        self.unpublished_bytes += size_of::<Change>() + prefix.len() + entry.len() * size_of::<Hop>();
        entry.faces().for_each(|face| _ = self.by_face.entry(face).or_default().insert(prefix.clone()));
        self.expiries.extend(entry.routes.iter().filter_map(|route| Some((route.expiry?, prefix.clone()))));
        self.writer.append(Change::Fib(prefix[..].into(), (entry.len() > 0).then(|| entry.to_fib())));
        if entry.len() > 0 {
            self.route_name_bytes += prefix.len();
            self.entries.insert(prefix, entry);
        }
    }

    pub fn strategies(&self) -> impl Iterator<Item = (&[u8], &Choice)> {
        self.strategies.iter().map(|(prefix, strategy)| (&prefix[..], strategy))
    }

    pub fn strategy(&self, prefix: &[u8]) -> Option<Choice> {
        self.strategies.get(prefix).cloned()
    }

    pub fn set_strategy(&mut self, prefix: &[u8], choice: Choice) -> Result<(), Response> {
        check_depth(prefix)?;
        let replaced = self.strategies.get(prefix).map(|old| choice_bytes(prefix, old));
        if replaced.is_none() && self.strategies.len() >= MAX_STRATEGY_CHOICES {
            return Err(Response::error(
                503,
                format!("The limit of {MAX_STRATEGY_CHOICES} strategy choices is reached"),
            ));
        }
        let bytes = self.strategy_bytes - replaced.unwrap_or(0) + choice_bytes(prefix, &choice);
        if bytes > STRATEGY_BYTES {
            return Err(Response::error(503, "The memory for the strategy choices' prefixes is used up"));
        }
        self.strategy_bytes = bytes;
        self.strategies.insert(prefix.to_vec(), choice.clone());
        // A lookup that finds nothing means the default, which saves most Interests a probe.
        let is_implied = prefix.is_empty() && choice == Choice::default();
        self.writer.append(Change::Strategy(prefix.into(), (!is_implied).then_some(choice)));
        Ok(())
    }

    pub fn set_data_paths(&mut self, paths: DataPaths) {
        self.writer.append(Change::DataPaths(paths.into()));
    }

    pub fn unset_strategy(&mut self, prefix: &[u8]) {
        if let Some(choice) = self.strategies.remove(prefix) {
            self.strategy_bytes -= choice_bytes(prefix, &choice);
        }
        self.writer.append(Change::Strategy(prefix.into(), None));
    }
}
