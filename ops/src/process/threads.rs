//! The runtimes of the commands whose speed matters.
//!
//! Tasks that wake each other are cheapest on one thread, where they also run in the order of their waking, so that
//! many responses leave in one write. A runtime gets more threads only where there are cores to spare.

use std::{io, thread};

use tokio::runtime::{Builder, Handle, Runtime};

/// A runtime with one thread for every `cores_per_thread` cores. If that makes one, it uses the thread that blocks
/// on it.
pub fn runtime(name: &str, cores_per_thread: usize) -> io::Result<Runtime> {
    let mut builder = match thread::available_parallelism().map_or(1, |cores| cores.get() / cores_per_thread)
    {
        0 | 1 => Builder::new_current_thread(),
        threads => {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(threads);
            builder
        }
    };
    builder.thread_name(name).enable_all().build()
}

/// As [`runtime`], but it runs by itself until the process ends.
pub fn background_runtime(name: &str, cores_per_thread: usize) -> io::Result<Handle> {
    let runtime = runtime(name, cores_per_thread)?;
    let handle = runtime.handle().clone();
    thread::Builder::new().name(name.into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}
