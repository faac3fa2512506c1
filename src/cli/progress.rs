//! Live progress on standard error: a bar on a terminal, and a line every few seconds elsewhere.

use std::cell::Cell;
use std::time::{Duration, Instant};

use h2c_io::units::Size;
use indicatif::{ProgressBar, ProgressStyle};

use super::Interrupt;

const LINE_SECONDS: f64 = 2.0;

pub struct Live {
    bar: ProgressBar,
    next_line: Cell<f64>,
}

impl Live {
    /// `total` is how long the work will take, if that is known.
    pub fn new(total: Option<Duration>) -> Self {
        let (bar, template) = match total {
            Some(total) => (ProgressBar::new(total.as_millis() as u64), "{bar:24} {elapsed:>3} {wide_msg}"),
            None => (ProgressBar::no_length(), "{spinner} {elapsed:>3} {wide_msg}"),
        };
        Self::with(bar, template)
    }

    fn with(bar: ProgressBar, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        Self { bar: bar.with_style(style), next_line: LINE_SECONDS.into() }
    }

    pub fn update(&self, seconds: f64, message: impl FnOnce() -> String) {
        self.show((seconds * 1000.0) as u64, seconds, message);
    }

    fn show(&self, position: u64, seconds: f64, message: impl FnOnce() -> String) {
        if !self.bar.is_hidden() {
            self.bar.set_position(position);
            self.bar.set_message(message());
        } else if seconds >= self.next_line.get() {
            self.next_line.set(seconds + LINE_SECONDS);
            eprintln!("{seconds:4.0}s  {}", message());
        }
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// Progress through work of known size, which an interrupt ends.
pub struct Share<'a> {
    live: Live,
    began: Instant,
    interrupt: &'a Interrupt,
}

impl<'a> Share<'a> {
    const STEPS: f64 = 1000.0;

    pub fn new(interrupt: &'a Interrupt) -> Self {
        Self {
            live: Live::with(ProgressBar::new(Self::STEPS as u64), "{bar:24} {percent:>3}% {wide_msg}"),
            began: Instant::now(),
            interrupt,
        }
    }

    pub fn update(&self, share: f64, doing: &str) -> anyhow::Result<()> {
        let percent =
            if self.live.bar.is_hidden() { format!("{:3.0}%  ", share * 100.0) } else { String::new() };
        self.live.show((share * Self::STEPS) as u64, self.began.elapsed().as_secs_f64(), || percent + doing);
        anyhow::ensure!(!self.interrupt.has_come(), "interrupted");
        Ok(())
    }
}

/// Progress in bytes, of a total that may not be known.
pub struct Download {
    live: Live,
    began: Instant,
}

impl Download {
    pub fn new() -> Self {
        Self { live: Live::with(ProgressBar::no_length(), "{bar:24} {wide_msg}"), began: Instant::now() }
    }

    pub fn update(&self, bytes: u64, total: Option<u64>) {
        let seconds = self.began.elapsed().as_secs_f64();
        total.inspect(|&total| self.live.bar.set_length(total));
        self.live.show(bytes, seconds, || {
            let of = total.map_or(String::new(), |total| format!(" of about {:#}", Size(total)));
            format!("{:#}{of}, {:#}/s", Size(bytes), Size((bytes as f64 / seconds) as u64))
        });
    }
}
