//! Sizes and durations as people write them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer};

/// A number of bytes: `4096`, `16MiB`, `16 GiB`, `1.5t` (a bare letter is binary) or `16GB` (decimal).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let (number, unit) =
            lower.split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
        let scale = match unit.trim_start().as_bytes() {
            [] | [b'b'] => Some(1),
            [letter, suffix @ ..] => {
                b"kmgtp".iter().position(|known| known == letter).and_then(|index| match suffix {
                    b"" | b"i" | b"ib" => Some(1024u64.pow(index as u32 + 1)),
                    b"b" => Some(1000u64.pow(index as u32 + 1)),
                    _ => None,
                })
            }
        };
        let bytes = scale.and_then(|scale| match number.parse::<u64>() {
            Ok(whole) => whole.checked_mul(scale),
            Err(_) => number
                .parse::<f64>()
                .ok()
                .map(|n| n * scale as f64)
                .filter(|&n| n < 1e18 && scale > 1)
                .map(|n| n as u64),
        });
        bytes.map(Self).ok_or_else(|| format!("{text:?} is not a size such as 16MiB, 2GiB or 500GB"))
    }
}

/// Prints exactly, in a form that reads back. The alternate form rounds.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut units =
            ["KiB", "MiB", "GiB", "TiB"].iter().zip(1..5).map(|(unit, power)| (unit, 1u64 << (10 * power)));
        match units.rfind(|&(_, scale)| self.0 >= scale && (f.alternate() || self.0.is_multiple_of(scale))) {
            Some((unit, scale)) if self.0.is_multiple_of(scale) => write!(f, "{}{unit}", self.0 / scale),
            Some((unit, scale)) => write!(f, "{:.1}{unit}", self.0 as f64 / scale as f64),
            None => write!(f, "{}B", self.0),
        }
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

/// A length of time: `500ms`, `10s`, `1h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn ms(self) -> u64 {
        self.0.as_millis().try_into().unwrap_or(u64::MAX)
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = humantime::parse_duration(text.trim());
        parsed.map(Self).map_err(|_| format!("{text:?} is not a length of time such as 500ms, 10s or 1h"))
    }
}

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// Bits a second: `500kbps`, `100Mbps`, `2.5 Gbit/s`.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct BitRate(pub f64);

impl BitRate {
    pub fn bytes_per_second(self) -> u64 {
        (self.0 / 8.0).ceil() as u64
    }
}

impl FromStr for BitRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (digits, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let scale = match unit.split_at_checked(1) {
            Some(("k" | "K", "" | "bps" | "b/s" | "bit/s")) => Some(1e3),
            Some(("m" | "M", "" | "bps" | "b/s" | "bit/s")) => Some(1e6),
            Some(("g" | "G", "" | "bps" | "b/s" | "bit/s")) => Some(1e9),
            _ => None,
        };
        let bits = scale.zip(digits.trim().parse::<f64>().ok()).map(|(scale, number)| scale * number);
        bits.filter(|&bits| bits > 0.0)
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a rate in Gbps or Mbps, such as 20Gbps"))
    }
}

impl TryFrom<String> for BitRate {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.trim().parse()
    }
}

/// Refuses a setting that is out of its range.
pub fn within<T: PartialOrd + fmt::Display>(
    setting: &str,
    value: T,
    range: RangeInclusive<T>,
) -> anyhow::Result<()> {
    anyhow::ensure!(
        range.contains(&value),
        "{setting} is {value}, but must be from {} to {}",
        range.start(),
        range.end()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_write_them_and_print_exactly() {
        let gib = 1 << 30;
        let good = [
            ("16GiB", 16 * gib),
            ("16 GiB", 16 * gib),
            ("16g", 16 * gib),
            ("16GB", 16_000_000_000),
            ("1.5g", gib * 3 / 2),
            (" 4095 ", 4095),
            ("0", 0),
        ];
        for (text, bytes) in good {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
            assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
        }
        for bad in
            ["", "GiB", "-1", "1.5", "1,5GiB", "16 gigs", "1e3", "99999999999PiB", "99999999999999999999999"]
        {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
        assert_eq!(format!("{:#}", Size(gib + gib / 2 + 1)), "1.5GiB");
    }
}
