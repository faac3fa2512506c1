//! Opens the files that people bring, as a stream: plain, gzip or xz, and as text in UTF-8 or UTF-16.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};

pub type Stream = Box<dyn BufRead + Send>;

/// A file with no line ends must not fill memory.
const MAX_LINE_BYTES: u64 = 1 << 20;

fn buffered(reader: impl Read + Send + 'static) -> Stream {
    Box::new(BufReader::with_capacity(1 << 16, reader))
}

/// The file's bytes, decompressed if its start says that it is compressed.
pub fn open(path: &Path) -> Result<Stream> {
    let mut file = buffered(File::open(path).context("cannot open it")?);
    Ok(match file.fill_buf().context("cannot read it")? {
        [0x1f, 0x8b, 8, ..] => buffered(flate2::bufread::MultiGzDecoder::new(file)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => buffered(lzma_rust2::XzReader::new(file, true)),
        _ => file,
    })
}

/// The lines of a text that are not blank, trimmed, whichever of LF, CRLF and CR ends them.
pub struct Lines {
    stream: Stream,
    line: Vec<u8>,
    after_return: bool,
    /// Of the last line given, counted from one.
    pub number: u64,
}

impl Lines {
    /// A byte-order mark decides the encoding. Without one, the bytes pass as they are.
    pub fn new(stream: Stream) -> Self {
        let decoded =
            encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(stream);
        Self { stream: buffered(decoded), line: Vec::new(), after_return: false, number: 0 }
    }

    pub fn next_line(&mut self) -> Result<Option<&[u8]>> {
        loop {
            let is_last = !self.read_line().with_context(|| format!("line {}", self.number))?;
            if !self.line.trim_ascii().is_empty() {
                ensure!(
                    !self.line.contains(&0),
                    "line {} holds a zero byte, so this is not text; UTF-16 needs its byte-order mark",
                    self.number
                );
                return Ok(Some(self.line.trim_ascii()));
            }
            if is_last {
                return Ok(None);
            }
        }
    }

    /// False at the end of the stream.
    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let bytes = self.stream.fill_buf().context("cannot read it")?;
            let Some(&first) = bytes.first() else { return Ok(false) };
            let skipped = usize::from(std::mem::take(&mut self.after_return) && first == b'\n');
            let end = bytes[skipped..]
                .iter()
                .position(|&byte| byte == b'\n' || byte == b'\r')
                .map(|at| at + skipped);
            self.line.extend_from_slice(&bytes[skipped..end.unwrap_or(bytes.len())]);
            self.after_return = end.is_some_and(|end| bytes[end] == b'\r');
            let used = end.map_or(bytes.len(), |end| end + 1);
            self.stream.consume(used);
            ensure!(self.line.len() as u64 <= MAX_LINE_BYTES, "it is longer than {MAX_LINE_BYTES} bytes");
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
