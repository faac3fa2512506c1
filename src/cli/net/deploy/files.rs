//! Writes a deployment's config files into a directory.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use h2c_net::deploy::{Deployment, file_names};

use crate::config::Config;

/// Returns the files, by node. It writes none unless all are valid, and none would replace a file unasked.
pub fn write(deployment: &Deployment<'_>, directory: &Path, replaces: bool) -> Result<Vec<PathBuf>> {
    let network = deployment.network();
    let paths: Vec<_> = file_names(network).iter().map(|name| directory.join(name)).collect();
    for (node, path) in network.node_ids().zip(&paths) {
        Config::parse(&deployment.config(node))
            .and_then(|config| config.check())
            .with_context(|| format!("a router would refuse the config of {:?}", network.nodes[node].name))?;
        match path.symlink_metadata() {
            Ok(existing) if existing.is_file() => ensure!(replaces, "{path:?} exists; --force replaces it"),
            Ok(_) => bail!("{path:?} exists, and is not an ordinary file"),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error).with_context(|| format!("cannot write {path:?}")),
        }
    }
    std::fs::create_dir_all(directory).with_context(|| format!("cannot create {directory:?}"))?;
    for (node, path) in network.node_ids().zip(&paths) {
        let file = if replaces { File::create(path) } else { File::create_new(path) };
        file.and_then(|mut file| file.write_all(deployment.config(node).as_bytes()))
            .with_context(|| format!("cannot write {path:?}"))?;
    }
    Ok(paths)
}
