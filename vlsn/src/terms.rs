//! The term of each entry, stored as one span for each term.

use crate::{EntryId, OutOfOrder, Term, Vlsn};

/// The entries that one term has in a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TermSpan {
    pub term: Term,
    pub first: Vlsn,
    pub last: Vlsn,
}

/// The term of every entry that a log holds or once held at its head.
///
/// The head is never truncated, so the table can always tell whether an entry was committed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TermTable {
    spans: Vec<TermSpan>,
}

impl TermTable {
    /// Rebuilds a table from what [`spans`](Self::spans) gave.
    pub fn restore(spans: impl IntoIterator<Item = TermSpan>) -> Result<Self, OutOfOrder> {
        let mut table = Self::default();
        for TermSpan { term, first, last } in spans {
            table.skip_to(EntryId { term, vlsn: first })?;
            if last != first {
                table.skip_to(EntryId { term, vlsn: last })?;
            }
        }
        Ok(table)
    }

    pub fn spans(&self) -> &[TermSpan] {
        &self.spans
    }

    pub fn last(&self) -> Option<EntryId> {
        self.spans.last().map(|span| EntryId { term: span.term, vlsn: span.last })
    }

    pub fn id_of(&self, vlsn: Vlsn) -> Option<EntryId> {
        let span = self.spans.get(self.spans.partition_point(|span| span.last < vlsn))?;
        (span.first <= vlsn).then_some(EntryId { term: span.term, vlsn })
    }

    /// Whether the log is known not to have `id`. A VLSN that the table has skipped may have any term.
    #[doc(hidden)]
    pub fn lacks(&self, id: EntryId) -> bool {
        match self.id_of(id.vlsn) {
            Some(own) => own != id,
            None => self.last().is_none_or(|last| last.vlsn < id.vlsn),
        }
    }

    pub fn span_of(&self, term: Term) -> Option<TermSpan> {
        self.spans.binary_search_by_key(&term, |span| span.term).ok().map(|i| self.spans[i])
    }

    /// Adds the next entry. An empty table starts at any VLSN.
    pub fn push(&mut self, id: EntryId) -> Result<(), OutOfOrder> {
        match self.last() {
            Some(last) if last.vlsn.next() != id.vlsn => Err(OutOfOrder::new(last, id)),
            _ => self.skip_to(id),
        }
    }

    /// Adds an entry that may lie beyond the next. The entries in between get a term only if it is
    /// certain, which is when `id` has the same term as the last entry.
    pub fn skip_to(&mut self, id: EntryId) -> Result<(), OutOfOrder> {
        if let Some(last) = self.last().filter(|last| id.term < last.term || id.vlsn <= last.vlsn) {
            return Err(OutOfOrder::new(last, id));
        }
        match self.spans.last_mut() {
            Some(span) if span.term == id.term => span.last = id.vlsn,
            _ => self.spans.push(TermSpan { term: id.term, first: id.vlsn, last: id.vlsn }),
        }
        Ok(())
    }

    /// Forgets every entry after `last`.
    pub fn truncate_tail(&mut self, last: Option<Vlsn>) {
        self.spans.retain(|span| Some(span.first) <= last);
        if let Some((span, last)) = self.spans.last_mut().zip(last) {
            span.last = span.last.min(last);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(terms: &[u64]) -> TermTable {
        let mut table = TermTable::default();
        for (vlsn, &term) in terms.iter().enumerate() {
            table.push(EntryId::new(term, vlsn as u64)).unwrap();
        }
        table
    }

    #[test]
    fn every_entry_keeps_its_term_through_truncation_and_reload() {
        let terms = [0, 1, 1, 1, 4, 5, 5];
        for kept in 0..=terms.len() {
            let mut cut = table(&terms);
            cut.truncate_tail((kept as u64).checked_sub(1).map(Vlsn));
            assert_eq!(cut, table(&terms[..kept]));
            assert_eq!(TermTable::restore(cut.spans().iter().copied()).unwrap(), cut);
            for vlsn in 0..=terms.len() {
                let found = cut.id_of(Vlsn(vlsn as u64)).map(|id| id.term.0);
                assert_eq!(found, terms[..kept].get(vlsn).copied());
            }
        }
    }

    #[test]
    fn a_falling_term_or_a_hole_is_refused() {
        assert!(table(&[0, 2]).push(EntryId::new(1, 2)).is_err());
        assert!(table(&[0, 2]).push(EntryId::new(2, 3)).is_err());
    }

    #[test]
    fn entries_skipped_between_two_terms_have_no_term() {
        let mut table = table(&[0, 1]);
        table.skip_to(EntryId::new(3, 9)).unwrap();
        assert_eq!(table.id_of(Vlsn(5)), None);
        assert_eq!(table.id_of(Vlsn(9)), Some(EntryId::new(3, 9)));
    }
}
