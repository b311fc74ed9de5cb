//! How this process uses the operating system: its [`allocator`], its [`threads`] and the [`signals`] that stop it.

pub mod allocator;
pub mod signals;
pub mod threads;
