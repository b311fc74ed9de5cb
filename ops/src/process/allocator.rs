//! The process uses mimalloc, because the C library's allocator would take a sixth of a busy node's time.

use std::ffi::c_long;

use libmimalloc_sys::{mi_option_set_default, mi_option_t, mi_option_use_numa_nodes};

/// The unit tests count allocations with one of their own.
#[cfg(not(test))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The bindings have no name for `mi_option_purge_delay`, which comes just before this one.
const PURGE_DELAY: mi_option_t = mi_option_use_numa_nodes - 1;
const PURGE_DELAY_MS: c_long = 10;

/// By default freed memory goes back to the system only after a second, in which a node frees a great deal.
#[allow(unsafe_code)]
pub fn tune() {
    // SAFETY: it takes two integers, and `main` calls this before there is another thread.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS) };
}
