//! Request traces, in the formats that people have, read as a stream of object numbers and sizes.
//!
//! `files` unpacks each input and tells its kind. A reader in `binary`, `text` or `capture` then hands every record
//! to the `collector`, which leaves out what a cache would not serve, makes object numbers and keeps the
//! [`Summary`]. All that runs on a thread of its own, a little ahead of whoever takes the requests.

mod binary;
mod capture;
mod chunks;
mod collector;
mod copies;
mod counts;
mod files;
mod record;
mod sizes;
mod summary;
mod tally;
#[cfg(test)]
mod tests;
mod text;
mod times;
mod values;

use std::fs::File;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};

use self::collector::Collector;
pub use self::summary::Summary;
use crate::input::{self, Stream};

/// How far the reader may run ahead.
const QUEUED_BATCHES: usize = 4;

/// An object's number, and its size in bytes if [`Summary::uses_sizes`].
pub type Request = (u64, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Lines,
    Csv,
    Squid,
    Web,
    W3c,
    Json,
    Nfd,
    Ndndump,
    Keys,
    Oracle,
    Pcap,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sizes {
    #[default]
    Ignored,
    IfGiven,
    Required,
}

/// Columns that the user chose: each a title, a number from one, or `none`.
#[derive(Clone, Debug, Default)]
pub struct Chosen {
    pub key: Option<String>,
    pub size: Option<String>,
    pub time: Option<String>,
    pub host: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// Without one, it is told from the content of each file.
    pub format: Option<Format>,
    pub columns: Chosen,
    pub sizes: Sizes,
    /// Whatever its method, status or direction.
    pub keeps_every_request: bool,
    pub chunk_bytes: u64,
    pub segment_chunks: u32,
    /// The most requests to read.
    pub limit: u64,
    /// A second pass need not.
    pub counts_objects: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            format: None,
            columns: Chosen::default(),
            sizes: Sizes::Ignored,
            keeps_every_request: false,
            chunk_bytes: 4096,
            segment_chunks: 8,
            limit: u64::MAX,
            counts_objects: true,
        }
    }
}

/// A file, or `-` for standard input.
#[derive(Clone, Debug)]
pub struct Input {
    /// As the user gave it.
    pub name: PathBuf,
    /// The same, unless this is a copy of a pipe.
    pub path: PathBuf,
}

impl Input {
    pub fn new(path: PathBuf) -> Self {
        Self { name: path.clone(), path }
    }

    fn is_standard_input(&self) -> bool {
        self.path.as_os_str() == "-"
    }

    /// A path that does not exist fails alike each time.
    pub fn can_reopen(&self) -> bool {
        !self.is_standard_input() && (self.path.is_file() || !self.path.exists())
    }

    /// Its bytes as they are.
    pub fn open(&self) -> Result<Stream<'static>> {
        if self.is_standard_input() {
            return Ok(input::buffered(std::io::stdin()));
        }
        Ok(input::buffered(File::open(&self.path).context("cannot open it")?))
    }

    fn about(&self) -> String {
        format!("in the trace {:?}", self.name)
    }
}

/// What has been read of a trace so far.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Summary>>);

impl Progress {
    pub fn summary(&self) -> Summary {
        self.0.lock().expect("nothing panics under the lock").clone()
    }
}

/// The requests of some inputs, one input after another. After an error there are no more.
pub struct Trace {
    /// `None` in the channel is the end.
    batches: Option<Receiver<Result<Option<Vec<Request>>>>>,
    batch: std::vec::IntoIter<Request>,
    progress: Progress,
}

impl Trace {
    /// Returns once the first requests have been read, so the summary has the format and the fields.
    pub fn open(inputs: Vec<Input>, options: Options) -> Result<Self> {
        for input in inputs.iter().filter(|input| input.can_reopen()) {
            input.open().with_context(|| input.about())?;
        }
        let ((sender, batches), progress) = (sync_channel(QUEUED_BATCHES), Progress::default());
        let shared = progress.clone();
        let read = move || {
            let mut send = |batch: Vec<Request>, summary| {
                *shared.0.lock().expect("nothing panics under the lock") = summary;
                batch.is_empty() || sender.send(Ok(Some(batch))).is_ok()
            };
            let mut collector = Collector::new(&options, &mut send);
            let mut result = inputs.iter().try_for_each(|input| {
                collector.file_name = format!("{:?}", input.name);
                let read = input.open().and_then(|stream| files::read(stream, &mut collector));
                read.with_context(|| input.about())
            });
            result = collector.finish(result, || match &inputs[..] {
                [only] => only.about(),
                _ => "in the trace".into(),
            });
            let _ = sender.send(result.map(|()| None));
        };
        std::thread::Builder::new().name("h2c-trace".into()).spawn(read).context("cannot start a thread")?;
        let mut trace = Self { batches: Some(batches), batch: Vec::new().into_iter(), progress };
        trace.next_batch()?;
        Ok(trace)
    }

    pub fn progress(&self) -> Progress {
        self.progress.clone()
    }

    #[inline]
    pub fn read(&mut self) -> Result<Option<Request>> {
        if self.batch.len() == 0 {
            self.next_batch()?;
        }
        Ok(self.batch.next())
    }

    #[cold]
    fn next_batch(&mut self) -> Result<()> {
        let Some(batches) = self.batches.take() else { return Ok(()) };
        if let Some(batch) = batches.recv().context("the trace's reader failed")?? {
            (self.batch, self.batches) = (batch.into_iter(), Some(batches));
        }
        Ok(())
    }
}

/// Reads a trace that is in memory, on this thread, until it ends or there are `most` requests or a few more.
pub fn read_bytes(bytes: &[u8], options: &Options, most: usize) -> Result<(Vec<Request>, Summary)> {
    let (mut requests, mut last) = (Vec::new(), Summary::default());
    let mut send = |batch, summary| {
        requests.extend(batch);
        last = summary;
        requests.len() < most
    };
    let mut collector = Collector::new(options, &mut send);
    let result = files::read(Box::new(bytes), &mut collector);
    collector.finish(result, || "in the trace".into())?;
    Ok((requests, last))
}
