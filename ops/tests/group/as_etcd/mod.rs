//! In etcd's place: its flags, what its clients and its monitoring expect, and the ways from it and back to it.

mod certificates;
mod clients;
mod export;
mod gateway;
mod import;
mod monitoring;
mod starting;
mod watches;

use std::process::Command;

use crate::harness::*;

impl Group {
    /// The binary under the name `etcd`, with the node's directory and addresses.
    fn etcd_command(&self, node: usize, scheme: &str) -> Command {
        let binary = self.directory.path().join("etcd");
        _ = std::os::unix::fs::symlink(BINARY, &binary);
        let [clients, peers] =
            [self.endpoint(node), self.peer_address(node)].map(|address| format!("{scheme}://{address}"));
        let mut command = Command::new(binary);
        command.arg("--data-dir").arg(self.data(node));
        command.args([
            "--listen-client-urls",
            &clients,
            "--advertise-client-urls",
            &clients,
            "--listen-peer-urls",
            &peers,
        ]);
        command
    }

    /// Starts the first `founders` nodes as etcd's members, with no TLS.
    async fn started_as_etcd(mut self, founders: usize, flags: &[&str]) -> Self {
        let first = (0..founders).map(|node| format!("n{}=http://{}", node + 1, self.peer_address(node)));
        let first = first.collect::<Vec<_>>().join(",");
        for node in 0..founders {
            let mut command = self.etcd_command(node, "http");
            command.args(["--name", &format!("n{}", node + 1), "--initial-cluster", &first]).args(flags);
            self.start_command(node, &mut command);
        }
        self.master_among(&Vec::from_iter(0..founders)).await;
        self
    }
}
