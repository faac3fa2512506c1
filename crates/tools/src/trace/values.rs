//! What the text of one field means.

use anyhow::{Context, Result, bail};

const READS: [&str; 7] = ["GET", "gets", "get_lease", "gat", "gats", "read", "r"];
const OTHER_METHODS: [&str; 25] = [
    "POST",
    "HEAD",
    "PUT",
    "DELETE",
    "OPTIONS",
    "PATCH",
    "CONNECT",
    "TRACE",
    "PURGE",
    "BAN",
    "PROPFIND",
    "NONE",
    "set",
    "set_lease",
    "add",
    "replace",
    "cas",
    "append",
    "prepend",
    "incr",
    "decr",
    "touch",
    "del",
    "write",
    "w",
];

pub fn parse<T: std::str::FromStr>(bytes: &[u8]) -> Option<T> {
    std::str::from_utf8(bytes).ok()?.parse().ok()
}

/// Logs write a dash where they have no value.
pub fn is_blank(text: &[u8]) -> bool {
    matches!(text, b"" | b"-")
}

/// Safe for a terminal, and short.
pub fn quoted(text: &[u8]) -> String {
    format!("{:?}", shortened(text))
}

pub fn shortened(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text);
    match text.char_indices().nth(100) {
        Some((at, _)) => format!("{}...", &text[..at]),
        None => text.into(),
    }
}

/// The number that `text` starts with, and what follows it.
#[inline]
pub fn leading_number(text: &[u8]) -> Option<(u64, &[u8])> {
    let (mut number, mut len) = (0u64, 0);
    while let Some(digit @ 0..10) = text.get(len).map(|byte| byte.wrapping_sub(b'0')) {
        number = number.checked_mul(10)?.checked_add(digit.into())?;
        len += 1;
    }
    (len > 0).then(|| (number, &text[len..]))
}

/// A whole number, also as `12011.0`. Three zeros may be thousands, and so are not taken.
#[inline]
pub fn whole(text: &[u8]) -> Option<u64> {
    match leading_number(text)? {
        (number, []) => Some(number),
        (number, [b'.' | b',', zeros @ ..])
            if !matches!(zeros.len(), 0 | 3) && zeros.iter().all(|&byte| byte == b'0') =>
        {
            Some(number)
        }
        _ => None,
    }
}

pub fn decimal(text: &[u8]) -> Option<f64> {
    let is_numeric = text.first().is_some_and(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.'));
    let number = || parse(text).or_else(|| String::from_utf8_lossy(text).replacen(',', ".", 1).parse().ok());
    is_numeric.then(number).flatten().filter(|number: &f64| number.is_finite())
}

/// The number that a key is, if it is a whole one.
#[inline]
pub fn key_number(key: &[u8]) -> Result<Option<u64>> {
    match (whole(key), key) {
        (None, [b'0'..=b'9', .., b'e' | b'E', b'+', b'0'..=b'9', b'0'..=b'9']) => scientific_key(key),
        (number, _) => Ok(number),
    }
}

#[cold]
fn scientific_key(key: &[u8]) -> Result<Option<u64>> {
    let Some(value) = decimal(key).filter(|value| value.fract() == 0.0) else { return Ok(None) };
    let digits = key[..key.len() - 4].iter().filter(|byte| byte.is_ascii_digit()).count();
    // Spreadsheets keep every digit of a number below 10^11, and an f64 every digit of one below 2^53.
    if value >= 1e11 && (value >= 10f64.powi(digits.min(30) as i32) || value >= (1u64 << 53) as f64) {
        bail!(
            "the key {} is a number that has lost digits, as in a spreadsheet; save the keys as text",
            quoted(key)
        );
    }
    Ok(Some(value as u64))
}

/// Zero where the trace has no size.
#[inline]
pub fn size(text: &[u8]) -> Result<u64> {
    const MOST: u64 = 1_100_000_000_000;
    let other = || match text {
        b"" | b"-" | b"-1" | b"-1.0" => Some(0),
        _ if may_have_thousands(text) => None,
        _ => parse::<f64>(text).filter(|size| size.fract() == 0.0 && *size >= 0.0).map(|size| size as u64),
    };
    whole(text).or_else(other).filter(|&size| size < MOST).with_context(|| {
        let fault = if may_have_thousands(text) {
            "may have a separator of thousands; save the sizes as plain digits"
        } else {
            "is not a whole number of bytes up to 1 TiB; correct it"
        };
        format!("its size, {}, {fault}, or choose --size-column or --object-size", quoted(text))
    })
}

/// Such as `12.000` and `1,234,567`, but not `12011.000`.
fn may_have_thousands(text: &[u8]) -> bool {
    let Some((1..1000, rest)) = leading_number(text) else { return false };
    let is_group = |group: &[u8]| matches!(group, [b'.' | b',', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9']);
    !rest.is_empty() && rest.chunks(4).all(is_group)
}

/// Whether two sizes may be of the same content, logged with other headers or compressed otherwise.
pub fn are_close(a: u64, b: u64) -> bool {
    a.abs_diff(b) <= (a.min(b) / 10).max(256)
}

#[inline]
pub fn is_read(method: &[u8]) -> bool {
    READS.iter().any(|read| method.eq_ignore_ascii_case(read.as_bytes()))
}

/// The usual spelling of a method that fetches nothing.
pub fn other_method(method: &[u8]) -> Option<&'static str> {
    OTHER_METHODS.into_iter().find(|other| method.eq_ignore_ascii_case(other.as_bytes()))
}

pub fn is_method(text: &[u8]) -> bool {
    is_read(text) || other_method(text).is_some()
}

/// Also from `200 OK` and Squid's `TCP_MISS/200`. Servers write 0 or -1 if they sent no reply.
#[inline]
pub fn status(text: &[u8]) -> Option<u16> {
    let code = match text {
        b"-1" => return Some(0),
        [.., b'/', _, _, _] => &text[text.len() - 3..],
        _ => text,
    };
    match leading_number(code)? {
        (code @ (0 | 100..1000), [] | [b' ' | b'.' | b',', ..]) => Some(code as u16),
        _ => None,
    }
}

/// The method and the target of `GET /a HTTP/1.1`.
#[inline]
pub fn request_line(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (method, rest) = text.split_at(text.iter().take(20).position(|&byte| !byte.is_ascii_alphabetic())?);
    let rest = rest.strip_prefix(b" ").filter(|_| method.len() >= 3)?;
    let version_at = rest.iter().rev().take(9).position(|&byte| byte == b' ').map(|len| rest.len() - len);
    let target = match version_at
        .filter(|&at| rest[at..].get(..5).is_some_and(|word| word.eq_ignore_ascii_case(b"HTTP/")))
    {
        Some(at) => rest[..at].trim_ascii(),
        None if is_method(method) && has_root(rest) => rest.split(|&byte| byte == b' ').next()?,
        None => return None,
    };
    (!target.is_empty()).then_some((method, target))
}

pub fn is_absolute_url(text: &[u8]) -> bool {
    let scheme = text.iter().take(12).take_while(|byte| byte.is_ascii_alphanumeric()).count();
    scheme > 0 && text[scheme..].starts_with(b"://")
}

#[inline]
pub fn is_ndn_name(text: &[u8]) -> bool {
    text.starts_with(b"/") || text.starts_with(b"ndn:/") || text.starts_with(b"ccnx:/")
}

/// A path, a URL or a name.
pub fn has_root(text: &[u8]) -> bool {
    is_ndn_name(text) || is_absolute_url(text)
}

/// The same, or a request for one.
pub fn is_name(text: &[u8]) -> bool {
    has_root(text) || request_line(text).is_some()
}

fn without_port(host: &[u8]) -> &[u8] {
    match host.iter().rposition(|&byte| byte == b':') {
        Some(at) if whole(&host[at + 1..]).is_some() => &host[..at],
        _ => host,
    }
}

pub fn is_address(text: &[u8]) -> bool {
    parse::<std::net::IpAddr>(text).is_some() || parse::<std::net::SocketAddr>(text).is_some()
}

/// A domain, `localhost`, or any name with a port. A bare word may as well be `HIT` or a request's ID.
pub fn is_site(text: &[u8]) -> bool {
    let is_name_with_port = || {
        let host = without_port(text);
        host.len() < text.len()
            && host.first().is_some_and(u8::is_ascii_alphabetic)
            && host.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
    };
    is_domain(text) || text == b"localhost" || is_name_with_port()
}

/// Such as `www.example.com` or `example.com:8080`.
pub fn is_domain(text: &[u8]) -> bool {
    let host = without_port(text);
    let last = host.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    (2..host.len()).contains(&last.len())
        && last.iter().all(u8::is_ascii_alphabetic)
        && host.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
}
