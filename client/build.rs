use std::path::Path;

use protox::prost_reflect::prost::Message;

const FILES: [&str; 8] = [
    "etcd/rpc.proto",
    "etcd/election.proto",
    "etcd/lock.proto",
    "matchpoint/v1/admin.proto",
    "matchpoint/v1/backup.proto",
    "matchpoint/v1/export.proto",
    "matchpoint/v1/import.proto",
    "matchpoint/v1/store.proto",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(FILES, ["proto"])?;
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("descriptors.bin"), files.encode_to_vec())?;
    Ok(tonic_prost_build::configure().bytes(".").build_transport(false).compile_fds(files)?)
}
