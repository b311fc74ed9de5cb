//! Reads the values of flags, as people type them.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use matchpoint_node::{MAX_MEMBERS, Peer};
use matchpoint_tls::host_of;

use super::{Addresses, Hosts, NodeHosts, Peers};

const MAX_LISTENERS: usize = 16;
const MAX_SIZE: ByteSize = ByteSize::pib(1024);

/// Splits a list as people type it: with spaces, line breaks a comma at the end, or the byte-order
/// mark of the file that it came from.
pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.trim_start_matches('\u{feff}').split([',', '\n']).map(str::trim).filter(|item| !item.is_empty())
}

/// An empty name is more likely an unset variable than a wish for the default database.
pub(super) fn database(text: &str) -> Result<String, String> {
    if text.is_empty() {
        Err("the name is empty; leave --db out for the default database".into())
    } else {
        Ok(text.into())
    }
}

pub(super) fn peers(list: &str) -> Result<Peers, String> {
    let peer = |item: &str| match item.split_once('=') {
        Some((left, right)) => {
            Ok(Peer { name: Peer::parse_name(left.trim())?, address: Peer::parse_address(right)? })
        }
        None => Err(format!("{item:?} has no name; write NAME=HOST:PORT")),
    };
    let peers = items(list).map(peer).collect::<Result<Vec<_>, _>>()?;
    // An empty list is more likely an unset variable than a wish for a group of one.
    if !(1..=MAX_MEMBERS).contains(&peers.len()) {
        return Err(format!("give 1 to {MAX_MEMBERS} members, or leave --peers out for a group of one"));
    }
    Ok(Peers(peers))
}

pub(super) fn addresses(list: &str) -> Result<Addresses, String> {
    let addresses = items(list).map(Peer::parse_reachable).collect::<Result<Vec<_>, _>>()?;
    if !(1..=MAX_MEMBERS).contains(&addresses.len()) {
        return Err(format!("give the peer addresses of 1 to {MAX_MEMBERS} members"));
    }
    Ok(Addresses(addresses))
}

pub(super) fn listeners(list: &str) -> Result<Addresses, String> {
    let address = |item: &str| match item.strip_prefix("unix:").filter(|path| path.parse::<u16>().is_err()) {
        Some("" | "//") => Err("give the socket's path after unix:".into()),
        Some(path) => Ok(format!("unix:{}", path.strip_prefix("//").unwrap_or(path))),
        None => Peer::parse_address(item),
    };
    let addresses = items(list).map(address).collect::<Result<Vec<_>, _>>()?;
    if !(1..=MAX_LISTENERS).contains(&addresses.len()) {
        return Err(format!("give 1 to {MAX_LISTENERS} addresses, each as HOST:PORT or unix:PATH"));
    }
    Ok(Addresses(addresses))
}

/// An empty list would admit more than its author meant to.
pub(super) fn names(list: &str) -> Result<Hosts, String> {
    let names: Vec<_> = items(list).map(String::from).collect();
    if names.is_empty() { Err("give at least one name".into()) } else { Ok(Hosts(names)) }
}

pub(super) fn version(text: &str) -> Result<String, String> {
    let parts = text.trim().trim_start_matches('v').split('.').map(str::parse::<u16>);
    match parts.collect::<Result<Vec<_>, _>>().as_deref() {
        Ok([major, minor, patch]) => Ok(format!("{major}.{minor}.{patch}")),
        _ => Err("give three numbers, such as 3.5.24".into()),
    }
}

/// Names or addresses, with any port left out.
pub(super) fn hosts(list: &str) -> Result<Hosts, String> {
    let host = |item: &str| {
        let bare = item.trim_start_matches("https://").trim_start_matches("http://").trim_end_matches('/');
        let host = if bare.parse::<IpAddr>().is_ok() { bare } else { host_of(bare) };
        let is_host = host.parse::<IpAddr>().is_ok() || Peer::parse_address(&format!("{host}:1")).is_ok();
        is_host
            .then(|| host.to_lowercase())
            .ok_or_else(|| format!("{item:?} is not a host's name or address"))
    };
    items(list).map(host).collect::<Result<_, _>>().map(Hosts)
}

pub(super) fn node_hosts(text: &str) -> Result<NodeHosts, String> {
    let (name, list) = text.split_once('=').unwrap_or((text, ""));
    if list.contains('=') || name.contains(',') {
        return Err("give one node to each --node".into());
    }
    Ok(NodeHosts { name: Peer::parse_name(name.trim())?, hosts: hosts(list)?.0 })
}

/// A size with its unit as letters, if it was spelled out.
fn abbreviated(size: &str) -> String {
    let words = [("bytes", "b"), ("byte", "b"), ("kilo", "k"), ("mega", "m"), ("giga", "g"), ("tera", "t")];
    let binary = [("kibi", "ki"), ("mebi", "mi"), ("gibi", "gi"), ("tebi", "ti")];
    words
        .iter()
        .chain(&binary)
        .fold(size.trim().to_lowercase(), |size, (word, letters)| size.replace(word, letters))
}

pub(super) fn size(least: ByteSize) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| match abbreviated(text).parse::<ByteSize>() {
        Ok(size) if size > MAX_SIZE => Err(format!("give a size of at most {MAX_SIZE}")),
        Ok(size) if size >= least => Ok(size.0),
        _ => Err(format!("give a size of at least {least} with its unit, such as 256MiB")),
    }
}

pub(super) fn number<T>(allowed: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: Clone + Display + FromStr + PartialOrd,
{
    move |text| {
        let number = text.trim().replace('_', "").parse().ok().filter(|number| allowed.contains(number));
        number.ok_or_else(|| format!("give a whole number from {} to {}", allowed.start(), allowed.end()))
    }
}

pub fn duration(allowed: RangeInclusive<Duration>) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let [least, most] = [allowed.start(), allowed.end()].map(|bound| humantime::format_duration(*bound));
        // As typed first, because `M` is months and `m` minutes.
        let parsed = [text.into(), text.to_lowercase()]
            .iter()
            .find_map(|text| humantime::parse_duration(text.trim()).ok());
        let duration = parsed.filter(|duration| allowed.contains(duration));
        duration.ok_or_else(|| format!("give a duration from {least} to {most}, with its unit"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_out_of_range_is_told_the_range() {
        let parse = number(2..=100_000u32);
        assert_eq!([parse("2"), parse(" 100_000")], [Ok(2), Ok(100_000)]);
        for text in ["1", "100001", "-3", "2.5", "", "99999999999999999999"] {
            assert_eq!(parse(text).unwrap_err(), "give a whole number from 2 to 100000");
        }
    }

    #[test]
    fn peers_are_read_as_people_type_them() {
        let Peers(read) = peers("\u{feff} n1 = http://db-1.example:2380/ ,\r\n n2=[::1]:2380,").unwrap();
        let pairs: Vec<_> = read.iter().map(|peer| (peer.name.as_str(), peer.address.as_str())).collect();
        assert_eq!(pairs, [("n1", "db-1.example:2380"), ("n2", "[::1]:2380")]);
        for bad in
            ["", "host:1", "n1=host", "n1=:1", "n1=host:0", "n1=host:70000", "n 1=h:1", "n1=https://h:1"]
        {
            assert!(peers(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_size_takes_any_usual_unit_but_not_a_bare_small_number() {
        let cache_size = size(ByteSize::mib(1));
        for (text, bytes) in [
            ("256MiB", 256 << 20),
            ("1 gib", 1 << 30),
            ("32MB", 32_000_000),
            ("64Mi", 64 << 20),
            ("1.5 Mebibytes", 3 << 19),
            ("2 gigabyte", 2_000_000_000),
        ] {
            assert_eq!(cache_size(text), Ok(bytes));
        }
        assert!(cache_size("256").is_err() && cache_size("lots").is_err());
    }
}
