//! A member's name and address, and which of them are well formed.

const MAX_NAME_BYTES: usize = 64;
const MAX_HOST_BYTES: usize = 255;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    pub name: String,
    /// `HOST:PORT`. A host name is resolved at every connect.
    pub address: String,
}

fn is_word(text: &str, max_bytes: usize) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    (1..=max_bytes).contains(&text.len()) && text.chars().all(is_allowed)
}

/// Enough of a text to recognize it by.
fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_HOST_BYTES).collect::<String>())
}

impl Peer {
    /// Checks a member's name. The error says how to write one.
    pub fn parse_name(text: &str) -> Result<String, String> {
        if !is_word(text, MAX_NAME_BYTES) || text.starts_with('.') {
            return Err(format!(
                "{} is not a name; use up to {MAX_NAME_BYTES} letters, digits, '-', '_' and inner '.'",
                quote(text)
            ));
        }
        Ok(text.into())
    }

    /// Takes `HOST:PORT` or `http://HOST:PORT`, and returns the former.
    pub fn parse_address(text: &str) -> Result<String, String> {
        let bare = text.trim().trim_start_matches("http://").trim_end_matches('/');
        let is_host = |host: &str| match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok(),
            None => is_word(host, MAX_HOST_BYTES),
        };
        match bare.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
            Some((host, Ok(port @ 1..))) if is_host(host) => Ok(format!("{host}:{port}")),
            _ => Err(format!(
                "{} is not an address; write HOST:PORT, such as 127.0.0.1:2380 or [::1]:2380",
                quote(text)
            )),
        }
    }

    /// As [`parse_address`](Self::parse_address), for one that others can connect to.
    pub fn parse_reachable(text: &str) -> Result<String, String> {
        let address = Self::parse_address(text)?;
        if address.starts_with("0.0.0.0:") || address.starts_with("[::]:") {
            return Err(format!(
                "{address} is a wildcard; give a name or address at which others reach this node"
            ));
        }
        Ok(address)
    }
}
