//! Live progress on standard error: a bar on a terminal, and a line every few seconds elsewhere.

use std::cell::Cell;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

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
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        Self { bar: bar.with_style(style), next_line: LINE_SECONDS.into() }
    }

    pub fn update(&self, seconds: f64, message: impl FnOnce() -> String) {
        if !self.bar.is_hidden() {
            self.bar.set_position((seconds * 1000.0) as u64);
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
