//! A commit token as text: the group in hexadecimal, the term and the VLSN, joined by hyphens.

use std::fmt;
use std::str::FromStr;

use tonic::Code;

use crate::error::Error;
use crate::protocol::v1::Token;

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}-{}", self.group, self.term, self.vlsn)
    }
}

impl FromStr for Token {
    type Err = Error;

    /// Ignores the spaces, quotes and byte-order mark that a token picks up in JSON or in a file.
    fn from_str(text: &str) -> Result<Self, Error> {
        let bare = text.trim_matches(|c: char| c.is_whitespace() || "\"\u{feff}".contains(c));
        let parse = || {
            let [group, term, vlsn] = bare.split('-').collect::<Vec<_>>().try_into().ok()?;
            let group = u64::from_str_radix(group, 16).ok().filter(|_| group.len() == 16)?;
            Some(Self { group, term: term.parse().ok()?, vlsn: vlsn.parse().ok()? })
        };
        let message = || format!("{text:?} is not a commit token, such as 7f3a90c15be2d841-3-1042");
        parse().ok_or_else(|| Error::Refused { code: Code::InvalidArgument, message: message() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_reads_back_from_its_text_but_not_from_a_part_of_it() {
        let token = Token { group: 0xab, term: 3, vlsn: 1042 };
        assert_eq!(token.to_string(), "00000000000000ab-3-1042");
        assert_eq!(format!("\"{token}\"\r\n").parse::<Token>().unwrap(), token);
        for bad in ["", "ab-3-1042", "00000000000000ab-3", "00000000000000ab-3-4-5", "00000000000000ab-x-1"] {
            assert!(bad.parse::<Token>().is_err(), "{bad}");
        }
    }
}
