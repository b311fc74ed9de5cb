//! Keeps the C library's allocator from holding on to memory that the node has freed.

/// By default glibc makes up to eight arenas for each core, each of which keeps its own peak, and it
/// stops returning large blocks once one has been freed. A node's jobs move between threads, so that
/// would about double its memory.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
pub fn tune() {
    let arenas = std::thread::available_parallelism().map_or(2, |cores| (cores.get() / 4).clamp(2, 8));
    let settings = [
        (libc::M_ARENA_MAX, arenas as libc::c_int),
        (libc::M_MMAP_THRESHOLD, 1 << 20),
        (libc::M_TRIM_THRESHOLD, 4 << 20),
    ];
    for (parameter, value) in settings {
        // SAFETY: it takes two integers, and `main` calls this before there is another thread.
        unsafe { libc::mallopt(parameter, value) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn tune() {}
