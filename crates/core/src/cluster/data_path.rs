//! Which way Data comes when its owner misses. The member that redirects an Interest chooses, and says so in the
//! Interest, so members need not agree.

use h2c_wire::ccnx::key;

use crate::faces::FaceId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DataPath {
    /// The owner fetches it, and caches it.
    #[default]
    Symmetric,
    /// We fetch it, and the owner gets none.
    Asymmetric,
    /// We fetch it, and the owner gets a copy.
    Multicast,
}

/// A member's face, whether a prefix is CCNx's, and the prefix. NDN's `/` does not cover CCNx's names.
type Covered = (FaceId, bool, Vec<u8>);

/// This router's choice, and the exceptions to it.
#[derive(Clone, Debug, Default)]
pub struct DataPaths {
    usual: DataPath,
    /// Sorted, and none covers another. So only the last that does not come after a name can cover it.
    on_path: Vec<Covered>,
}

fn covers((face, is_ccnx, prefix): &Covered, owner: FaceId, name: &[u8]) -> bool {
    *face == owner && *is_ccnx == key::is_key(name) && name.starts_with(prefix)
}

impl DataPaths {
    /// `on_path` gives the prefixes for which a member lies on our way to the origin.
    pub fn new(usual: DataPath, on_path: impl IntoIterator<Item = (FaceId, Vec<u8>)>) -> Self {
        let mut on_path: Vec<_> =
            on_path.into_iter().map(|(face, prefix)| (face, key::is_key(&prefix), prefix)).collect();
        on_path.sort();
        on_path.dedup_by(|later, earlier| covers(earlier, later.0, &later.2));
        Self { usual, on_path }
    }

    /// Where the owner is on the way anyway, all three come to the same.
    #[inline]
    pub fn of(&self, owner: FaceId, name: &[u8]) -> DataPath {
        if self.usual == DataPath::Symmetric || self.is_on_path(owner, name) {
            DataPath::Symmetric
        } else {
            self.usual
        }
    }

    fn is_on_path(&self, owner: FaceId, name: &[u8]) -> bool {
        let wanted = (owner, key::is_key(name), name);
        let after =
            self.on_path.partition_point(|(face, is_ccnx, prefix)| (*face, *is_ccnx, &prefix[..]) <= wanted);
        self.on_path[..after].last().is_some_and(|covered| covers(covered, owner, name))
    }
}

#[cfg(test)]
mod tests {
    use h2c_wire::testing::name;

    use super::*;

    #[test]
    fn a_member_is_on_the_path_only_for_names_under_its_own_prefixes() {
        let listed =
            [(1, "/a/b"), (1, "/a"), (1, "/c/d"), (1, "ccnx:/e"), (2, "/"), (2, "/z"), (3, "ccnx:/")];
        let paths = DataPaths::new(DataPath::Multicast, listed.map(|(face, uri)| (FaceId(face), name(uri))));
        for (uri, members) in [
            ("/a", &[1, 2][..]),
            ("/a/z", &[1, 2]),
            ("/ab", &[2]),
            ("/c", &[2]),
            ("/c/d/seg=1", &[1, 2]),
            ("/e", &[2]),
            ("ccnx:/a", &[3]),
            ("ccnx:/e/f", &[1, 3]),
        ] {
            let is_on_path = |&face: &u32| paths.of(FaceId(face), &name(uri)) == DataPath::Symmetric;
            assert_eq!((0..5).filter(is_on_path).collect::<Vec<_>>(), members, "{uri}");
        }
    }
}
