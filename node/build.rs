//! Generates `crate::proto` from `proto/`.

use std::path::Path;

use protox::prost_reflect::prost::Message;
use protox::prost_reflect::prost_types::field_descriptor_proto::Label;

const FILES: [&str; 6] = [
    "access.proto",
    "error.proto",
    "etcd_additions.proto",
    "side_channel.proto",
    "tables.proto",
    "write.proto",
];

/// These messages embed some of the public API's, whose definitions are in the client's folder.
const INCLUDES: [&str; 2] = ["proto", "../client/proto"];

/// Message fields that are always encoded, even when empty, and so are no `Option` in Rust. proto3 has no
/// syntax for that, and proto2 has none for the scalars beside them.
const ALWAYS_PRESENT: [(&str, &str); 5] = [
    ("Amendment", "change"),
    ("Inquiry", "caller"),
    ("LockRequest", "database"),
    ("NativeWrite", "write"),
    ("WriteRequest", "caller"),
];

/// A derived `Debug` would print their tokens, keys and password hashes.
const WITH_SECRETS: [&str; 4] = [
    ".matchpoint.node.Amendment",
    ".matchpoint.node.Caller",
    ".matchpoint.node.Policy",
    ".matchpoint.node.User",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for folder in INCLUDES {
        println!("cargo::rerun-if-changed={folder}");
    }
    let mut files = protox::compile(FILES, INCLUDES)?;
    let mut bare = files.clone();
    bare.file.iter_mut().for_each(|file| file.source_code_info = None);
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("descriptors.bin"), bare.encode_to_vec())?;
    for (message, field) in ALWAYS_PRESENT {
        files
            .file
            .iter_mut()
            .filter(|file| file.package() == "matchpoint.node")
            .flat_map(|file| &mut file.message_type)
            .filter(|found| found.name() == message)
            .flat_map(|found| &mut found.field)
            .find(|found| found.name() == field)
            .ok_or_else(|| format!("there is no field {message}.{field}"))?
            .set_label(Label::Required);
    }
    Ok(tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .boxed(".matchpoint.node.WriteRequest.command.native")
        .boxed(".matchpoint.node.WriteRequest.command.amend")
        .skip_debug(WITH_SECRETS)
        .extern_path(".etcdserverpb", "::matchpoint_client::etcd")
        .extern_path(".matchpoint.v1", "::matchpoint_client::v1")
        .build_client(false)
        .build_server(false)
        .compile_fds(files)?)
}
