//! A map's file as text, and the numbers in it.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use h2c_tools::input;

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
        Err(error) => {
            let line = line_of(error.as_bytes(), error.utf8_error().valid_up_to());
            bail!("line {line} is not UTF-8; save the file as UTF-8, or convert it with iconv");
        }
    };
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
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
