//! Decides where entries go in stretches of the log that have lost their frame headers.
//!
//! Such a stretch held the entries, in order, with local frames of unknown sizes between them. An entry that
//! something points at must go back to its exact place. Any other may go wherever it fits. What is left over
//! becomes a frame of its own later, so it must be empty or have room for a header.

use std::ops::Range;

use matchpoint_vlsn::Lsn;

use crate::log::HEADER_BYTES;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Item {
    /// The size of the entry's frame.
    pub bytes: usize,
    /// Where it was, if that is known.
    pub place: Option<Lsn>,
}

/// The places of `items`, or of as many of the first as fit. `stretches` are in order.
///
/// Each item goes as early as it can. So if the stretches once held some of the first items, all those fit.
pub(crate) fn lay_out(stretches: &[Range<Lsn>], items: &[Item]) -> Vec<Lsn> {
    let leaves_a_frame = |from: Lsn, to: Lsn| from == to || from.plus(HEADER_BYTES) <= to;
    let mut places = Vec::new();
    for stretch in stretches {
        let mut free = stretch.start;
        while let Some(item) = items.get(places.len()) {
            let start = item.place.unwrap_or(free);
            if !leaves_a_frame(free, start) || !leaves_a_frame(start.plus(item.bytes), stretch.end) {
                break;
            }
            places.push(start);
            free = start.plus(item.bytes);
        }
    }
    places
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_go_as_early_as_they_fit_and_leave_no_room_too_small_for_a_frame() {
        let free = |bytes| Item { bytes, place: None };
        let at = |place, bytes| Item { bytes, place: Some(Lsn(place)) };
        let stretches = [Lsn(100)..Lsn(200), Lsn(300)..Lsn(400)];
        for (items, expected) in [
            (vec![free(40), free(60), free(100)], vec![100, 140, 300]),
            (vec![free(40), free(50)], vec![100, 300]),
            (vec![free(90), free(40)], vec![]),
            (vec![free(83), free(40)], vec![100, 300]),
            (vec![free(40), at(165, 35), free(40)], vec![100, 165, 300]),
            (vec![at(325, 40), free(35)], vec![325, 365]),
            // A known place that overlaps the entry before it, or lies in no stretch.
            (vec![free(40), at(130, 40)], vec![100]),
            (vec![at(250, 40)], vec![]),
        ] {
            let expected: Vec<_> = expected.into_iter().map(Lsn).collect();
            assert_eq!(lay_out(&stretches, &items), expected, "{items:?}");
        }
    }
}
