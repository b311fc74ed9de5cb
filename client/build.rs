fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(
        [
            "etcd/rpc.proto",
            "matchpoint/v1/admin.proto",
            "matchpoint/v1/backup.proto",
            "matchpoint/v1/export.proto",
        ],
        ["proto"],
    )?;
    Ok(tonic_prost_build::configure().bytes(".").build_transport(false).compile_fds(files)?)
}
