//! What each path of the metrics listener gives.

use std::net::IpAddr;

use super::MAX_REQUEST_BYTES;
use crate::mgmt::metrics;
use crate::runtime::Handle;

const TEXT: &str = "text/plain; version=0.0.4";
/// The page may load nothing from another host, and run nothing that is not ours.
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";
const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html", include_str!("page.html")),
    ("/page.css", "text/css", include_str!("page.css")),
    ("/page.js", "text/javascript", include_str!("page.js")),
];

pub struct Site {
    pub handle: Handle,
    /// The setting.
    pub show_names: Option<bool>,
    pub is_on_loopback: bool,
}

/// Another site can point its own name at loopback, and so have a visitor's browser read from us. Its request then has that name.
fn is_for_loopback(headers: &[httparse::Header<'_>]) -> bool {
    let Some(host) = headers.iter().find(|header| header.name.eq_ignore_ascii_case("host")) else {
        return true;
    };
    let host = String::from_utf8_lossy(host.value);
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(&*host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

impl Site {
    /// `None` until the request is whole.
    pub fn respond(&self, request: &[u8]) -> Option<String> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut parsed = httparse::Request::new(&mut headers);
        let found = match parsed.parse(request) {
            Ok(httparse::Status::Partial) if request.len() < MAX_REQUEST_BYTES => return None,
            Ok(httparse::Status::Partial) | Err(_) => {
                Err(("400 Bad Request", "This is not an HTTP request of a sensible size.\n"))
            }
            Ok(_) if !matches!(parsed.method, Some("GET" | "HEAD")) => {
                Err(("405 Method Not Allowed\r\nAllow: GET, HEAD", "Use GET.\n"))
            }
            Ok(_) => self.get(parsed.path?.split('?').next()?, parsed.headers),
        };
        let (status, (kind, body)) =
            found.map_or_else(|(status, text)| (status, (TEXT, text.into())), |found| ("200 OK", found));
        let (len, body) = (body.len(), if parsed.method == Some("HEAD") { "" } else { &body });
        Some(format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {len}\r\nCache-Control: no-store\r\n\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n{body}"
        ))
    }

    /// The type and the body, or else a status and its explanation.
    fn get(
        &self,
        path: &str,
        headers: &[httparse::Header<'_>],
    ) -> Result<(&'static str, String), (&'static str, &'static str)> {
        let stuck = ("503 Service Unavailable", "The router is stuck or stopping.\n");
        match path {
            "/metrics" => Ok((TEXT, metrics::render(&self.handle.status().ok_or(stuck)?))),
            "/page.json" => {
                let mut overview = self.handle.overview().ok_or(stuck)?;
                if !self.show_names.unwrap_or(self.is_on_loopback && is_for_loopback(headers)) {
                    overview.hide_names();
                }
                Ok(("application/json", serde_json::to_string(&overview).expect("it has only string keys")))
            }
            _ => FILES
                .iter()
                .find(|file| file.0 == path)
                .map(|&(_, kind, body)| (kind, body.into()))
                .ok_or(("404 Not Found", "The status page is at /, and the metrics are at /metrics.\n")),
        }
    }
}
