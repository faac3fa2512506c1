//! The log: text or JSON on standard error, with a limit on how often any one message can appear.

use std::collections::HashMap;
use std::io::Write;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::{Log, LogFormat, LogLevel};

/// Each kind of message may appear this many times in a window.
const MESSAGES: u64 = 100;
const WINDOW: Duration = Duration::from_secs(10);

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

#[derive(Default)]
struct Counts {
    /// When each kind's window began, and its messages since.
    windows: HashMap<Identifier, (Instant, u64)>,
    suppressed: u64,
}

#[derive(Clone, Default)]
struct RateLimit(Arc<Mutex<Counts>>);

impl RateLimit {
    fn counts(&self) -> std::sync::MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (mut counts, now) = (self.counts(), Instant::now());
        let window = counts.windows.entry(event.metadata().callsite()).or_insert((now, 0));
        *window = if now - window.0 < WINDOW { (window.0, window.1 + 1) } else { (now, 1) };
        let is_allowed = window.1 <= MESSAGES;
        counts.suppressed += u64::from(!is_allowed);
        is_allowed
    }
}

/// systemd names the stream that it reads, which a child's standard error may no longer be.
fn is_journal() -> bool {
    let ours =
        nix::sys::stat::fstat(std::io::stderr()).map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    ours.is_ok_and(|ours| std::env::var("JOURNAL_STREAM") == Ok(ours))
}

struct Stderr {
    is_journal: bool,
}

/// One message's way out. The journal takes each line's priority from its start.
struct Message(Option<&'static str>);

impl fmt::MakeWriter<'_> for Stderr {
    type Writer = Message;

    fn make_writer(&self) -> Message {
        Message(None)
    }

    fn make_writer_for(&self, message: &Metadata<'_>) -> Message {
        Message(self.is_journal.then_some(match *message.level() {
            Level::ERROR => "<3>",
            Level::WARN => "<4>",
            Level::INFO => "<6>",
            _ => "<7>",
        }))
    }
}

impl Write for Message {
    fn write(&mut self, text: &[u8]) -> std::io::Result<usize> {
        let priority = self.0.unwrap_or_default().as_bytes();
        let lines: Vec<_> =
            text.split_inclusive(|&byte| byte == b'\n').flat_map(|line| [priority, line]).collect();
        std::io::stderr().write_all(&lines.concat()).map(|()| text.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    [LevelFilter::ERROR, LevelFilter::WARN, LevelFilter::INFO, LevelFilter::DEBUG][level as usize]
}

#[derive(Clone)]
pub struct Logger {
    level: reload::Handle<LevelFilter, Registry>,
    limit: RateLimit,
}

impl Logger {
    /// Call once.
    pub fn start(Log { level, format }: Log) -> Self {
        let ((filter, level), limit) = (reload::Layer::new(filter(level)), RateLimit::default());
        let output = fmt::layer()
            .with_writer(Stderr { is_journal: is_journal() })
            .with_target(false)
            .log_internal_errors(false);
        let output = match *FORMAT.get_or_init(|| format) {
            LogFormat::Text => output.boxed(),
            LogFormat::Json => output.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(limit.clone()).with(output).init();
        if format == LogFormat::Json || is_journal() {
            std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
        }
        Self { level, limit }
    }

    pub fn warnings_only() -> Self {
        Self::start(Log { level: LogLevel::Warn, ..Log::default() })
    }

    pub fn set_level(&self, level: LogLevel) {
        let _ = self.level.reload(filter(level));
    }

    pub fn report_suppressed(&self) {
        let count = std::mem::take(&mut self.limit.counts().suppressed);
        if count > 0 {
            tracing::warn!(
                "{count} messages were left out, because more than {MESSAGES} of a kind came in {WINDOW:?}"
            );
        }
    }
}

/// The last words of a command that has failed.
pub fn fail(error: &anyhow::Error) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{error:#}"),
        _ => _ = Message(is_journal().then_some("<3>")).write_all(format!("h2c: {error:#}\n").as_bytes()),
    }
}
