//! Reading, making, completing and writing maps.

pub fn read(path: &std::path::Path) -> anyhow::Result<crate::network::Network> {
    anyhow::bail!("cannot read {path:?}: the readers are not built yet")
}
