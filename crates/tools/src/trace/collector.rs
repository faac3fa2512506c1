//! Turns the records of any format into requests: it leaves out what a cache would not serve, gives each key a
//! number and a size, and passes the requests on in batches.

use std::collections::VecDeque;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use xxhash_rust::xxh3::xxh3_64;

use super::chunks::{self, Downloads};
use super::counts::mix;
use super::record::{Cause, Layout, Record, Role};
use super::sizes::{self, KnownSizes};
use super::tally::{Tally, remark};
use super::times::Times;
use super::{Options, Request, Sizes, Summary, values};

const BATCH: usize = 4096;
/// The most requests that one line may stand for.
const MAX_COUNT: u64 = 1 << 24;

/// Ends the reading early, without a fault: there are enough requests, or nobody takes them any more.
#[derive(Debug)]
struct Enough;

impl std::fmt::Display for Enough {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("no more requests are wanted")
    }
}

impl std::error::Error for Enough {}

/// A request that waits until its segment's other chunks have been seen, which give the size.
struct Held {
    object: u64,
    /// `None` for a segment of chunks.
    bytes: Option<u64>,
    /// [`Tally::kept`] at its time.
    since: u64,
}

pub struct Collector<'a> {
    pub options: &'a Options,
    pub times: Times,
    pub tally: Tally,
    /// Of the file or member being read, for messages.
    pub file_name: String,
    first_file_name: String,
    /// Returns false if no more are wanted.
    send: &'a mut dyn FnMut(Vec<Request>, Summary) -> bool,
    batch: Vec<Request>,
    has_sent: bool,
    layout: Layout,
    reads_sizes: bool,
    known_sizes: KnownSizes,
    downloads: Downloads,
    held: VecDeque<Held>,
    /// For a key that is made of several fields.
    joined: Vec<u8>,
}

impl<'a> Collector<'a> {
    pub fn new(options: &'a Options, send: &'a mut dyn FnMut(Vec<Request>, Summary) -> bool) -> Self {
        Self {
            options,
            times: Times::default(),
            tally: Tally::default(),
            file_name: "the input".into(),
            first_file_name: String::new(),
            send,
            batch: Vec::with_capacity(BATCH),
            has_sent: false,
            layout: Layout::default(),
            reads_sizes: false,
            known_sizes: KnownSizes::default(),
            downloads: Downloads::new(options.segment_chunks),
            held: VecDeque::new(),
            joined: Vec::new(),
        }
    }

    /// [`Self::begin`], for a format that has no columns to choose.
    pub fn begin_fixed(&mut self, layout: Layout) -> Result<()> {
        let chosen = &self.options.columns;
        let is_chosen = |choice: &&Option<String>| choice.as_deref().is_some_and(|choice| choice != "none");
        ensure!(
            ![&chosen.key, &chosen.size, &chosen.time, &chosen.host].iter().any(is_chosen),
            "it is read as {} ({}), which has no columns to choose; see --trace-format",
            layout.description,
            layout.format
        );
        self.begin(Layout { size: layout.size.filter(|_| chosen.size.is_none()), ..layout })
    }

    /// Call before a file's first record.
    pub fn begin(&mut self, layout: Layout) -> Result<()> {
        self.tally.summary.files += 1;
        self.change_layout(layout)
    }

    pub fn change_layout(&mut self, layout: Layout) -> Result<()> {
        let summary = &mut self.tally.summary;
        if summary.format.is_empty() {
            self.reads_sizes = match self.options.sizes {
                Sizes::Ignored => false,
                Sizes::IfGiven => layout.size.is_some(),
                Sizes::Required => true,
            };
            (summary.format, summary.description) = (layout.format, layout.description.clone());
            (summary.key_field, summary.time_field) = (layout.key.clone(), layout.time.clone());
            (summary.size_field, summary.uses_sizes) = (layout.size.clone(), self.reads_sizes);
            if !self.options.keeps_every_request {
                (summary.method_field, summary.status_field) = (layout.method.clone(), layout.status.clone());
            }
            self.first_file_name = self.file_name.clone();
        } else if (summary.format, &summary.key_field) != (layout.format, &layout.key) {
            let text =
                format!("a later part is read as {}, with the key from {}", layout.description, layout.key);
            remark(&mut summary.warnings, text);
        }
        const ADVICE: &str = "name their column with --size-column, or give --object-size a size";
        if self.reads_sizes && layout.size.is_none() {
            let leave = if summary.files > 1 { "leave it out, " } else { "" };
            bail!("it is read as {}, and has no sizes; {leave}{ADVICE}", layout.description);
        }
        ensure!(
            self.reads_sizes || self.options.sizes != Sizes::IfGiven || layout.size.is_none(),
            "it has sizes, but the trace starts with {}, which has no sizes; leave that out, {ADVICE}",
            self.first_file_name
        );
        if layout.has_host && self.options.columns.host.is_none() {
            self.tally.has_guessed_host = true;
            if layout.has_alike_hosts {
                self.warn(
                    "the same paths have the same sizes under several hosts, which may be the servers of one site; \
                     if so, give --host-column none, or name the sites' column with --host-column"
                        .into(),
                );
            }
        }
        self.layout = layout;
        Ok(())
    }

    pub fn note(&mut self, text: String) {
        remark(&mut self.tally.summary.notes, text);
    }

    pub fn warn(&mut self, text: String) {
        remark(&mut self.tally.summary.warnings, text);
    }

    pub fn leave_out(&mut self, cause: Cause) -> Result<()> {
        self.tally.leave_out(cause);
        Ok(())
    }

    /// A request in a binary trace.
    #[inline]
    pub fn number(&mut self, object: u64, bytes: u64) -> Result<()> {
        if self.reads_sizes && bytes == 0 {
            return self.leave_out(Cause::NoSize);
        }
        if self.tally.wants_sample() {
            self.tally.add_sample(object.to_string().as_bytes());
        }
        self.whole_object(object, bytes)
    }

    /// A request of which only the key is known.
    #[inline]
    pub fn key(&mut self, key: &[u8]) -> Result<()> {
        self.sized_key(key, self.options.chunk_bytes)
    }

    #[inline]
    fn sized_key(&mut self, key: &[u8], bytes: u64) -> Result<()> {
        if values::is_ndn_name(key)
            && let Some((segment, chunk)) = chunks::segment_of(key, self.options.segment_chunks)
        {
            return self.chunk(key, segment, chunk, bytes);
        }
        let object = self.object_of(key)?;
        self.whole_object(object, bytes)
    }

    /// An Interest that a forwarder got.
    pub fn interest(&mut self, name: &[u8]) -> Result<()> {
        let first = name.split(|&byte| byte == b'/').nth(1);
        if matches!(first, Some(b"localhost" | b"localhop")) && !self.options.keeps_every_request {
            return self.leave_out(Cause::Other("management Interests"));
        }
        self.key(name)
    }

    /// A line of a log, which is left out if it has no key. Logs hold what clients sent, and messages too.
    #[inline]
    pub fn log_record(&mut self, record: &Record<'_>) -> Result<()> {
        if values::is_blank(record[Role::Key]) {
            return self.leave_out(Cause::Unreadable("lines with no key"));
        }
        self.record(record)
    }

    /// A line with fields.
    pub fn record(&mut self, record: &Record<'_>) -> Result<()> {
        let (method, key) =
            values::request_line(record[Role::Key]).unwrap_or((record[Role::Method], record[Role::Key]));
        let status = values::status(record[Role::Status]);
        if !self.options.keeps_every_request {
            if !values::is_blank(method) && !values::is_read(method) {
                return self.leave_out(Cause::Method(values::other_method(method).unwrap_or("unknown")));
            }
            if let Some(status) = status.filter(|status| !matches!(status, 200 | 203 | 206)) {
                return self.leave_out(Cause::Status(status));
            }
        }
        let bytes =
            if self.reads_sizes { values::size(record[Role::Size])? } else { self.options.chunk_bytes };
        if bytes == 0 {
            return self.leave_out(Cause::NoSize);
        }
        if !record[Role::Time].is_empty() {
            self.times.note(record[Role::Date], record[Role::Time]);
        }
        let count = match record[Role::Count] {
            b"" => 1,
            text => values::whole(text).filter(|&count| count <= MAX_COUNT).with_context(|| {
                format!("its count, {}, is not a whole number up to {MAX_COUNT}", values::quoted(text))
            })?,
        };
        let mut joined = std::mem::take(&mut self.joined);
        let key = join(record, key, &mut joined);
        for _ in 0..count {
            // The router groups only NDN and CCNx names.
            if method.is_empty() && status.is_none() && !self.layout.has_ranges {
                self.sized_key(key, bytes)?;
                continue;
            }
            let object = self.object_of(key)?;
            if self.layout.has_ranges {
                self.with_range(object, bytes, record, status)?;
            } else if status == Some(206) {
                self.unknown_range(object, bytes)?;
            } else {
                self.whole_object(object, bytes)?;
            }
        }
        self.joined = joined;
        Ok(())
    }

    /// A key that is a whole number is its own object number, and any other is hashed.
    #[inline]
    fn object_of(&mut self, key: &[u8]) -> Result<u64> {
        if self.tally.wants_sample() {
            self.tally.add_sample(key);
        }
        Ok(values::key_number(key)?.unwrap_or_else(|| xxh3_64(key)))
    }

    #[inline]
    fn whole_object(&mut self, object: u64, bytes: u64) -> Result<()> {
        let bytes = if self.reads_sizes { self.known_sizes.settle(object, bytes, false) } else { bytes };
        self.pass_on(object, bytes)?;
        self.count(object)
    }

    /// A request in a trace that has a field for ranges.
    fn with_range(
        &mut self,
        object: u64,
        bytes: u64,
        record: &Record<'_>,
        status: Option<u16>,
    ) -> Result<()> {
        let range =
            sizes::range(record[Role::RangeStart], record[Role::RangeEnd]).filter(|_| status != Some(200));
        self.tally.ranges_without_offset += u64::from(range.is_none() && status == Some(206));
        if self.reads_sizes {
            return self.segments(object, bytes, range);
        }
        self.tally.ranges_ignored += u64::from(range.is_some());
        self.whole_object(object, bytes)
    }

    fn unknown_range(&mut self, object: u64, bytes: u64) -> Result<()> {
        self.tally.ranges_without_offset += 1;
        let known = if self.reads_sizes { self.known_sizes.get(object) } else { 0 };
        self.pass_on(object, if known > 0 && values::are_close(known, bytes) { known } else { bytes })?;
        self.count(object)
    }

    /// Where a trace has ranges, each segment is passed on as an object, so that a range can start at any of them.
    fn segments(&mut self, object: u64, bytes: u64, range: Option<Range<u64>>) -> Result<()> {
        let (size, range) = match range {
            Some(range) if !self.layout.has_whole_sizes => {
                let end = if range.end == u64::MAX {
                    range.start + bytes
                } else {
                    range.end.min(range.start + bytes)
                };
                (self.known_sizes.settle(object, end, true), range.start..end)
            }
            range => (self.known_sizes.settle(object, bytes, false), range.unwrap_or(0..u64::MAX)),
        };
        let segment_bytes = self.options.chunk_bytes * u64::from(self.options.segment_chunks);
        for segment in range.start.min(size - 1) / segment_bytes..range.end.min(size).div_ceil(segment_bytes)
        {
            self.pass_on(object ^ mix(segment), segment_bytes.min(size - segment * segment_bytes))?;
        }
        self.count(object)
    }

    fn chunk(&mut self, name: &[u8], segment: u64, chunk: usize, bytes: u64) -> Result<()> {
        if !self.downloads.is_new_request(segment, chunk, bytes) {
            self.tally.kept += 1;
            return self.release(chunks::MEMORY / 2);
        }
        if self.tally.wants_sample() {
            self.tally.add_sample(name);
        }
        if self.options.sizes == Sizes::Ignored {
            self.push(segment, 0)?;
        } else {
            self.held.push_back(Held { object: segment, bytes: None, since: self.tally.kept });
            self.release(chunks::MEMORY / 2)?;
        }
        self.count(segment)
    }

    #[inline]
    fn pass_on(&mut self, object: u64, bytes: u64) -> Result<()> {
        if self.held.is_empty() {
            return self.push(object, bytes);
        }
        self.held.push_back(Held { object, bytes: Some(bytes), since: self.tally.kept });
        self.release(chunks::MEMORY / 2)
    }

    /// Passes on the requests that have waited for at least `age` records, or that too many wait behind.
    fn release(&mut self, age: u64) -> Result<()> {
        while let Some(&Held { object, bytes, since }) = self.held.front()
            && (self.tally.kept - since >= age || self.held.len() as u64 > age)
        {
            self.held.pop_front();
            let bytes =
                bytes.unwrap_or_else(|| self.known_sizes.settle(object, self.downloads.bytes(object), true));
            self.push(object, bytes)?;
        }
        Ok(())
    }

    #[inline]
    fn push(&mut self, object: u64, bytes: u64) -> Result<()> {
        if self.batch.len() == BATCH {
            self.flush()?;
        }
        self.batch.push((object, bytes));
        Ok(())
    }

    #[inline]
    fn count(&mut self, object: u64) -> Result<()> {
        if self.options.counts_objects {
            self.tally.objects.add(object);
        }
        self.tally.kept += 1;
        self.tally.summary.requests += 1;
        if self.tally.summary.requests >= self.options.limit { Err(Enough.into()) } else { Ok(()) }
    }

    #[cold]
    fn flush(&mut self) -> Result<()> {
        let is_first = !std::mem::replace(&mut self.has_sent, true);
        let summary = &mut self.tally.summary;
        if is_first && self.options.sizes == Sizes::IfGiven && !self.reads_sizes {
            summary.uses_sizes = self.downloads.chunks * 2 > self.tally.kept;
            if summary.uses_sizes {
                summary.size_field =
                    Some(format!("{} bytes for each chunk that is asked for", self.options.chunk_bytes));
            } else {
                let text = "there are no sizes, so each object is one full segment; see --size-column and --object-size";
                remark(&mut summary.warnings, text.into());
            }
        }
        let time = |time: &[u8]| (!time.is_empty()).then(|| values::shortened(time));
        (summary.first_time, summary.last_time) = (time(&self.times.first), time(&self.times.last));
        summary.chunks = self.downloads.chunks;
        self.tally.size_changes = self.known_sizes.changes;
        let batch = std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH));
        if (self.send)(batch, self.tally.summary()) { Ok(()) } else { Err(Enough.into()) }
    }

    pub fn end_file(&mut self) -> Result<()> {
        if let Some(text) = self.times.end_file() {
            remark(&mut self.tally.summary.warnings, text.into());
        }
        self.tally.line = 0;
        self.tally.end_file()
    }

    /// Passes on the last requests, also those before a fault. `result` is that of the reading.
    pub fn finish(mut self, result: Result<()>, about: impl Fn() -> String) -> Result<()> {
        let result = match result {
            Err(error) if error.is::<Enough>() => self.end_file().with_context(&about),
            result => result,
        };
        // These fail only if nobody takes the requests.
        let _ = self.release(0).and_then(|()| self.flush());
        result?;
        self.check_requests().with_context(about)
    }

    fn check_requests(&mut self) -> Result<()> {
        let summary = self.tally.summary();
        match summary.requests {
            1.. => Ok(()),
            0 if summary.left_out.is_empty() => bail!("it has no requests"),
            0 => bail!(
                "it has no requests that a cache would serve. Read as {}, these were left out: {}; see --all-requests, \
                 --object-size and --trace-format",
                summary.description,
                summary.left_out_text()
            ),
        }
    }
}

/// The key with its host, query and variants, in `joined` if it has any.
#[inline]
fn join<'a>(record: &Record<'_>, key: &'a [u8], joined: &'a mut Vec<u8>) -> &'a [u8] {
    let (host, query) = (record[Role::Host], record[Role::Query]);
    let variants = [record[Role::Variant], record[Role::SecondVariant]];
    let has_host = !values::is_blank(host) && !values::is_absolute_url(key);
    let has_query = !values::is_blank(query) && !key.contains(&b'?');
    if !has_host && !has_query && variants.iter().all(|variant| variant.is_empty()) {
        return key;
    }
    joined.clear();
    if has_host {
        joined.extend_from_slice(host.strip_suffix(b":80").or(host.strip_suffix(b":443")).unwrap_or(host));
        joined.make_ascii_lowercase();
        joined.extend((!key.starts_with(b"/")).then_some(b'/'));
    }
    joined.extend_from_slice(key);
    if has_query {
        joined.push(b'?');
        joined.extend_from_slice(query.strip_prefix(b"?").unwrap_or(query));
    }
    for variant in variants.into_iter().filter(|variant| !variant.is_empty()) {
        joined.push(b' ');
        joined.extend_from_slice(variant);
    }
    joined
}
