//! Publishing files and fetching them: what `h2c put`, `get`, `peek` and `ping` do.
//!
//! An *object* is one version of a file, cut into numbered chunks. Under its name are:
//!
//! ```text
//! NDN                          CCNx
//! NAME/v=V/seg=N               NAME/0x1001=V/chunk=N    the chunks
//! NAME/32=metadata/v=V/seg=0   NAME/0x1000=metadata     the newest version, from the producer itself
//! NAME/32=latest               NAME/0x1000=latest       the same, for a cache to keep under one name
//! ```

pub mod client;
pub mod discovery;
pub mod download;
mod files;
pub mod names;
pub mod packets;
mod pipeline;
pub mod publisher;
