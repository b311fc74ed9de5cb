//! `Admin.Space`: what each file of the log is kept for.

use matchpoint_client::v1;
use matchpoint_engine::{FileSpace, FileState};

use crate::error::Error;
use crate::server::shared::Backend;

/// Converts the engine's account of a log file to the message that `Admin.Space` returns for it.
pub fn describe_file(file: FileSpace) -> v1::FileSpace {
    let state = match file.state {
        FileState::Active => v1::FileState::Active,
        FileState::Reserved => v1::FileState::Reserved,
        FileState::Condemned => v1::FileState::Condemned,
    };
    v1::FileSpace {
        file: file.file.0,
        state: state.into(),
        bytes: file.bytes,
        live_bytes: file.live_bytes,
        expired_bytes: file.expired_bytes,
        barren: file.is_barren,
        holders: file.holders.iter().map(ToString::to_string).collect(),
    }
}

pub(super) async fn describe_space(backend: &Backend) -> Result<v1::NodeSpace, Error> {
    let engine = backend.member.engine().clone();
    let space = backend.reads.in_turn(move || engine.space()).await?;
    Ok(v1::NodeSpace {
        name: backend.member.name().into(),
        files: space.files.into_iter().map(describe_file).collect(),
        capacity_bytes: Some(space.capacity_bytes),
        other_bytes: space.other_bytes,
    })
}
