//! The primitives of the disk format: little-endian integers, varints and counted byte strings.

use bytes::BufMut;
use matchpoint_vlsn::{EntryId, Lsn, Vlsn};

/// Bytes that do not decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub(crate) &'static str);

pub(crate) type Decoded<T> = Result<T, Malformed>;

const MAX_VARINT_BYTES: usize = 10;

pub(crate) trait Encode: BufMut {
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.put_u8(value as u8 | 0x80);
            value >>= 7;
        }
        self.put_u8(value as u8);
    }

    fn put_counted(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.put_slice(bytes);
    }

    fn put_lsn(&mut self, lsn: Lsn) {
        self.put_u64_le(lsn.0);
    }

    fn put_id(&mut self, id: EntryId) {
        self.put_u64_le(id.term.0);
        self.put_u64_le(id.vlsn.0);
    }

    fn put_optional_vlsn(&mut self, vlsn: Option<Vlsn>) {
        self.put_u64_le(Vlsn::after(vlsn).0);
    }

    fn put_option<T>(&mut self, value: Option<T>, put: impl FnOnce(&mut Self, T)) {
        self.put_u8(value.is_some().into());
        if let Some(value) = value {
            put(self, value);
        }
    }

    fn put_list<T>(&mut self, items: impl ExactSizeIterator<Item = T>, mut put: impl FnMut(&mut Self, T)) {
        self.put_varint(items.len() as u64);
        for item in items {
            put(self, item);
        }
    }
}

impl<B: BufMut> Encode for B {}

#[derive(Clone)]
pub(crate) struct Decoder<'a>(&'a [u8]);

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// Decodes `bytes`, all of which `decode` must use.
    pub fn whole<T>(bytes: &'a [u8], decode: impl FnOnce(&mut Self) -> Decoded<T>) -> Decoded<T> {
        let mut decoder = Self(bytes);
        let value = decode(&mut decoder)?;
        if decoder.0.is_empty() { Ok(value) } else { Err(Malformed("bytes follow the last field")) }
    }

    pub fn remaining(&self) -> usize {
        self.0.len()
    }

    pub fn take(&mut self, count: usize) -> Decoded<&'a [u8]> {
        self.0.split_off(..count).ok_or(Malformed("a field is cut short"))
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("N bytes were taken"))
    }

    pub fn u8(&mut self) -> Decoded<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u32(&mut self) -> Decoded<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Decoded<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn flag(&mut self) -> Decoded<bool> {
        match self.u8()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed("a flag is neither 0 nor 1")),
        }
    }

    #[inline]
    pub fn varint<T: TryFrom<u64>>(&mut self) -> Decoded<T> {
        let mut value = 0u64;
        for (index, &byte) in self.0.iter().enumerate().take(MAX_VARINT_BYTES) {
            value |= u64::from(byte & 0x7f) << (7 * index);
            if byte < 0x80 {
                self.0 = &self.0[index + 1..];
                // The last byte has room for only one bit.
                let fitting = T::try_from(value).ok().filter(|_| index + 1 < MAX_VARINT_BYTES || byte <= 1);
                return fitting.ok_or(Malformed("a number is out of range"));
            }
        }
        let is_short = self.0.len() < MAX_VARINT_BYTES;
        Err(Malformed(if is_short { "a field is cut short" } else { "a number has more than ten bytes" }))
    }

    pub fn counted(&mut self) -> Decoded<&'a [u8]> {
        let count = self.varint()?;
        self.take(count)
    }

    pub fn lsn(&mut self) -> Decoded<Lsn> {
        self.u64().map(Lsn)
    }

    pub fn id(&mut self) -> Decoded<EntryId> {
        Ok(EntryId::new(self.u64()?, self.u64()?))
    }

    pub fn optional_vlsn(&mut self) -> Decoded<Option<Vlsn>> {
        Ok(self.u64()?.checked_sub(1).map(Vlsn))
    }

    pub fn option<T>(&mut self, decode: impl FnOnce(&mut Self) -> Decoded<T>) -> Decoded<Option<T>> {
        if self.flag()? { decode(self).map(Some) } else { Ok(None) }
    }

    /// Decodes a field that a later format version added at the end. If the input ends before it, it has its
    /// default.
    pub fn added<T: Default>(&mut self, decode: impl FnOnce(&mut Self) -> Decoded<T>) -> Decoded<T> {
        if self.0.is_empty() { Ok(T::default()) } else { decode(self) }
    }

    /// The count reserves nothing, so a false one cannot cause a large allocation.
    pub fn list<T>(&mut self, mut decode: impl FnMut(&mut Self) -> Decoded<T>) -> Decoded<Vec<T>> {
        (0..self.varint::<u64>()?).map(|_| decode(self)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_round_trip_and_refuse_what_does_not_fit() {
        for value in [0, 127, 128, 1 << 32, u64::MAX] {
            let mut bytes = Vec::new();
            bytes.put_varint(value);
            assert_eq!(Decoder::whole(&bytes, Decoder::varint::<u64>), Ok(value));
            assert_eq!(Decoder::whole(&bytes, Decoder::varint::<u32>).is_ok(), value < 1 << 32);
        }
        assert!(Decoder::new(&[0xff; 11]).varint::<u64>().is_err());
        assert!(Decoder::new(&[0x80]).varint::<u64>().is_err());
    }
}
