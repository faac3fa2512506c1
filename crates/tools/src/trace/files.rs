//! Unpacks an input, and gives each file in it to the reader of its kind.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::collector::Collector;
use super::{Format, binary, capture, text};
use crate::input::{self, Stream};

/// Layers of compression and tar. An archive can be made to hold itself.
const MAX_LAYERS: u32 = 6;
const TAR_BLOCK_BYTES: u64 = 512;
/// Text and binary are told apart by this many bytes.
const TEXT_TEST_BYTES: usize = 1024;

/// A run of so many zeros may be a hole in a log.
const LEAST_HOLE_BYTES: usize = 8;

const UNPACK: &str = "unpack it, or use gzip, xz, zstd, bzip2 or tar";
const EXPORT: &str = "export it as CSV";
/// What a file is that starts so, and what to do about it.
const UNREADABLE: [(&[u8], &str, &str); 12] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet", "unpack it, or save it as CSV"),
    (b"\x04\x22\x4d\x18", "compressed with lz4", UNPACK),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive", UNPACK),
    (b"Rar!\x1a", "a RAR archive", UNPACK),
    (b"\x1f\x9d\x90", "compressed with compress", UNPACK),
    (b"PAR1\x15", "a Parquet file", EXPORT),
    (b"SQLite format 3\0", "an SQLite database", EXPORT),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet", EXPORT),
    (b"\x93NUMPY", "a NumPy array", EXPORT),
    (b"\xf0\xde\xbc\x9a\x78\x56\x34\x12", "in libCacheSim's lcs format", "convert it to oracleGeneral"),
    (b"\x7fELF", "a program", "name a trace"),
    (b"\xff\xfe\0\0", "UTF-32 text", "save it as UTF-8"),
];

pub fn read(stream: Stream<'_>, collector: &mut Collector<'_>) -> Result<()> {
    unpack(stream, collector, 0)
}

fn unpack(stream: Stream<'_>, collector: &mut Collector<'_>, layers: u32) -> Result<()> {
    ensure!(layers <= MAX_LAYERS, "it has more than {MAX_LAYERS} layers of compression and tar");
    let (stream, was_compressed) = input::decompress(stream)?;
    if was_compressed {
        return unpack(stream, collector, layers + 1);
    }
    let (start, stream) = input::peek(stream, TEXT_TEST_BYTES as u64)?;
    if matches!(start.get(257..263), Some(b"ustar\0" | b"ustar ")) && start[..257].contains(&0) {
        return read_tar(stream, collector, layers);
    }
    read_file(&start, stream, collector)?;
    collector.end_file()
}

fn read_file(start: &[u8], stream: Stream<'_>, collector: &mut Collector<'_>) -> Result<()> {
    let format = collector.options.format;
    if let Some((_, kind, advice)) = UNREADABLE.iter().find(|(magic, ..)| start.starts_with(magic)) {
        ensure!(format.is_some(), "it is {kind}; {advice}");
    }
    let mark = missing_byte_order_mark(start);
    match format {
        _ if start.is_empty() => Ok(()),
        Some(Format::Keys | Format::Oracle) => binary::read(stream, collector),
        Some(Format::Pcap) => capture::read(start, stream, collector),
        None if capture::is_capture(start) => capture::read(start, stream, collector),
        None if mark.is_empty() && is_binary(start) => match is_text_with_holes(stream)? {
            (true, stream) => text::read(stream, collector),
            (false, stream) => binary::read(stream, collector),
        },
        _ => text::read(Box::new(mark.chain(stream)), collector),
    }
}

fn is_binary(start: &[u8]) -> bool {
    let is_utf16 = start.starts_with(&[0xff, 0xfe]) || start.starts_with(&[0xfe, 0xff]);
    let controls = start.iter().filter(|&&byte| byte < 9).count();
    let is_printable = |byte: &&u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    // A log may hold a stray control character.
    let is_text =
        start.contains(&b'\n') && start.iter().filter(is_printable).count() * 20 >= start.len() * 19;
    !is_utf16 && controls > 0 && !is_text
}

/// Whether the start is text but for long runs of zeros, and the stream from its start.
fn is_text_with_holes(mut stream: Stream<'_>) -> Result<(bool, Stream<'_>)> {
    let mut zeros = 0;
    while zeros < input::MAX_HOLE_BYTES {
        let len = stream.fill_buf().context("cannot read it")?.iter().take_while(|&&byte| byte == 0).count();
        if len == 0 {
            break;
        }
        stream.consume(len);
        zeros += len as u64;
    }
    let (start, stream) = input::peek(stream, TEXT_TEST_BYTES as u64)?;
    let runs = start.chunk_by(|a, b| (*a == 0) == (*b == 0));
    let text: Vec<u8> =
        runs.filter(|run| run[0] != 0 || run.len() < LEAST_HOLE_BYTES).flatten().copied().collect();
    let is_text = text.len() >= 32 && text.contains(&b'\n') && text.iter().all(|&byte| byte >= b'\t');
    Ok((is_text, Box::new(BufReader::new(io::repeat(0).take(zeros)).chain(stream))))
}

/// The mark that UTF-16 text should have started with, or nothing.
fn missing_byte_order_mark(start: &[u8]) -> &'static [u8] {
    if start.starts_with(&[0xff, 0xfe]) || start.starts_with(&[0xfe, 0xff]) {
        return &[];
    }
    for (mark, high) in [(&[0xff, 0xfe], 1), (&[0xfe, 0xff], 0)] {
        let is_ascii = |pair: &&[u8]| pair[high] == 0 && matches!(pair[1 - high], 9 | 10 | 13 | 32..127);
        let ascii = start.chunks_exact(2).filter(is_ascii).count();
        if ascii > 0 && ascii * 10 >= start.len() / 2 * 8 {
            return mark;
        }
    }
    &[]
}

/// What comes with a data set, or what macOS adds to an archive.
fn is_no_trace(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    ["._", ".ds_store", "readme", "license", "licence", "md5sum", "sha256sum"]
        .iter()
        .any(|start| name.starts_with(start))
        || name.ends_with(".md")
}

/// A member of an archive. The `tar` crate ends one in silence where the archive is cut short.
struct Member<R> {
    reader: R,
    left: u64,
}

impl<R: Read> Read for Member<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.reader.read(buffer)?;
        if len == 0 && self.left > 0 && !buffer.is_empty() {
            return Err(io::Error::other("the tar archive is cut short"));
        }
        self.left = self.left.saturating_sub(len as u64);
        Ok(len)
    }
}

fn read_tar(stream: Stream<'_>, collector: &mut Collector<'_>, layers: u32) -> Result<()> {
    const BAD: &str = "the tar archive is cut short or corrupt";
    let mut archive = tar::Archive::new(stream);
    for entry in archive.entries().context(BAD)? {
        // The crate's messages quote the archive's own bytes.
        let entry = entry.map_err(|error| anyhow::anyhow!("{BAD}: {}", error.to_string().escape_debug()))?;
        let (path, kind) = (entry.path().context(BAD)?.into_owned(), entry.header().entry_type());
        if !kind.is_file() && !kind.is_gnu_sparse() {
            continue;
        }
        if is_no_trace(&path) {
            collector.note(format!("{path:?} in the archive is not taken as a trace"));
            continue;
        }
        let member = input::buffered(Member { left: entry.size(), reader: entry });
        let archive_name = collector.file_name.clone();
        collector.file_name = format!("{path:?} in {archive_name}");
        unpack(member, collector, layers + 1).with_context(|| format!("in its member {path:?}"))?;
        collector.file_name = archive_name;
    }
    // Reading to the end also checks the checksum of the compression around the archive.
    let (mut rest, mut block, mut zeros) = (archive.into_inner(), [0; 4096], 0);
    loop {
        match rest.read(&mut block).context("cannot read it")? {
            0 => break,
            len if block[..len].iter().all(|&byte| byte == 0) => zeros += len as u64,
            _ => bail!("something follows the end of the tar archive; name each archive by itself"),
        }
    }
    ensure!(zeros >= TAR_BLOCK_BYTES, "the tar archive is cut short");
    Ok(())
}
