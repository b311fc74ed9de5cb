//! The messages that members send each other or store, generated from `node/proto/`.
//!
//! They are no part of the public API, and the reflection service does not list them. Their methods are in
//! the modules that give them a meaning.

// The generator gives every enum methods that nobody here calls. Nearly every verdict is the large variant.
#![allow(dead_code, clippy::large_enum_variant)]

#[cfg(test)]
mod tests;

tonic::include_proto!("matchpoint.node");

/// These messages and those that they embed, as an encoded `FileDescriptorSet`.
pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
