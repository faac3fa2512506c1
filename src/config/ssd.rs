//! The settings of the drives.

use std::path::PathBuf;

use h2c_io::ssd::engine::Backend;
use h2c_io::units::{Period, Size};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ssd {
    #[serde(rename = "drive")]
    pub drives: Vec<Drive>,
    pub queue_depth: usize,
    pub backend: Backend,
    pub write_budget_per_day: Option<Size>,
    pub stall_timeout: Period,
    pub stop_timeout: Period,
}

impl Default for Ssd {
    fn default() -> Self {
        Self {
            drives: Vec::new(),
            queue_depth: 32,
            backend: Backend::Uring,
            write_budget_per_day: None,
            stall_timeout: Period::seconds(15),
            stop_timeout: Period::seconds(10),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drive {
    pub path: PathBuf,
    pub size: Option<Size>,
}
