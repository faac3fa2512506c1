//! What the routers of a cluster must agree on: who owns each segment, and how they probe each other. Members of
//! different versions work together, so none of it ever changes. `docs/cluster.md` specifies it.

pub(crate) mod cached;
pub mod data_path;
pub mod owners;
pub mod probe;
