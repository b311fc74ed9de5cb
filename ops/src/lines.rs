//! Splits input into lines of text, whichever way an editor or a shell has saved it.

use std::io::{self, BufRead, BufReader, Chain, Cursor, Read};

/// Room for the largest key and value with each byte written as an escape of six.
const MAX_LINE_BYTES: usize = 64 << 20;
const BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    /// Holds the function that joins two bytes in the right order.
    Utf16(fn([u8; 2]) -> u16),
    /// Holds the reason why the input cannot be read.
    Other(&'static str),
}

impl Encoding {
    /// A line starts with an ASCII character, so the zero bytes tell even without a byte-order mark.
    fn of(start: &[u8]) -> Self {
        match start {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [1..0x80, 0, 0, 0] | [0, 0, 0, 1..0x80] => {
                Self::Other("the input is in UTF-32; save it as UTF-8")
            }
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd] | [b'P', b'K', 3, 4] => {
                Self::Other("the input is compressed; decompress it first")
            }
            [0xff, 0xfe, ..] | [1..0x80, 0, ..] => Self::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..0x80, ..] => Self::Utf16(u16::from_be_bytes),
            _ => Self::Utf8,
        }
    }
}

pub struct Lines<R> {
    input: BufReader<Chain<Cursor<Vec<u8>>, R>>,
    encoding: Encoding,
    /// How a line can hold bytes that are not text.
    binary_form: &'static str,
    /// The number of the line that was last read or failed, from 1.
    pub number: u64,
    pub read_bytes: u64,
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

fn check_length(line_bytes: usize) -> io::Result<()> {
    if line_bytes > MAX_LINE_BYTES {
        return Err(invalid(format!(
            "it is over the limit of {MAX_LINE_BYTES} bytes; put each key on its own line"
        )));
    }
    Ok(())
}

impl<R: Read> Lines<R> {
    pub fn new(mut input: R, binary_form: &'static str) -> io::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(4).read_to_end(&mut start)?;
        let encoding = Encoding::of(&start);
        let input = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(start).chain(input));
        Ok(Self { input, encoding, binary_form, number: 0, read_bytes: 0 })
    }

    /// The next line that is not blank, without its ending.
    pub fn next(&mut self) -> io::Result<Option<String>> {
        loop {
            self.number += 1;
            let mut line = match self.encoding {
                Encoding::Utf8 => self.read_utf8()?,
                Encoding::Utf16(unit) => self.read_utf16(unit)?,
                Encoding::Other(why) => return Err(invalid(why)),
            };
            if line.is_empty() {
                return Ok(None);
            }
            // Files that are joined end to end have a byte-order mark in the middle.
            line.drain(..line.len() - line.trim_start_matches('\u{feff}').len());
            line.truncate(line.trim_end().len());
            if !line.is_empty() {
                return Ok(Some(line));
            }
        }
    }

    fn read_utf8(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.input.by_ref().take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line)?;
        self.read_bytes += line.len() as u64;
        check_length(line.len())?;
        String::from_utf8(line).map_err(|error| {
            let place = error.utf8_error().valid_up_to() + 1;
            invalid(format!(
                "byte {place} is not UTF-8; save the file as UTF-8, and give binary data as {}",
                self.binary_form
            ))
        })
    }

    fn read_utf16(&mut self, unit: fn([u8; 2]) -> u16) -> io::Result<String> {
        let mut line = String::new();
        while !line.ends_with('\n') && !self.input.fill_buf()?.is_empty() {
            let first = unit(self.read_two()?);
            let is_half = (0xd800..0xdc00).contains(&first);
            let second = if is_half { Some(unit(self.read_two()?)) } else { None };
            let decoded = char::decode_utf16([first].into_iter().chain(second)).next().and_then(Result::ok);
            line.push(decoded.ok_or_else(|| invalid("it has half of a UTF-16 surrogate pair"))?);
            check_length(line.len())?;
        }
        Ok(line)
    }

    fn read_two(&mut self) -> io::Result<[u8; 2]> {
        let mut bytes = [0; 2];
        self.input.read_exact(&mut bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => invalid("the input ends in the middle of a UTF-16 character"),
            _ => error,
        })?;
        self.read_bytes += 2;
        Ok(bytes)
    }
}
