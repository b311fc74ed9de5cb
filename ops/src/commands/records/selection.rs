//! The keys that `get` and `del` name with KEY and `--prefix`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::ensure;
use matchpoint_client::Keys;
use matchpoint_client::limits::MAX_KEY_BYTES;

pub fn selection(key: &OsString, prefix: bool) -> anyhow::Result<Keys> {
    ensure!(prefix || !key.is_empty(), "the key is empty");
    ensure!(key.len() <= MAX_KEY_BYTES, "the key has {} bytes, over the limit of {MAX_KEY_BYTES}", key.len());
    Ok(if prefix { Keys::prefix(key.as_bytes()) } else { Keys::one(key.as_bytes()) })
}
