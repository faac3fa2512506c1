//! The `h2c run` processes of an emulation, and their counters.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use h2c_core::counters::Counter;
use h2c_net::deploy::Deployment;
use h2c_net::network::NodeId;

use super::isolation::Namespace;
use crate::mgmt::client::Client;
use crate::mgmt::status::Status;

/// For members to find each other, and for drives to open, on a machine that may be busy.
const READY_WITHIN: Duration = Duration::from_secs(120);

struct Router {
    name: String,
    process: Child,
    socket: PathBuf,
    log: PathBuf,
}

impl Drop for Router {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Router {
    fn last_words(&self) -> String {
        let log = std::fs::read_to_string(&self.log).unwrap_or_default();
        if log.trim().is_empty() { "it logged nothing".into() } else { format!("it logged:\n{}", log.trim()) }
    }

    fn connect(&self) -> Result<UnixStream> {
        UnixStream::connect(&self.socket)
            .with_context(|| format!("cannot connect to the router {:?}", self.name))
    }

    fn status(&self) -> Result<Status> {
        let status = Client::new(self.connect()?.into())?.status();
        status.with_context(|| format!("cannot get the status of the router {:?}", self.name))
    }
}

/// By node. They are killed when this is dropped.
pub struct Routers(Vec<Router>);

impl Routers {
    /// Their files go in `directory`.
    pub fn start(deployment: &Deployment<'_>, namespaces: &[Namespace], directory: &Path) -> Result<Self> {
        let mut routers = Vec::new();
        for node in deployment.network().node_ids() {
            let [config, socket, log] =
                ["toml", "sock", "log"].map(|suffix| directory.join(format!("{}.{suffix}", node.0)));
            std::fs::write(&config, deployment.config(node))?;
            let errors = File::create(&log)?;
            // That path is this program even if its file has been replaced since.
            let process = namespaces[node].spawn("/proc/self/exe", |command| {
                command.arg0("h2c").args(["run", "--log-level", "warn"]);
                command.arg("--config").arg(&config).arg("--unix").arg(&socket);
                // A router must not take itself for the service, nor record its drive among the machine's own.
                command.env_remove("NOTIFY_SOCKET").env_remove("STATE_DIRECTORY");
                command.env("XDG_STATE_HOME", directory);
                command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(errors)
            })?;
            routers.push(Router {
                name: deployment.network().nodes[node].name.clone(),
                process,
                socket,
                log,
            });
        }
        for router in &mut routers {
            let output = router.process.stdout.take().expect("it is piped");
            if BufReader::new(output).read_line(&mut String::new())? == 0 {
                bail!("the router {:?} did not start; {}", router.name, router.last_words());
            }
        }
        Ok(Self(routers))
    }

    pub fn connect(&self, node: NodeId) -> Result<UnixStream> {
        self.0[node].connect()
    }

    /// Fails if one has ended.
    pub fn check(&mut self) -> Result<()> {
        for router in &mut self.0 {
            if let Some(status) = router.process.try_wait()? {
                bail!("the router {:?} ended ({status}); {}", router.name, router.last_words());
            }
        }
        Ok(())
    }

    /// By node.
    pub fn statuses(&self) -> Result<Vec<Status>> {
        self.0.iter().map(Router::status).collect()
    }

    /// Until a router has heard from every member, it picks other owners than the plan's.
    pub fn await_ready(&mut self) -> Result<()> {
        let began = Instant::now();
        for at in 0..self.0.len() {
            while let Some(lack) = self.check().and_then(|()| self.0[at].status()).map(lack)? {
                if began.elapsed() > READY_WITHIN {
                    let router = &self.0[at];
                    bail!("the router {:?} is not ready: {lack}; {}", router.name, router.last_words());
                }
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(())
    }
}

/// What a router is still waiting for.
fn lack(status: Status) -> Option<String> {
    if let Some(member) = status.members.iter().find(|member| !member.is_up) {
        return Some(format!("the member {} does not answer it", member.address));
    }
    let drive = status.drives.iter().find(|drive| drive.state != "ready")?;
    Some(format!("its drive is {}", drive.state))
}

/// What routers counted between two readings of their statuses.
pub struct Counts {
    pub before: Vec<Status>,
    pub after: Vec<Status>,
}

impl Counts {
    pub fn of(&self, node: NodeId, counter: Counter) -> u64 {
        self.after[node].get(counter) - self.before[node].get(counter)
    }

    pub fn total(&self, counter: Counter) -> u64 {
        (0..self.after.len() as u32).map(|node| self.of(NodeId(node), counter)).sum()
    }
}
