//! Asks a CRC-32 which byte has changed.
//!
//! The answer is only a guess: wider damage can look the same. A caller must confirm it by other means.

/// CRC-32's polynomial, with its bits reversed.
const POLYNOMIAL: u32 = 0xedb8_8320;

/// Each change of a single byte that would give `bytes` the checksum `wanted`: the byte's index, and the bits
/// to flip.
///
/// A CRC is linear, so the difference of two checksums depends only on the difference of their inputs. Running
/// the register backwards from that difference leaves just the flipped bits in it, at the byte that has them.
pub(crate) fn single_byte_fixes(bytes: &[u8], wanted: u32) -> impl Iterator<Item = (usize, u8)> + use<> {
    let undo_bit = |register: u32| match register >> 31 {
        1 => ((register ^ POLYNOMIAL) << 1) | 1,
        _ => register << 1,
    };
    let mut register = crc32fast::hash(bytes) ^ wanted;
    (0..bytes.len()).rev().filter_map(move |index| {
        register = (0..8).fold(register, |register, _| undo_bit(register));
        u8::try_from(register).ok().filter(|&bits| bits != 0).map(|bits| (index, bits))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_changed_byte_is_found_and_sound_bytes_need_no_fix() {
        let sound: Vec<u8> = (0..300u32).map(|number| (number * 7) as u8).collect();
        let checksum = crc32fast::hash(&sound);
        assert_eq!(single_byte_fixes(&sound, checksum).count(), 0);
        for index in 0..sound.len() {
            for bits in [1, 0x80, 0x5a, 0xff] {
                let mut damaged = sound.clone();
                damaged[index] ^= bits;
                assert_eq!(single_byte_fixes(&damaged, checksum).collect::<Vec<_>>(), [(index, bits)]);
            }
        }
    }
}
