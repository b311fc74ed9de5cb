//! Splits a line into words. Spaces part them, and quotes hold them together.
//!
//! Inside double quotes, a backslash starts the escapes that [`escape`](crate::text::escape) prints, so what
//! a command has shown can be typed back.

use std::str::Chars;

use anyhow::{anyhow, bail, ensure};

pub struct Word {
    pub bytes: Vec<u8>,
    pub is_quoted: bool,
}

fn unescape(rest: &mut Chars, word: &mut Vec<u8>) -> Option<()> {
    let plain = match rest.next()? {
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'x' => {
            let digits: String = [rest.next()?, rest.next()?].into_iter().collect();
            word.push(u8::from_str_radix(&digits, 16).ok().filter(|_| !digits.starts_with('+'))?);
            return Some(());
        }
        'u' => {
            let (digits, after) = rest.as_str().strip_prefix('{')?.split_once('}')?;
            *rest = after.chars();
            char::from_u32(u32::from_str_radix(digits, 16).ok()?)?
        }
        literal @ ('\\' | '"' | '\'') => literal,
        _ => return None,
    };
    word.extend(plain.encode_utf8(&mut [0; 4]).bytes());
    Some(())
}

/// A quote counts only at the start of a word, so JSON and apostrophes need none. A line that starts with `#`
/// has no words.
pub fn split(line: &str) -> anyhow::Result<Vec<Word>> {
    ensure!(!line.trim_end().contains('\r'), "it holds a carriage return; end each line with LF or CRLF");
    let (mut words, mut rest) = (Vec::new(), line.trim_start().chars());
    while !(rest.as_str().is_empty() || words.is_empty() && rest.as_str().starts_with('#')) {
        ensure!(
            !rest.as_str().starts_with(['“', '‘']),
            "a word starts with a curly quote; use straight ones"
        );
        let quote =
            rest.clone().next().filter(|first| ['"', '\''].contains(first)).inspect(|_| _ = rest.next());
        let mut word = Vec::new();
        loop {
            match (rest.next(), quote) {
                (None, Some(quote)) => bail!("the quote {quote} is not closed"),
                (None, None) => break,
                (Some(next), None) if next.is_whitespace() => break,
                (Some(next), Some(quote)) if next == quote => {
                    ensure!(
                        rest.next().is_none_or(char::is_whitespace),
                        "a space must follow the closing {quote}"
                    );
                    break;
                }
                (Some('\\'), None) => {
                    bail!("a backslash needs quotes: single ones to keep it, or double ones for an escape")
                }
                (Some('\\'), Some('"')) => unescape(&mut rest, &mut word).ok_or_else(|| {
                    anyhow!(r"a backslash starts no known escape; write \\ for the backslash itself")
                })?,
                (Some(next), _) => word.extend(next.encode_utf8(&mut [0; 4]).bytes()),
            }
        }
        words.push(Word { bytes: word, is_quoted: quote.is_some() });
        rest = rest.as_str().trim_start().chars();
    }
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::escape;

    #[test]
    fn words_are_read_as_people_type_them_and_as_commands_print_them() {
        let split = |line: &str| {
            split(line).map(|words| words.into_iter().map(|word| word.bytes).collect::<Vec<_>>())
        };
        let expected: [&[u8]; 6] = [b"put", b"a b", br"c\d", b"", br#"{"it's":1}"#, b"#1"];
        assert_eq!(split(" put\t\"a b\"  'c\\d' \"\" {\"it's\":1} #1 \r").unwrap(), expected);
        let awkward = b"\\\n\t\x1b\xff\xc3\xa9";
        assert_eq!(split(&format!("\"{}\"", escape(awkward))).unwrap(), [awkward]);
        assert!(split("  # put a b").unwrap().is_empty());
        for bad in
            ["\"a", "'a'b", r"C:\new", r#""a\q""#, r#""\x4""#, r#""\u{110000}""#, "# a\rcommit", "“a b”"]
        {
            assert!(split(bad).is_err(), "{bad}");
        }
    }
}
