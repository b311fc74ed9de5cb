use super::*;

/// A member of a real etcd, on loopback.
pub struct Etcd {
    #[allow(dead_code, reason = "only a benchmark does more than keep it")]
    pub process: Process,
    ports: Ports,
}

impl Etcd {
    /// One that is alone.
    pub async fn start(directory: &Path) -> Self {
        Self::cluster(directory, 1).await.remove(0)
    }

    pub async fn cluster(directory: &Path, size: usize) -> Vec<Self> {
        let all: Vec<_> = (0..size).map(|node| (format!("etcd{node}"), Ports::claim())).collect();
        let first = all.iter().map(|(name, ports)| format!("{name}=http://{}", ports.address(1)));
        let first = first.collect::<Vec<_>>().join(",");
        let start = |(name, ports): (String, Ports)| {
            let [clients, peers] = [0, 1].map(|index| format!("http://{}", ports.address(index)));
            let mut command = Command::new("etcd");
            command
                .args(["--name", &name, "--initial-cluster", &first, "--data-dir"])
                .arg(directory.join(&name));
            command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
            command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
            Self { process: Process::spawn(&mut command, &directory.join(name + ".log")), ports }
        };
        let members: Vec<_> = all.into_iter().map(start).collect();
        for etcd in &members {
            eventually("etcd answers", async || connect(&etcd.endpoint()).range(get("key")).await.ok()).await;
        }
        members
    }

    pub fn endpoint(&self) -> String {
        self.ports.address(0)
    }
}
