//! Reads a config file however it was saved, and says what was probably meant by a mistake in it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use toml::de::{DeTable, Deserializer};

use super::{Config, nfd};

/// Where the package puts the config file.
pub const INSTALLED: &str = "/etc/h2c/h2c.toml";
/// Every setting, commented out.
pub const EXAMPLE: &str = include_str!("../../docs/h2c.toml");

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let text = read(path)?;
        let directory = directory_of(path)?;
        let parsed = if nfd::is_nfd_format(path, &text) {
            nfd::import(&text, &directory).and_then(|imported| {
                Ok(Self { nfd_warnings: Some(imported.warnings), ..Self::parse(&imported.toml)? })
            })
        } else {
            Self::parse(&text)
        };
        let mut config = parsed.with_context(|| format!("in the config file {path:?}"))?;
        config.resolve_certificates(&directory);
        Ok(config)
    }

    pub fn parse(text: &str) -> Result<Self> {
        let root = DeTable::parse(text).map_err(|error| explain(&error, text))?;
        let cache = root.get_ref().get("cache").map(|cache| cache.get_ref());
        let [names_r_min, names_admission] =
            ["r_min", "admission"].map(|key| cache.is_some_and(|cache| cache.get(key).is_some()));
        let mut config =
            Self::deserialize(Deserializer::from(root)).map_err(|error| explain(&error, text))?;
        config.note_named_policy(names_r_min, names_admission);
        Ok(config)
    }
}

pub fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read the config file {path:?}"))?;
    decode(&bytes).with_context(|| format!("in the config file {path:?}"))
}

/// Where the certificates that a file names are looked for.
pub fn directory_of(file: &Path) -> Result<PathBuf> {
    Ok(std::path::absolute(file)?.parent().unwrap_or(file).into())
}

pub fn from_toml<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let text = decode(bytes)?;
    toml::from_str(&text).map_err(|error| explain(&error, &text))
}

/// Text from UTF-8, or from UTF-16 with a byte-order mark, as Windows editors save it.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |units: &[u8], read: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = units.as_chunks().0.iter().map(|&unit| read(unit)).collect();
        String::from_utf16(&units).context("it is not valid UTF-16")
    };
    match bytes {
        [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, text @ ..] | text => {
            std::str::from_utf8(text).map(str::to_owned).map_err(|error| {
                let line = 1 + text[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
                anyhow!("line {line} is not UTF-8; save the file as UTF-8")
            })
        }
    }
}

fn explain(error: &toml::de::Error, text: &str) -> anyhow::Error {
    let start = error.span().map_or(0, |span| span.start);
    let number = 1 + text.as_bytes()[..start.min(text.len())].iter().filter(|&&byte| byte == b'\n').count();
    let (line, message) = (text.lines().nth(number - 1).unwrap_or_default().trim(), error.message().trim());
    let value =
        line.split_once('=').and_then(|(_, value)| value.split('#').next()).unwrap_or_default().trim();
    let is_bare = !value.is_empty()
        && !value.starts_with(['"', '\'', '[', '{'])
        && value.parse::<toml::Value>().is_err();
    let advice =
        match message.strip_prefix("unknown field `").and_then(|rest| rest.rsplit_once("`, expected ")) {
            Some((key, known)) => unknown_key(key, known.split('`').skip(1).step_by(2).collect()),
            None if line.starts_with('[') && message.ends_with("map, expected a sequence") => {
                format!("there can be several, so write [{line}]")
            }
            None if is_bare => format!(
                "{}; text needs plain quotes, as in {:?}",
                message.replace('\n', ", "),
                value.trim_matches(['“', '”'])
            ),
            None => message.replace(char::is_control, " "),
        };
    anyhow!(
        "line {number}, at `{}`: {advice}",
        line.chars().take(80).collect::<String>().replace(char::is_control, " ")
    )
}

fn unknown_key(key: &str, known: Vec<&str>) -> String {
    let lower = key.to_lowercase();
    // Part of a key, such as `size` for `chunk_size`, is nearer than its spelling suggests.
    let likeness = |other: &&&str| {
        (1000.0 * strsim::jaro_winkler(&lower, other)) as u32
            + 300 * u32::from(other.split('_').any(|word| word == lower))
    };
    let (mut table, mut homes) = ("", Vec::new());
    for line in EXAMPLE.lines().map(|line| line.trim_start_matches('#')) {
        table = if line.starts_with('[') { line } else { table };
        homes.extend(line.split_once(" = ").filter(|(name, _)| *name == key).map(|_| table));
    }
    let elsewhere =
        if homes.is_empty() { String::new() } else { format!(" It is a key of {}.", homes.join(" and ")) };
    let nearest = known.iter().max_by_key(likeness).copied().unwrap_or_default();
    format!(
        "unknown key {key:?}. The nearest known key here is {nearest:?}, of {}.{elsewhere}",
        known.join(", ")
    )
}
