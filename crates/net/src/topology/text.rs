//! A map's file as text, and the lines, numbers and words in it.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use h2c_tools::input;

use crate::network::{Position, Role};

/// After decompression.
const MAX_FILE_BYTES: u64 = 512 << 20;
/// The longest piece of a user's file that a message repeats.
const MAX_QUOTED_CHARS: usize = 60;

/// Decompressed, in UTF-8, and with every line ended by LF alone.
pub fn load(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let mut stream = input::as_utf8(input::open(path)?).take(MAX_FILE_BYTES + 1);
    stream.read_to_end(&mut bytes).context("cannot read it")?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "a map may have at most {} MiB", MAX_FILE_BYTES >> 20);
    let line_of = |bytes: &[u8], at: usize| bytes[..at].iter().filter(|&&byte| byte == b'\n').count() + 1;
    if let Some(at) = bytes.iter().position(|&byte| byte == 0) {
        let line = line_of(&bytes, at);
        bail!("line {line} holds a zero byte, so this is not text; UTF-16 needs its byte-order mark");
    }
    let text = match String::from_utf8(bytes) {
        Ok(text) => text,
        Err(error) if is_declared_latin1(error.as_bytes()) => {
            error.as_bytes().iter().copied().map(char::from).collect()
        }
        Err(error) => {
            let line = line_of(error.as_bytes(), error.utf8_error().valid_up_to());
            bail!("line {line} is not UTF-8; save the file as UTF-8, or convert it with iconv");
        }
    };
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

/// Whether XML says that it is in Latin-1. Windows-1252 is the same, but for the bytes from 0x80 to 0x9f.
fn is_declared_latin1(bytes: &[u8]) -> bool {
    let Some(rest) = bytes.strip_prefix(b"<?xml") else { return false };
    let declaration = rest.split(|&byte| byte == b'>').next().unwrap_or_default();
    let declaration = String::from_utf8_lossy(declaration).to_lowercase();
    let mut values = declaration.split(['"', '\'']);
    values.any(|value| matches!(value, "iso-8859-1" | "latin1" | "latin-1" | "windows-1252" | "cp1252"))
        && !bytes.iter().any(|byte| (0x80..0xa0).contains(byte))
}

/// For a message.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((at, _)) => format!("{:?}...", &text[..at]),
        None => format!("{text:?}"),
    }
}

pub fn number(text: &str, what: &str) -> Result<f64> {
    let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    let advice = if text.contains(',') { "; write it with a decimal point and no commas" } else { "" };
    // Adding zero turns -0 into 0.
    Ok(number.with_context(|| format!("{what} is {}, which is not a number{advice}", quoted(text)))? + 0.0)
}

/// A number that is not negative.
pub fn amount(text: &str, what: &str) -> Result<f64> {
    let number = number(text, what)?;
    ensure!(number >= 0.0, "{what} is {}, and cannot be negative", quoted(text));
    Ok(number)
}

/// Other tools write these as `50.0` or `1e+06` too.
pub fn whole(text: &str, what: &str, most: u64) -> Result<u64> {
    let number = number(text, what)?;
    ensure!(
        number.fract() == 0.0 && (0.0..=most as f64).contains(&number),
        "{what} is {}, and must be a whole number from 0 to {most}",
        quoted(text)
    );
    Ok(number as u64)
}

pub fn earth(latitude: f64, longitude: f64) -> Result<Position> {
    ensure!(
        latitude.abs() <= 90.0 && longitude.abs() <= 360.0,
        "latitude {latitude} and longitude {longitude} are not a place on Earth"
    );
    Ok(Position::Earth { latitude, longitude })
}

/// Splits `2.5ms` into its number and its unit, in lower case.
fn with_unit(text: &str) -> (&str, String) {
    let number = text.trim().trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
    (number, text.trim()[number.len()..].to_lowercase())
}

pub fn has_unit(text: &str) -> bool {
    let (number, unit) = with_unit(text);
    !number.is_empty() && !unit.is_empty()
}

/// In milliseconds, which is also the unit if the text has none.
pub fn milliseconds(text: &str, what: &str) -> Result<f64> {
    let (number, unit) = with_unit(text);
    let (times, over) = match unit.as_str() {
        "s" => (1e3, 1.0),
        "ms" | "" => (1.0, 1.0),
        "us" | "µs" => (1.0, 1e3),
        "ns" => (1.0, 1e6),
        _ => bail!("{what} is {}, and must be a time such as 2ms or 500us", quoted(text)),
    };
    scaled(number, what, times, over)
}

/// In Mbit/s, which is also the unit if the text has none.
pub fn megabits(text: &str, what: &str) -> Result<f64> {
    let (number, unit) = with_unit(text);
    let is_bytes = text.contains('B');
    let (times, over) = match unit.replace("bit/s", "bps").replace("b/s", "bps").as_str() {
        "tbps" if !is_bytes => (1e6, 1.0),
        "gbps" if !is_bytes => (1e3, 1.0),
        "mbps" | "" if !is_bytes => (1.0, 1.0),
        "kbps" if !is_bytes => (1.0, 1e3),
        "bps" if !is_bytes => (1.0, 1e6),
        _ => bail!("{what} is {}, and must be a rate in bits such as 100Mbps or 10Gbps", quoted(text)),
    };
    scaled(number, what, times, over)
}

/// Dividing by 1000 rounds once, where multiplying by 0.001 would round twice.
fn scaled(number: &str, what: &str, times: f64, over: f64) -> Result<f64> {
    let scaled = amount(number, what)? * times / over;
    ensure!(scaled.is_finite(), "{what} is too large");
    Ok(scaled)
}

/// What `text` names in a table.
pub fn named<T: Copy>(text: &str, what: &str, table: &[(&str, T)]) -> Result<T> {
    let found = table.iter().find(|entry| entry.0.eq_ignore_ascii_case(text.trim()));
    found.map(|entry| entry.1).with_context(|| {
        let names: Vec<_> = table.iter().map(|entry| entry.0).collect();
        format!("{what} is {}, and must be one of {}", quoted(text), names.join(", "))
    })
}

/// In the order of the enum.
const ROLES: [(&str, Role); 3] =
    [("consumer", Role::Consumer), ("router", Role::Router), ("origin", Role::Origin)];

pub fn role(text: &str, what: &str) -> Result<Role> {
    named(text, what, &ROLES)
}

pub fn role_name(role: Role) -> &'static str {
    ROLES[role as usize].0
}

/// The lines that hold something, trimmed and with their numbers. A `#` that starts a word starts a comment.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    let bare = text.lines().map(|line| {
        let starts_word = |&at: &usize| at == 0 || line[..at].ends_with(char::is_whitespace);
        let comment = line.match_indices('#').map(|found| found.0).find(starts_word);
        line[..comment.unwrap_or(line.len())].trim()
    });
    (1..).zip(bare).filter(|(_, line)| !line.is_empty())
}

/// Gives `read` each of the [`lines`], and adds the line's number to its error.
pub fn each_line<'a>(text: &'a str, mut read: impl FnMut(&'a str) -> Result<()>) -> Result<()> {
    lines(text).try_for_each(|(number, line)| read(line).with_context(|| format!("line {number}")))
}

pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}
