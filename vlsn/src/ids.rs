//! The numbers that name entries, terms, files, nodes and groups. Each has a type of its own.

use std::fmt;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

number!(
    /// A replicated entry's number, the same on every node. The first is 0.
    Vlsn(u64), "{}"
);
number!(
    /// Raft's term, in which there is at most one master. Terms only grow.
    Term(u64), "{}"
);
number!(
    /// A log file's number. The first is 1.
    FileNumber(u32), "{}"
);
number!(
    /// Drawn at random when a group forms.
    GroupId(u64), "{:016x}"
);
number!(
    /// Drawn at random when a data directory is created.
    NodeId(u64), "{:016x}"
);

impl Vlsn {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// The VLSN that follows `last`, which is `None` in an empty log.
    pub fn after(last: Option<Self>) -> Self {
        last.map_or(Self(0), Self::next)
    }
}

impl FileNumber {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Identifies a replicated entry: two entries of one group with the same id have the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId {
    pub term: Term,
    pub vlsn: Vlsn,
}

impl EntryId {
    pub fn new(term: u64, vlsn: u64) -> Self {
        Self { term: Term(term), vlsn: Vlsn(vlsn) }
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "VLSN {} of term {}", self.vlsn, self.term)
    }
}

/// The VLSNs from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlsnRange {
    pub first: Vlsn,
    pub last: Vlsn,
}

impl VlsnRange {
    pub fn contains(self, vlsn: Vlsn) -> bool {
        self.first <= vlsn && vlsn <= self.last
    }
}

/// A position in one node's log: a file number and an offset, ordered as one number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(pub u64);

impl Lsn {
    pub fn new(file: FileNumber, offset: u32) -> Self {
        Self(u64::from(file.0) << 32 | u64::from(offset))
    }

    pub fn file(self) -> FileNumber {
        FileNumber((self.0 >> 32) as u32)
    }

    pub fn offset(self) -> u32 {
        self.0 as u32
    }

    /// The position `bytes` further on in the same file.
    pub fn plus(self, bytes: usize) -> Self {
        let offset = u32::try_from(self.offset() as usize + bytes).expect("a log file is below 4 GiB");
        Self::new(self.file(), offset)
    }
}

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.file(), self.offset())
    }
}

/// Displays a position that may be absent, as the word `none`.
pub struct OrNone<T>(pub Option<T>);

impl<T: fmt::Display> fmt::Display for OrNone<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(f),
            None => f.write_str("none"),
        }
    }
}
