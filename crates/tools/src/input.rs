//! Opens the files that people bring, as a stream: plain or compressed, and as text in UTF-8 or UTF-16.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

pub type Stream<'a> = Box<dyn BufRead + 'a>;

const BUFFER_BYTES: usize = 1 << 16;
/// A file with no line ends must not fill memory.
const MAX_LINE_BYTES: usize = 1 << 20;
/// Nor must endless zeros be skipped for ever.
pub const MAX_HOLE_BYTES: u64 = 16 << 30;
/// What `zstd --long=31` needs.
const ZSTD_WINDOW_BITS: u32 = 31;

pub fn buffered<'a>(reader: impl Read + 'a) -> Stream<'a> {
    Box::new(BufReader::with_capacity(BUFFER_BYTES, reader))
}

/// The first `len` bytes, however few a pipe gives at a time, and the stream from its start.
pub fn peek(mut stream: Stream<'_>, len: u64) -> Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    stream.by_ref().take(len).read_to_end(&mut start).context("cannot read it")?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}

/// A decoder's error. One that reads from another passes it on as it is.
#[derive(Debug)]
struct Corrupt(&'static str, io::Error);

impl std::fmt::Display for Corrupt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} data is cut short or corrupt: {}", self.0, self.1)
    }
}

impl std::error::Error for Corrupt {}

/// A decoder, with the name of its format for its errors.
struct Decoder<R>(&'static str, R);

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ if error.raw_os_error().is_some() => error,
            _ if error.get_ref().is_some_and(|inner| inner.is::<Corrupt>()) => error,
            _ => io::Error::other(Corrupt(self.0, error)),
        })
    }
}

/// The stream's bytes, decompressed if its start says that it is compressed, and whether it was.
pub fn decompress(stream: Stream<'_>) -> Result<(Stream<'_>, bool)> {
    let (start, stream) = peek(stream, 10)?;
    let decoded = match start[..] {
        [0x1f, 0x8b, 8, ..] => buffered(Decoder("gzip", flate2::bufread::MultiGzDecoder::new(stream))),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            buffered(Decoder("xz", lzma_rust2::XzReader::new(stream, true)))
        }
        // A block follows, or the end of an empty stream.
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..]
        | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, 0x45, ..] => {
            buffered(Decoder("bzip2", bzip2::bufread::MultiBzDecoder::new(stream)))
        }
        // `pzstd` starts with a frame to skip.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(stream)?;
            decoder.window_log_max(ZSTD_WINDOW_BITS)?;
            buffered(Decoder("zstd", decoder))
        }
        _ => return Ok((stream, false)),
    };
    Ok((decoded, true))
}

/// The file's bytes, decompressed.
pub fn open(path: &Path) -> Result<Stream<'static>> {
    Ok(decompress(buffered(File::open(path).context("cannot open it")?))?.0)
}

/// A byte-order mark decides the encoding. Without one, the bytes pass as they are.
pub fn as_utf8<'a>(stream: Stream<'a>) -> impl Read + 'a {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(stream)
}

/// Lines with zero bytes, which a crash or `logrotate`'s `copytruncate` leaves in a log.
#[derive(Clone, Copy, Default)]
pub struct Holes {
    pub lines: u64,
    pub first_line: u64,
    last_line: u64,
}

/// The lines of a text that are not blank, whichever of LF, CRLF and CR ends them.
pub struct Lines<'a> {
    reader: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    unread: Range<usize>,
    after_return: bool,
    /// Of the last line given, counted from one.
    pub number: u64,
    /// Without it, a zero byte is an error.
    pub holes: Option<Holes>,
}

impl<'a> Lines<'a> {
    pub fn new(stream: Stream<'a>) -> Self {
        Self::of_utf8(as_utf8(stream))
    }

    pub fn of_utf8(reader: impl Read + 'a) -> Self {
        Self {
            reader: Box::new(reader),
            buffer: vec![0; BUFFER_BYTES],
            unread: 0..0,
            after_return: false,
            number: 0,
            holes: None,
        }
    }

    /// Trimmed.
    pub fn next_line(&mut self) -> Result<Option<&[u8]>> {
        Ok(self.next_untrimmed()?.map(|(_, line)| line.trim_ascii()))
    }

    /// With its number, and with the tabs at its ends, which may stand for empty cells.
    #[inline]
    pub fn next_untrimmed(&mut self) -> Result<Option<(u64, &[u8])>> {
        loop {
            let Some(line) = self.find_line()? else { return Ok(None) };
            if !self.buffer[line.clone()].iter().all(u8::is_ascii_whitespace) {
                return Ok(Some((self.number, &self.buffer[line])));
            }
        }
    }

    #[inline]
    fn find_line(&mut self) -> Result<Option<Range<usize>>> {
        let mut searched = 0;
        loop {
            let (start, rest) = (self.unread.start, &self.buffer[self.unread.clone()]);
            let Some(len) = memchr::memchr3(b'\n', b'\r', 0, &rest[searched..]).map(|at| searched + at)
            else {
                searched = rest.len();
                if self.read_more().with_context(|| format!("line {}", self.number + 1))? {
                    continue;
                }
                self.number += u64::from(searched > 0);
                return Ok(Some(std::mem::take(&mut self.unread)).filter(|last| !last.is_empty()));
            };
            let end = rest[len];
            self.unread.start += len + 1;
            if std::mem::replace(&mut self.after_return, end == b'\r') && end == b'\n' && len == 0 {
                continue;
            }
            if end == 0 {
                self.skip_hole(len > 0)?;
                searched = 0;
                continue;
            }
            self.number += 1;
            return Ok(Some(start..start + len));
        }
    }

    /// What follows zeros at the start of a line is whole. Zeros inside a line spoil all of it.
    #[cold]
    fn skip_hole(&mut self, is_inside_line: bool) -> Result<()> {
        let line = self.number + 1;
        let Some(holes) = &mut self.holes else {
            bail!("line {line} holds a zero byte, so this is not text; UTF-16 needs its byte-order mark");
        };
        if holes.lines == 0 {
            holes.first_line = line;
        }
        holes.lines += u64::from(std::mem::replace(&mut holes.last_line, line) != line);
        let is_end = |&byte: &u8| if is_inside_line { matches!(byte, b'\n' | b'\r') } else { byte != 0 };
        let mut skipped = 0;
        loop {
            if let Some(len) = self.buffer[self.unread.clone()].iter().position(is_end) {
                self.unread.start += len;
                return Ok(());
            }
            skipped += std::mem::take(&mut self.unread).len() as u64;
            ensure!(skipped <= MAX_HOLE_BYTES, "line {line} has more than {MAX_HOLE_BYTES} zero bytes");
            if !self.read_more().with_context(|| format!("line {line}"))? {
                return Ok(());
            }
        }
    }

    /// False at the end of the stream.
    #[cold]
    fn read_more(&mut self) -> Result<bool> {
        if self.unread.len() > MAX_LINE_BYTES {
            let is_json = self.buffer[self.unread.clone()].trim_ascii_start().starts_with(b"{");
            let advice =
                "; if it is JSON with a list inside, give each element a line, as jq -c '.data[]' does";
            bail!("it is longer than {MAX_LINE_BYTES} bytes{}", if is_json { advice } else { "" });
        }
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        if self.unread.end == self.buffer.len() {
            self.buffer.resize(self.buffer.len() + BUFFER_BYTES, 0);
        }
        loop {
            match self.reader.read(&mut self.buffer[self.unread.end..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => {
                    let len = result.context("cannot read it")?;
                    self.unread.end += len;
                    return Ok(len > 0);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives one byte at a time, as a slow pipe may.
    struct Slow<'a>(&'a [u8]);

    impl Read for Slow<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let len = buffer.len().min(1);
            self.0.read(&mut buffer[..len])
        }
    }

    #[test]
    fn lines_keep_their_numbers_however_they_end_and_arrive() {
        let long = "x".repeat(3 * BUFFER_BYTES);
        let text = format!("a\r\n\r\nb\rc\n\n \n{long}\r\nd");
        for stream in [buffered(text.as_bytes()), buffered(Slow(text.as_bytes()))] {
            let (mut lines, mut found) = (Lines::new(stream), Vec::new());
            while let Some((number, line)) = lines.next_untrimmed().unwrap() {
                found.push((number, line.len()));
            }
            assert_eq!(found, [(1, 1), (3, 1), (4, 1), (7, long.len()), (8, 1)]);
        }
        let error = Lines::new(buffered(io::repeat(b'x'))).next_line().unwrap_err();
        assert!(format!("{error:#}").contains("line 1: it is longer"));
    }
}
