//! `h2c run`: starts the router, and then answers to signals and to the service manager.

use std::io::Write;
use std::os::fd::AsFd;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use h2c_io::units::Size;
use h2c_tools::report::shell_word;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use super::log::Logger;
use super::settings::Settings;
use crate::config::Config;
use crate::runtime::listen::descriptors;
use crate::runtime::watchdog::Watchdog;
use crate::runtime::{Handle, Router};

/// The watchdog's period, unless the service manager wants less.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A busy machine can hold a thread up for one check, so only this many in a row are logged.
const CHECKS_BEFORE_LOGGING: u32 = 3;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
}

pub fn run(Args { settings }: Args) -> Result<()> {
    // Blocked before any thread starts, so that they come only through the descriptor.
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let config = settings.load()?;
    let logger = Logger::start(config.log);
    let router = Router::start(&config)?;
    if let Some(shortage) = descriptors::shortage(&config, descriptors::limit()) {
        tracing::warn!("{shortage}; {}", descriptors::remedy(&config));
    }
    announce(&router);
    notify(&[NotifyState::Ready, NotifyState::Status("forwarding")]);
    let reloads = start_reloader(settings, config, router.handle.clone(), logger.clone())?;
    supervise(&router, &signals, &reloads, &logger);
    router.wait()
}

fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}

/// Returns once the router has stopped.
fn supervise(router: &Router, signals: &SignalFd, reloads: &SyncSender<()>, logger: &Logger) {
    let deadline = sd_notify::watchdog_enabled();
    let period = deadline.map_or(CHECK_EVERY, |deadline| (deadline / 4).clamp(CHECK_EVERY / 4, CHECK_EVERY));
    let (mut watchdog, mut checked_at, mut failed_checks) = (Watchdog::default(), Instant::now(), 0);
    let mut stopped_at: Option<Instant> = None;
    while !router.has_stopped() {
        let _ = poll(
            &mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)],
            if stopped_at.is_some() { 2u8 } else { 125 },
        );
        let signal = signals
            .read_signal()
            .ok()
            .flatten()
            .and_then(|info| Signal::try_from(info.ssi_signo as i32).ok());
        match (signal, stopped_at) {
            (Some(Signal::SIGHUP), _) => _ = reloads.try_send(()),
            (Some(signal), None) => {
                tracing::info!("stopping on {signal}");
                notify(&[NotifyState::Stopping]);
                stopped_at = Some(Instant::now());
                router.shared.request_stop();
            }
            // Supervisors often signal both a process and its group.
            (Some(signal), Some(first)) if first.elapsed() >= Duration::from_secs(1) => {
                tracing::info!("a second {signal}: what is still in DRAM will not be saved");
                router.shared.request_stop();
            }
            _ => {}
        }
        if checked_at.elapsed() < period || stopped_at.is_some() || router.shared.failure.get().is_some() {
            continue;
        }
        let late = watchdog.check(router);
        match (late.is_empty(), failed_checks + 1) {
            (false, CHECKS_BEFORE_LOGGING) => tracing::error!("stuck: {}", late.join(", ")),
            (true, 1..=CHECKS_BEFORE_LOGGING) | (false, _) => {}
            (true, _) => tracing::info!("every thread is running again"),
        }
        (checked_at, failed_checks) = (Instant::now(), if late.is_empty() { 0 } else { failed_checks + 1 });
        if late.is_empty() && deadline.is_some() {
            notify(&[NotifyState::Watchdog]);
        }
        logger.report_suppressed();
    }
}

/// On a thread of its own, because reading the settings can wait for DNS.
fn start_reloader(
    settings: Settings,
    first: Config,
    handle: Handle,
    logger: Logger,
) -> Result<SyncSender<()>> {
    let (requests, inbox) = sync_channel(1);
    let reload = move |()| {
        let config = settings.load();
        let effects = config.as_ref().ok().map(|config| (config.log.level, first.needs_restart_for(config)));
        if let Err(error) = handle.reload(config) {
            return tracing::error!("the settings were not reloaded, and nothing has changed: {error:#}");
        }
        let (level, ignored) = effects.unwrap_or_default();
        if !ignored.is_empty() {
            tracing::warn!("changes to these take effect only at a restart: {}", ignored.join(", "));
        }
        logger.set_level(level);
        tracing::info!("reloaded the faces, routes, strategies, members, trust settings and log level");
    };
    std::thread::Builder::new().name("h2c-reload".into()).spawn(move || inbox.iter().for_each(reload))?;
    Ok(requests)
}

fn announce(router: &Router) {
    let status = &router.status;
    tracing::info!("DRAM cache: {} on {} pages", Size(status.dram_capacity_bytes), status.dram_pages);
    for drive in &status.drives {
        tracing::info!("SSD cache: {:#} on {:?}, {}", Size(drive.size_bytes), drive.path, drive.state);
    }
    for thread in &status.threads {
        let place = thread.core.map_or("unpinned".into(), |core| format!("on core {core}"));
        tracing::info!("thread {place}: {}", thread.roles.join(", "));
    }
    for uri in &router.channels {
        tracing::info!("listening on {}", uri.escape_debug());
    }
    if let Some(address) = &router.metrics {
        tracing::info!("metrics at http://{address}/metrics");
        tracing::info!("status page at http://{address}/");
    }
    // A closed standard output is no reason to stop routing.
    let _ = writeln!(std::io::stdout(), "export NDN_CLIENT_TRANSPORT={}", shell_word(&router.channels[0]));
}
