//! Reads values as etcd's flags have them.

use std::net::UdpSocket;
use std::time::Duration;

use matchpoint_node::Peer;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// `HOST:PORT` or `unix:PATH`.
    pub address: String,
    pub has_tls: bool,
}

impl Url {
    pub fn plain(address: &str) -> Self {
        Self { address: address.into(), has_tls: false }
    }

    pub fn is_socket(&self) -> bool {
        self.address.starts_with("unix:")
    }
}

pub fn url(text: &str) -> Result<Url, String> {
    let (scheme, rest) = text.split_once(':').unwrap_or_default();
    let (scheme, rest) = (scheme.to_lowercase(), rest.strip_prefix("//").unwrap_or(rest));
    let address = match &*scheme {
        "http" | "https" if rest.starts_with(':') => Peer::parse_address(&format!("0.0.0.0{rest}"))?,
        "http" | "https" => Peer::parse_address(rest)?,
        "unix" | "unixs" if !rest.is_empty() => format!("unix:{rest}"),
        _ => {
            return Err(
                "write each URL as http://HOST:PORT, https://HOST:PORT, unix://PATH or unixs://PATH".into()
            );
        }
    };
    Ok(Url { address, has_tls: scheme.ends_with('s') })
}

/// Whether a socket at `[::]` takes IPv4 too.
fn has_both_families() -> bool {
    UdpSocket::bind("[::]:0").is_ok_and(|socket| rustix::net::sockopt::ipv6_v6only(socket) == Ok(false))
}

/// One to listen at. To Go, a wildcard is for both IPv4 and IPv6, and `localhost` is for IPv4.
pub fn listen_url(text: &str) -> Result<Url, String> {
    let url = url(text)?;
    let address = match url.address.split_once(':') {
        Some(("0.0.0.0", port)) if has_both_families() => format!("[::]:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        _ => url.address,
    };
    Ok(Url { address, ..url })
}

/// The life of a token that use does not extend, if the text asks for JWTs. The keys that it names are not used.
pub fn fixed_token_life(text: &str) -> Result<Option<Duration>, String> {
    let mut options = text.split(',');
    match options.next() {
        Some("simple") => Ok(None),
        Some("jwt") => {
            duration(options.find_map(|option| option.strip_prefix("ttl=")).unwrap_or("5m")).map(Some)
        }
        _ => Err("give simple, or jwt with its options".into()),
    }
}

/// One at which the members reach each other.
pub fn peer_url(text: &str) -> Result<Url, String> {
    Some(url(text)?)
        .filter(|url| !url.is_socket())
        .ok_or_else(|| "members reach each other only by TCP".into())
}

pub fn member(text: &str) -> Result<(String, Url), String> {
    let (name, address) = text.split_once('=').ok_or("write each member as NAME=URL")?;
    Ok((Peer::parse_name(name.trim())?, peer_url(address.trim())?))
}

pub fn switch(text: &str) -> Result<bool, String> {
    match &*text.to_lowercase() {
        "1" | "t" | "true" => Ok(true),
        "0" | "f" | "false" => Ok(false),
        _ => Err("give true or false".into()),
    }
}

pub fn number(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| format!("give a whole number from 0 to {}", u32::MAX))
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed =
        humantime::parse_duration(text).ok().filter(|duration| duration.as_secs() <= u32::MAX.into());
    parsed.ok_or_else(|| "give a duration with its unit, such as 5s or 1h30m".into())
}

/// The value that `choices` has for the text.
pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
        found.map(|(_, value)| *value).ok_or_else(|| format!("give one of {}", words()))
    }
}
