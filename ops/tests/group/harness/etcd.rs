use super::*;

/// A real etcd of one member, on loopback.
pub struct Etcd {
    _process: Process,
    ports: Ports,
}

impl Etcd {
    pub async fn start(directory: &Path) -> Self {
        let ports = Ports::claim();
        let (clients, peers) =
            (format!("http://{}", ports.address(0)), format!("http://{}", ports.address(1)));
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(directory.join("etcd"));
        command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        command.args(["--initial-cluster", &format!("default={peers}")]);
        let etcd = Self { _process: Process::spawn(&mut command, &directory.join("etcd.log")), ports };
        eventually("etcd answers", async || connect(&etcd.endpoint()).range(get("key")).await.ok()).await;
        etcd
    }

    pub fn endpoint(&self) -> String {
        self.ports.address(0)
    }
}
