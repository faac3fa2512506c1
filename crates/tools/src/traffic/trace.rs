//! Request traces, read as a stream of object numbers. A key that is a whole number is its own object number, and
//! any other is hashed.

use std::collections::VecDeque;
use std::io::{BufRead, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use xxhash_rust::xxh3::xxh3_64;

use crate::cells::{Cells, SEPARATORS};
use crate::input;
use crate::input::{Lines, Stream};

/// Columns that hold the key, most likely first.
const KEY_TITLES: [&str; 10] =
    ["name", "key", "url", "uri", "path", "object", "object_id", "obj_id", "item", "id"];
const SIZE_TITLES: [&str; 6] = ["size", "bytes", "object_size", "obj_size", "length", "content_length"];
const OTHER_ARCHIVES: [(&str, &[u8]); 4] =
    [("bzip2", b"BZh9"), ("zstd", b"\x28\xb5\x2f\xfd"), ("zip", b"PK\x03\x04"), ("lz4", b"\x04\x22\x4d\x18")];
/// The format is told from this many lines.
const SAMPLE_LINES: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Lines,
    Csv,
    Squid,
    Web,
    Keys,
}

/// How to find the key in a line.
enum Shape {
    Whole,
    Column { cells: Cells, index: usize, count: usize, title_line: Vec<u8>, size_index: Option<usize> },
    Squid,
    Web,
}

enum Source {
    Keys { stream: Stream, count: u64 },
    Text { lines: Lines, sampled: VecDeque<(u64, Vec<u8>)>, shape: Shape },
}

pub struct Trace(Source);

/// A line that is all one key, without the quotes that a spreadsheet may have put around it.
fn unquoted(line: &[u8]) -> &[u8] {
    match line {
        [b'"', inside @ .., b'"'] => inside.trim_ascii(),
        plain => plain,
    }
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn parse<T: std::str::FromStr>(bytes: &[u8]) -> Option<T> {
    std::str::from_utf8(bytes).ok()?.parse().ok()
}

/// Spreadsheets write rows of empty cells, and say which separator they used.
fn is_filler(line: &[u8]) -> bool {
    // A row may start with `#` too, as `#N/A` does.
    let is_comment = line.starts_with(b"# ")
        || (line.starts_with(b"#") && !line.iter().any(|byte| SEPARATORS.contains(byte)));
    line.iter().all(|byte| b"\t;,\" ".contains(byte)) || is_comment || line.starts_with(b"sep=")
}

impl Shape {
    /// `None` for a line that is no request.
    fn key<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<&'a [u8]>> {
        let key = match self {
            _ if is_filler(line) => return Ok(None),
            Self::Whole => Some(unquoted(line)),
            // Files that were joined repeat their titles.
            Self::Column { title_line, .. }
                if line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line) == *title_line =>
            {
                None
            }
            Self::Column { cells, index, count, .. } => {
                cells.split(line);
                ensure!(!cells.has_open_quote(), "a quote is not closed");
                let key = cells.get(*index);
                ensure!(!key.is_empty(), "the key's column is empty");
                ensure!(cells.count() >= *count, "it has fewer cells than there are titles");
                ensure!(
                    (*count..cells.count()).all(|column| cells.get(column).is_empty()),
                    "it has more cells than there are titles; a cell that holds the separator needs quotes"
                );
                Some(key)
            }
            Self::Squid => {
                let has_time = words(line).next().and_then(parse::<f64>).is_some()
                    && words(line).nth(3).is_some_and(|code| code.contains(&b'/'));
                Some(words(line).nth(6).filter(|_| has_time).context("it is not a line of a Squid log")?)
            }
            Self::Web => {
                let start = line
                    .windows(3)
                    .position(|three| three == b"] \"")
                    .context("it is not a line of a web log")?;
                // Servers also log connections that sent no request.
                line[start + 3..].split(|&byte| byte == b'"').next().and_then(|request| words(request).nth(1))
            }
        };
        Ok(key)
    }

    /// The size in the line that [`Self::key`] was last given. Logs write `-` or zero where no body was sent.
    fn size(&self, line: &[u8]) -> Result<u64> {
        let text = match self {
            Self::Column { cells, size_index: Some(index), .. } => Some(cells.get(*index)),
            Self::Squid => words(line).nth(4),
            Self::Web => {
                let after =
                    line.windows(3).position(|three| three == b"] \"").map_or(line, |at| &line[at + 3..]);
                let end = (1..after.len()).find(|&at| after[at] == b'"' && after[at - 1] != b'\\');
                end.and_then(|end| words(&after[end + 1..]).nth(1))
            }
            _ => bail!("it gives no size; that needs a log, or a column titled {}", SIZE_TITLES.join(" or ")),
        };
        let size = text.and_then(|text| if text == b"-" { Some(0.0) } else { parse::<f64>(text) });
        let whole =
            size.filter(|size| size.fract() == 0.0 && (0.0..1.1e12).contains(size)).map(|size| size as u64);
        whole.with_context(|| {
            format!(
                "its size, {:?}, is not a whole number of bytes up to 1 TiB",
                String::from_utf8_lossy(text.unwrap_or_default())
            )
        })
    }

    /// The shape, if `line` has a column with this title.
    fn titled(line: &[u8], title: &str) -> Option<Self> {
        let (cells, [index]) = Cells::titled(line, [title])?;
        let size_index = SIZE_TITLES.iter().find_map(|title| cells.column_of(title));
        Some(Self::Column { index, count: cells.count(), title_line: line.to_vec(), size_index, cells })
    }

    /// The shape of a sample, and how many of its lines come before the first request.
    fn detect(sample: &[&[u8]], format: Option<Format>, column: Option<&str>) -> Result<(Self, usize)> {
        let allows = |wanted: Format| format.is_none_or(|format| format == wanted);
        let chosen = column.map(|title| title.trim().to_lowercase().replace(' ', "_"));
        let titles = chosen.as_deref().map_or(KEY_TITLES.to_vec(), |title| vec![title]);
        for (at, line) in sample.iter().enumerate().take(if allows(Format::Csv) { 5 } else { 0 }) {
            match titles.iter().find_map(|title| Self::titled(line, title)) {
                // Below a lone title, a separator is part of the key. Further down, such a word is a key itself.
                Some(Self::Column { count: 1, .. })
                    if at == 0 || sample[..at].iter().all(|line| line.contains(&b' ')) =>
                {
                    return Ok((Self::Whole, at + 1));
                }
                Some(shape @ Self::Column { count: 2.., .. }) => return Ok((shape, at + 1)),
                _ => {}
            }
        }
        let body = &sample[sample.len().min(3).min(sample.len() / 2)..];
        let has_columns = SEPARATORS.into_iter().map(Cells::new).any(|mut cells| {
            body.iter().all(|line| {
                cells.split(line);
                cells.count() > 1
            })
        });
        for (wanted, mut shape) in [(Format::Squid, Self::Squid), (Format::Web, Self::Web)] {
            if column.is_none()
                && (format == Some(wanted)
                    || (format.is_none() && body.iter().any(|line| shape.key(line).is_ok())))
            {
                let has_title = sample.len() > 1 && shape.key(sample[0]).is_err();
                return Ok((shape, usize::from(has_title)));
            }
        }
        if column.is_some() || format == Some(Format::Csv) || (format.is_none() && has_columns) {
            bail!(
                "no column is titled {}; name the key's column with --column, or use --trace-format lines",
                titles.join(" or ")
            );
        }
        // A title is a line unlike all those below it.
        let kinds: [fn(&[u8]) -> bool; 4] = [
            |line| parse::<u64>(line).is_some(),
            |line| line.starts_with(b"/") || line.starts_with(b"ndn:"),
            |line| line.windows(3).any(|three| three == b"://"),
            |line| !line.contains(&b' '),
        ];
        let keys: Vec<&[u8]> = sample.iter().map(|line| unquoted(line)).collect();
        let titles_for = |kind: &fn(&[u8]) -> bool| {
            keys.iter().position(|key| kind(key)).filter(|&first| {
                first <= 3 && keys.len() >= 2 * first && keys[first..].iter().all(|key| kind(key))
            })
        };
        Ok((Self::Whole, kinds.iter().find_map(titles_for).unwrap_or(0)))
    }
}

impl Trace {
    /// Without a format, it is told from the content. `column` is the title of the key's column.
    pub fn open(path: &Path, format: Option<Format>, column: Option<&str>) -> Result<Self> {
        let mut stream = input::open(path)?;
        let mut start = Vec::new();
        stream.by_ref().take(1024).read_to_end(&mut start).context("cannot read it")?;
        if let Some((name, _)) =
            OTHER_ARCHIVES.iter().find(|(_, magic)| format.is_none() && start.starts_with(magic))
        {
            bail!("it is compressed with {name}; unpack it, or use gzip or xz");
        }
        let is_marked = start.starts_with(&[0xff, 0xfe]) || start.starts_with(&[0xfe, 0xff]);
        let is_binary = !is_marked && start.iter().any(|&byte| byte < 9);
        let is_bare_utf16 = [0, 1]
            .iter()
            .any(|&at| start.chunks_exact(2).all(|pair| pair[at] == 0 && (9..127).contains(&pair[1 - at])));
        ensure!(
            format.is_some() || !is_binary || !is_bare_utf16,
            "it looks like UTF-16 without a byte-order mark; save it as UTF-8"
        );
        let stream: Stream = Box::new(std::io::Cursor::new(start).chain(stream));
        if format.map_or(is_binary, |format| format == Format::Keys) {
            return Ok(Self(Source::Keys { stream, count: 0 }));
        }
        let (mut lines, mut sampled) = (Lines::new(stream), VecDeque::new());
        while sampled.len() < SAMPLE_LINES {
            let Some(line) = lines.next_line()?.map(<[u8]>::to_vec) else { break };
            sampled.extend(Some((lines.number, line)).filter(|(_, line)| !is_filler(line)));
        }
        ensure!(!sampled.is_empty(), "it has no requests");
        let (shape, titles) =
            Shape::detect(&sampled.iter().map(|(_, line)| &line[..]).collect::<Vec<_>>(), format, column)?;
        for (number, _) in sampled.drain(..titles).filter(|_| matches!(shape, Shape::Whole)) {
            eprintln!("h2c: line {number} of the trace is taken as a title");
        }
        Ok(Self(Source::Text { lines, sampled, shape }))
    }

    /// The next object, and its size if that `is_wanted`.
    #[inline]
    pub fn read_with_size(&mut self, is_wanted: bool) -> Result<Option<(u64, u64)>> {
        let number = |key: &[u8]| parse(key).filter(|_| key[0] != b'+').unwrap_or_else(|| xxh3_64(key));
        match &mut self.0 {
            Source::Keys { stream, count } => {
                ensure!(!is_wanted, "32-bit keys have no sizes");
                if stream.fill_buf().context("cannot read it")?.is_empty() {
                    return Ok(None);
                }
                let mut key = [0; 4];
                stream.read_exact(&mut key).with_context(|| {
                    format!("it ends in the middle of a 32-bit key, after {count} of them")
                })?;
                *count += 1;
                Ok(Some((u32::from_be_bytes(key).into(), 0)))
            }
            Source::Text { lines, sampled, shape } => loop {
                let mut request = |line: &[u8]| {
                    let Some(object) = shape.key(line)?.map(number) else { return Ok(None) };
                    anyhow::Ok(Some((object, if is_wanted { shape.size(line)? } else { 0 })))
                };
                let (line_number, object) = match sampled.pop_front() {
                    Some((line_number, line)) => (line_number, request(&line)),
                    None => {
                        let Some(object) = lines.next_line()?.map(request) else {
                            return Ok(None);
                        };
                        (lines.number, object)
                    }
                };
                if let Some(object) = object.with_context(|| format!("line {line_number}"))? {
                    return Ok(Some(object));
                }
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn read(bytes: &[u8], column: Option<&str>) -> Result<Vec<u64>, String> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(bytes).unwrap();
        let all = Trace::open(file.path(), None, column).and_then(|mut trace| {
            std::iter::from_fn(|| trace.read_with_size(false).map(|next| next.map(|next| next.0)).transpose())
                .collect()
        });
        all.map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn every_format_gives_the_same_requests_however_it_was_saved() {
        let keys = ["/a", "/b?x=1,2", "/a", "/c", "/b?x=1,2"];
        let expected = keys.map(|key| xxh3_64(key.as_bytes())).to_vec();
        let formats = [
            ("", "{}"),
            ("name\n", "{}"),
            ("time,URL,size\n", "1.5,\"{}\",20"),
            ("time, url, size\n", "1.5, \"{}\", 20"),
            ("id;Name\n", "1,5;{}"),
            ("key\tsize\n", "{}\t20"),
            ("", "1286536309.586    921 10.0.0.1 TCP_MISS/200 507 GET {} - DIRECT/10.0.0.2 text/html"),
            (
                "",
                "10.0.0.1 - bob [10/Oct/2000:13:55:36 -0700] \"GET {} HTTP/1.0\" 200 2326 \"-\" \"Agent, 1.0\"",
            ),
        ];
        for (titles, row) in formats {
            let clean = titles.to_owned() + &keys.map(|key| row.replace("{}", key) + "\n").concat();
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
            gzip.write_all(clean.as_bytes()).unwrap();
            let utf16 = |order: fn(u16) -> [u8; 2]| {
                format!("\u{feff}{clean}").encode_utf16().flat_map(order).collect()
            };
            let texts = [
                clean.clone(),
                format!("\u{feff}{clean}"),
                clean.replace('\n', "\r\n"),
                clean.replace('\n', "\r"),
                clean.replace('\n', " \n\n"),
                format!("Requests of May\n\n{}", clean.trim()),
            ];
            for saved in texts.map(String::into_bytes).into_iter().chain([
                gzip.finish().unwrap(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ]) {
                assert_eq!(read(&saved, None).as_ref(), Ok(&expected), "{}", saved.escape_ascii());
            }
        }
    }

    #[test]
    fn numbers_are_their_own_objects() {
        for saved in [
            &b"7\n300\n7\n"[..],
            b"Block\n7\n300\n7",
            b"#time,key\n1,7\n#N/A,300\n# a note\n3,7",
            b"key,size\n7,1\n\xef\xbb\xbfkey,size\n300,1\n7,1",
            b"key,size\n7,1\nkey,size\n300,1\n7,1",
            b"\0\0\0\x07\0\0\x01\x2c\0\0\0\x07",
        ] {
            assert_eq!(read(saved, None), Ok(vec![7, 300, 7]));
        }
        assert_eq!(read(b"name,Block No\na,7\nb,8\n", Some("block no")), Ok(vec![7, 8]));
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        let faults: [(&[u8], &str); 9] = [
            (b"key,size\n1,2\n3;4\n", "line 3: it has fewer cells"),
            (b"key,size\n1,2\n\"3,4\n", "line 3: a quote"),
            (b"BZh91AY&SY\0\0", "bzip2"),
            (b"time,name\n1,/a\n\n2,\n", "line 4: the key's column is empty"),
            (b"name,size\n/a,1\n/b,c,2\n", "line 3: it has more cells"),
            (b"when,what\n1,/a\n2,/b\n", "--column"),
            (b"\0\0\0\x01\0\0", "after 1 of them"),
            (b"/\0a\0\n\0", "UTF-16"),
            (b"\n\n", "no requests"),
        ];
        for (saved, words) in &faults {
            assert!(read(saved, None).unwrap_err().contains(words), "{words}");
        }
    }
}
