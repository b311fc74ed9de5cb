//! Reads the buckets of a bbolt file, in which etcd keeps its data.
//!
//! The file is a tree of pages, and all its numbers are little-endian.
//!
//! | Part | Layout, in bytes |
//! |---|---|
//! | A page | id 8, flags 2, element count 2, further pages 4, then the elements |
//! | A branch's element | key offset 4, key length 4, child page 8 |
//! | A leaf's element | flags 4, key offset 4, key length 4, value length 4. Offsets count from the element |
//! | A bucket, as a leaf's value | root page 8, sequence 8, and a leaf if the root is 0 |
//! | Pages 0 and 1, after the header | magic 4, version 4, page size 4, flags 4, root bucket 16, free list 8, page count 8, transaction 8, FNV-1a of all that 8 |

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;

const MAGIC: u64 = 0xed0c_daed;
const VERSION: u64 = 2;
const HEADER_BYTES: usize = 16;
const ELEMENT_BYTES: usize = 16;
const META_BYTES: usize = 56;
const BRANCH: u64 = 1;
const LEAF: u64 = 2;
const MAX_DEPTH: usize = 32;
const MAX_PAGE_BYTES: u64 = 1 << 30;

type Visit<'a> = dyn FnMut(Bytes, Bytes) -> anyhow::Result<()> + 'a;

fn number(bytes: &[u8], at: usize, width: usize) -> anyhow::Result<u64> {
    let field = bytes.get(at..at + width).context("a page is cut short")?;
    Ok(field.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

fn fnv(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

struct Meta {
    page_bytes: u64,
    root: u64,
    transaction: u64,
}

impl Meta {
    fn read(file: &File, offset: u64) -> Option<Self> {
        let mut bytes = [0; META_BYTES + 8];
        file.read_exact_at(&mut bytes, offset + HEADER_BYTES as u64).ok()?;
        let field = |at, width| number(&bytes, at, width).ok();
        let is_sound = (field(0, 4)?, field(4, 4)?, field(META_BYTES, 8)?)
            == (MAGIC, VERSION, fnv(&bytes[..META_BYTES]));
        let meta = Self { page_bytes: field(8, 4)?, root: field(16, 8)?, transaction: field(48, 8)? };
        (is_sound && meta.page_bytes >= 512).then_some(meta)
    }
}

pub struct Bolt {
    file: File,
    file_bytes: u64,
    meta: Meta,
    /// What a walk may still read. Pages that refer to each other cannot keep it going.
    budget_bytes: Cell<u64>,
}

impl Bolt {
    /// `None` if it is not such a file.
    pub fn open(file: File) -> Option<Self> {
        let first = Meta::read(&file, 0)?;
        let second =
            Meta::read(&file, first.page_bytes).filter(|second| second.transaction > first.transaction);
        let file_bytes = file.metadata().ok()?.len();
        Some(Self { file, file_bytes, meta: second.unwrap_or(first), budget_bytes: Cell::default() })
    }

    /// Shows `visit` each key and value of a bucket, from the last key to the first. A missing bucket is empty.
    pub fn read_backwards(&self, name: &str, visit: &mut Visit) -> anyhow::Result<()> {
        self.budget_bytes.set(self.file_bytes);
        let mut bucket = None;
        let mut find = |key: Bytes, value| {
            bucket = bucket.take().or((key == name).then_some(value));
            Ok(())
        };
        self.walk(&self.page(self.meta.root)?, 0, &mut find)?;
        let Some(bucket): Option<Bytes> = bucket else { return Ok(()) };
        let root = match (number(&bucket, 0, 8)?, number(&bucket, 8, 8)?) {
            (0, _) => bucket.slice(16..),
            (root, _) => self.page(root)?,
        };
        self.walk(&root, 0, visit)
    }

    fn page(&self, id: u64) -> anyhow::Result<Bytes> {
        let offset = id.checked_mul(self.meta.page_bytes).filter(|&offset| offset < self.file_bytes);
        let (offset, mut header) = (offset.context("a page lies beyond its end")?, [0; HEADER_BYTES]);
        self.file.read_exact_at(&mut header, offset)?;
        let bytes = (1 + number(&header, 12, 4)?) * self.meta.page_bytes;
        let is_sound = number(&header, 0, 8)? == id && bytes <= self.budget_bytes.get().min(MAX_PAGE_BYTES);
        ensure!(is_sound, "page {id} is malformed");
        self.budget_bytes.update(|budget| budget - bytes);
        let mut page = vec![0; bytes as usize];
        self.file.read_exact_at(&mut page, offset)?;
        Ok(page.into())
    }

    fn walk(&self, page: &Bytes, depth: usize, visit: &mut Visit) -> anyhow::Result<()> {
        for index in (0..number(page, 10, 2)? as usize).rev() {
            let at = HEADER_BYTES + index * ELEMENT_BYTES;
            match number(page, 8, 2)? {
                BRANCH if depth < MAX_DEPTH => {
                    self.walk(&self.page(number(page, at + 8, 8)?)?, depth + 1, visit)?
                }
                LEAF => {
                    let key = at + number(page, at + 4, 4)? as usize;
                    let value = key + number(page, at + 8, 4)? as usize;
                    let end = value + number(page, at + 12, 4)? as usize;
                    ensure!(end <= page.len(), "a value lies beyond its page");
                    visit(page.slice(key..value), page.slice(value..end))?;
                }
                _ => bail!("a page is neither a branch nor a leaf"),
            }
        }
        Ok(())
    }
}
