use std::path::Path;

use protox::prost_reflect::prost::Message;

const FILES: [&str; 11] = [
    "etcd/rpc.proto",
    "etcd/rpc_auth.proto",
    "etcd/election.proto",
    "etcd/lock.proto",
    "matchpoint/v1/access.proto",
    "matchpoint/v1/admin.proto",
    "matchpoint/v1/backup.proto",
    "matchpoint/v1/export.proto",
    "matchpoint/v1/import.proto",
    "matchpoint/v1/migration.proto",
    "matchpoint/v1/store.proto",
];

/// `protocol/secrets.rs` gives them a `Debug` that leaves out passwords and tokens.
const WITH_SECRETS: [&str; 6] = [
    ".etcdserverpb.AuthenticateRequest",
    ".etcdserverpb.AuthenticateResponse",
    ".etcdserverpb.AuthUserAddRequest",
    ".etcdserverpb.AuthUserChangePasswordRequest",
    ".matchpoint.v1.AccessChange.Account",
    ".matchpoint.v1.AdoptPasswordRequest",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(FILES, ["proto"])?;
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("descriptors.bin"), files.encode_to_vec())?;
    Ok(tonic_prost_build::configure()
        .bytes(".")
        .skip_debug(WITH_SECRETS)
        .message_attribute(".matchpoint.v1.ReplayRequest", "#[non_exhaustive]")
        .message_attribute(".matchpoint.v1.AdoptPasswordRequest", "#[non_exhaustive]")
        .codec_path("crate::protocol::codec::Codec")
        .build_transport(false)
        .compile_fds(files)?)
}
