//! The flags that say how to read a trace, and the report of what was read.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use h2c_tools::trace::{Chosen, Format, Input, Options, Progress, Request, Sizes, Summary, Trace};

use super::Fault;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Trace")]
pub struct Args {
    /// Replay a log, a table, a capture or a list of keys, compressed or not. Several are read in turn, and - is
    /// standard input.
    #[arg(long = "trace", id = "trace", value_name = "FILE", num_args = 1.., conflicts_with_all = ["workload", "objects", "alpha"])]
    pub files: Vec<PathBuf>,
    /// [default: told from the content]
    #[arg(long, value_name = "FORMAT", value_parser = formats(), ignore_case = true)]
    trace_format: Option<Format>,
    /// The key's column or JSON field: a title, or a number from 1 [default: url, key, name or the like]
    #[arg(long, visible_alias = "key-column", value_name = "COLUMN")]
    column: Option<String>,
    /// The column of sizes in bytes, or none [default: size, bytes or the like]
    #[arg(long, value_name = "COLUMN")]
    size_column: Option<String>,
    /// The column of times, or none. They are checked for order [default: time, timestamp or the like]
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// The column of hosts, which are part of the key, or none [default: host or the like]
    #[arg(long, value_name = "COLUMN")]
    host_column: Option<String>,
    /// Keep what a cache would not serve: any method and status, and forwarded and management Interests.
    #[arg(long)]
    all_requests: bool,
    #[arg(skip)]
    pub reading: Reading,
}

/// What a command has settled about its trace.
#[derive(Default)]
pub struct Reading {
    /// All but those that the flags give. `sizes` is for a pass that asks for sizes.
    pub options: Options,
    /// Copies of pipes, by their place among the files.
    copies: Vec<(usize, std::fs::File)>,
    /// Opened to learn whether it has sizes, and kept because a pipe cannot be opened again.
    opened: Mutex<Option<Trace>>,
    /// Of the first pass, which alone counts objects.
    progress: OnceLock<Progress>,
    counts_said: OnceLock<()>,
}

/// Reads the name of a trace's format, and lists them all in the help.
fn formats() -> impl TypedValueParser<Value = Format> {
    let value = |name: &'static str, help: &'static str| PossibleValue::new(name).help(help);
    let formats = [
        (Format::Lines, value("lines", "One name or key on each line")),
        (
            Format::Csv,
            value("csv", "Columns, separated by commas, semicolons, tabs, bars or spaces").alias("tsv"),
        ),
        (
            Format::Web,
            value("web", "Lines with a quoted HTTP request: Apache, nginx, Varnish, HAProxy, Envoy, AWS"),
        ),
        (Format::Squid, value("squid", "Squid's access.log")),
        (Format::W3c, value("w3c", "Logs with a #Fields line: IIS, CloudFront")),
        (Format::Json, value("json", "A JSON object on each line, or a list of them").alias("jsonl")),
        (Format::Nfd, value("nfd", "NFD's log, with Forwarder at DEBUG")),
        (Format::Ndndump, value("ndndump", "What ndndump prints")),
        (Format::Pcap, value("pcap", "NDN or CCNx packets in pcap or pcapng").alias("pcapng")),
        (Format::Keys, value("keys", "Big-endian 32-bit keys, with nothing between them")),
        (Format::Oracle, value("oracle", "libCacheSim's oracleGeneral records").alias("oracleGeneral")),
    ];
    PossibleValuesParser::new(formats.clone().map(|(_, value)| value)).map(move |name| {
        formats.iter().find(|(_, value)| value.matches(&name, true)).expect("the parser takes no other").0
    })
}

/// A closed standard error is no reason to stop.
fn say(text: &str) {
    let _ = std::io::stderr().write_all(text.as_bytes());
}

impl Args {
    pub fn is_given(&self) -> bool {
        !self.files.is_empty()
    }

    pub fn check(&self) -> Result<()> {
        let columns = [&self.column, &self.size_column, &self.time_column, &self.host_column];
        let describes =
            self.trace_format.is_some() || self.all_requests || columns.iter().any(|flag| flag.is_some());
        ensure!(
            self.is_given() || !describes,
            "--trace-format, --all-requests, --column and the other column flags need a trace (--trace)"
        );
        Ok(())
    }

    pub fn title(&self) -> String {
        match &self.files[..] {
            [] => "the synthetic workload".into(),
            [path] => format!("the trace {path:?}"),
            [path, rest @ ..] => format!("the trace {path:?} and {} more", rest.len()),
        }
    }

    fn inputs(&self) -> Vec<Input> {
        let mut inputs: Vec<_> = self.files.iter().cloned().map(Input::new).collect();
        for (at, copy) in &self.reading.copies {
            inputs[*at].path = format!("/proc/self/fd/{}", copy.as_raw_fd()).into();
        }
        inputs
    }

    pub fn can_reopen(&self) -> bool {
        self.inputs().iter().all(Input::can_reopen)
    }

    /// Copies each pipe to a temporary file with no name, so that it can be read again.
    pub fn keep_pipes(&mut self) -> Result<()> {
        for (at, input) in self.inputs().iter().enumerate().filter(|(_, input)| !input.can_reopen()) {
            let copy = || {
                let mut file = tempfile::tempfile()?;
                std::io::copy(&mut input.open()?, &mut file)?;
                anyhow::Ok(file)
            };
            let about =
                || format!("cannot copy {:?} to {:?}, to read it again", input.name, std::env::temp_dir());
            self.reading.copies.push((at, copy().with_context(about)?));
        }
        Ok(())
    }

    fn open(&self, sizes: Sizes) -> Result<Trace> {
        // Threads open the trace at once, and only one of them is to count and to report.
        let _one_at_a_time = self.reading.opened.lock();
        let is_first = self.reading.progress.get().is_none();
        let options = Options {
            format: self.trace_format,
            columns: Chosen {
                key: self.column.clone(),
                size: self.size_column.clone(),
                time: self.time_column.clone(),
                host: self.host_column.clone(),
            },
            sizes,
            keeps_every_request: self.all_requests,
            counts_objects: is_first,
            ..self.reading.options.clone()
        };
        let trace = Trace::open(self.inputs(), options)?;
        if self.reading.progress.set(trace.progress()).is_ok() {
            say(&format!("h2c: reading {}\n{}", self.title(), trace.progress().summary().layout_text()));
        }
        Ok(trace)
    }

    /// Reads the first requests, to learn what the trace has.
    pub fn start(&mut self, sizes: Sizes) -> Result<Summary> {
        let trace = self.open(sizes)?;
        let summary = trace.progress().summary();
        self.reading.options.sizes = sizes;
        self.reading.opened = Mutex::new(Some(trace));
        Ok(summary)
    }

    /// A fault ends the requests, and is left in `fault`.
    pub fn requests(&self, with_sizes: bool, fault: &Fault) -> Result<impl Iterator<Item = Request> + use<>> {
        let is_alike = |trace: &mut Trace| trace.progress().summary().uses_sizes == with_sizes;
        let opened = self.reading.opened.lock().ok().and_then(|mut opened| opened.take_if(is_alike));
        let mut trace = match (opened, self.reading.options.sizes) {
            (Some(trace), _) => trace,
            _ if !with_sizes => self.open(Sizes::Ignored)?,
            (None, Sizes::Ignored) => self.open(Sizes::Required)?,
            (None, sizes) => self.open(sizes)?,
        };
        let fault = fault.clone();
        Ok(std::iter::from_fn(move || {
            trace.read().unwrap_or_else(|error| fault.0.set(format!("{error:#}")).ok().and(None))
        }))
    }

    /// What has been read. The first call also says it, so make that before the results.
    pub fn report(&self) -> Option<Summary> {
        let summary = self.reading.progress.get()?.summary();
        self.reading.counts_said.get_or_init(|| say(&summary.counts_text()));
        Some(summary)
    }
}
