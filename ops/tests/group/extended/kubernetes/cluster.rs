//! A control plane on one machine: three members and an API server, with kubeadm's flags and certificates.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use yaml_rust2::YamlLoader;

use crate::harness::*;

pub const MEMBERS: std::ops::Range<usize> = 0..3;

fn host(member: usize) -> String {
    format!("192.0.2.{}", member + 1)
}

pub fn url(member: usize) -> String {
    format!("https://{}:2379", host(member))
}

pub fn all_urls() -> String {
    MEMBERS.map(url).collect::<Vec<_>>().join(",")
}

async fn run_line(line: &str) -> Output {
    let words: Vec<_> = line.split_whitespace().collect();
    run(words[0], &words[1..], b"").await
}

pub struct Cluster {
    pub members: [Option<Process>; 3],
    pub api_server: Option<Process>,
    /// Each member's command, from its manifest.
    commands: Vec<Vec<String>>,
    directory: TempDir,
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for name in ["n1", "n2", "n3", "api"].into_iter().filter(|_| std::thread::panicking()) {
            let log = std::fs::read_to_string(self.path(&format!("{name}.log"))).unwrap_or_default();
            log.lines()
                .skip(log.lines().count().saturating_sub(40))
                .for_each(|line| eprintln!("{name}: {line}"));
        }
    }
}

impl Cluster {
    pub async fn new() -> Self {
        assert!(std::env::var_os("MATCHPOINT_HAS_OWN_NETWORK").is_some(), "run `.ci/extended kubernetes`");
        run_line("ip link set lo up").await.success();
        run_line("ip address add 192.0.2.1/24 dev lo").await.success();
        let directory = tempfile::tempdir().unwrap();
        let mut cluster =
            Self { members: Default::default(), api_server: None, commands: Vec::new(), directory };
        std::os::unix::fs::symlink(BINARY, cluster.path("etcd")).unwrap();
        std::fs::write(cluster.path("tokens"), "token,admin,1,system:masters\n").unwrap();
        for member in MEMBERS {
            let command = cluster.manifest(member).await;
            cluster.commands.push(command);
        }
        cluster
    }

    pub fn path(&self, name: &str) -> String {
        self.directory.path().join(name).display().to_string()
    }

    pub fn data(&self, member: usize) -> String {
        self.path(&format!("n{}", member + 1))
    }

    /// A file for kubeadm, with `etcd` as that section.
    fn kubeadm_config(&self, member: usize, etcd: &str) -> String {
        let (path, name, version) =
            (self.path("kubeadm.yaml"), format!("n{}", member + 1), "apiVersion: kubeadm.k8s.io/v1beta4");
        let (socket, address, certificates) =
            (self.path("no-runtime"), host(member), self.path(&format!("pki{member}")));
        let text = format!(
            "{version}\nkind: InitConfiguration\nnodeRegistration: {{name: {name}, criSocket: 'unix://{socket}'}}\n\
             localAPIEndpoint: {{advertiseAddress: {address}}}\n---\n{version}\nkind: ClusterConfiguration\n\
             kubernetesVersion: v1.34.0\ncertificatesDir: {certificates}\netcd: {etcd}\n"
        );
        std::fs::write(&path, text).unwrap();
        path
    }

    /// Has kubeadm make the member's certificates and its manifest. Returns the command in that.
    async fn manifest(&self, member: usize) -> Vec<String> {
        let first = MEMBERS
            .map(|other| format!("n{}=https://{}:2380", other + 1, host(other)))
            .collect::<Vec<_>>()
            .join(",");
        let etcd = format!(
            "{{local: {{dataDir: {}, extraArgs: [{{name: initial-cluster, value: '{first}'}}]}}}}",
            self.data(member)
        );
        let (config, output) = (self.kubeadm_config(member, &etcd), self.path("manifests"));
        std::fs::create_dir_all(self.path(&format!("pki{member}/etcd"))).unwrap();
        for file in ["ca.crt", "ca.key"].into_iter().filter(|_| member > 0) {
            std::fs::copy(
                self.path(&format!("pki0/etcd/{file}")),
                self.path(&format!("pki{member}/etcd/{file}")),
            )
            .unwrap();
        }
        run_line(&format!("kubeadm init phase certs all --config {config}")).await.success();
        run_line(&format!(
            "env KUBEADM_INIT_DRYRUN_DIR={output} kubeadm init phase etcd local --dry-run --config {config}"
        ))
        .await
        .success();
        let manifest =
            YamlLoader::load_from_str(&std::fs::read_to_string(output + "/etcd.yaml").unwrap()).unwrap();
        let words = manifest[0]["spec"]["containers"][0]["command"].as_vec().unwrap().iter();
        // Each would have a machine, and so a loopback address, of its own.
        words
            .map(|word| word.as_str().unwrap().replace("127.0.0.1", &format!("127.0.0.{}", member + 1)))
            .collect()
    }

    pub fn start(&mut self, member: usize) {
        let (program, flags) = self.commands[member].split_first().unwrap();
        let log = self.data(member) + ".log";
        self.members[member] =
            Some(Process::spawn(Command::new(self.path(program)).args(flags), log.as_ref()));
    }

    /// Starts all, and waits for kubelet's readiness probe of each.
    pub async fn start_members(&mut self) {
        MEMBERS.for_each(|member| self.start(member));
        for member in MEMBERS {
            let probes = format!("127.0.0.{}:2381", member + 1);
            eventually("it is ready", async || {
                (http(&probes, "GET /readyz", &[], "").await.status == 200).then_some(())
            })
            .await;
        }
    }

    pub fn wipe_members(&mut self) {
        self.members = Default::default();
        MEMBERS.for_each(|member| std::fs::remove_dir_all(self.data(member)).unwrap());
    }

    /// The CA, the certificate and the key with which the API server reaches the members.
    fn client_files(&self) -> [String; 3] {
        ["etcd/ca.crt", "apiserver-etcd-client.crt", "apiserver-etcd-client.key"]
            .map(|name| self.path(&format!("pki0/{name}")))
    }

    /// The words of a `matchpoint` command that reaches the members.
    pub fn command(&self, line: &str) -> Vec<String> {
        let [ca, certificate, key] = self.client_files();
        let line = format!(
            "{line} --endpoints {} --tls-ca {ca} --tls-cert {certificate} --tls-key {key}",
            all_urls()
        );
        line.split(' ').map(String::from).collect()
    }

    pub async fn matchpoint(&self, line: &str) -> Output {
        run(BINARY, &self.command(line), b"").await
    }

    /// What kubeadm's preflight says of the members as an external etcd. It also complains of this machine.
    pub async fn preflight(&self, urls: &str) -> String {
        let [ca, certificate, key] = self.client_files();
        let etcd = format!(
            "{{external: {{endpoints: [{urls}], caFile: {ca}, certFile: {certificate}, keyFile: {key}}}}}"
        );
        run_line(&format!("kubeadm init phase preflight --config {}", self.kubeadm_config(0, &etcd)))
            .await
            .stderr
    }

    pub async fn start_api_server(&mut self, urls: &str) {
        let ([ca, certificate, key], pki) = (self.client_files(), self.path("pki0"));
        let mut flags = format!(
            "--etcd-servers={urls} --bind-address=192.0.2.1 --advertise-address=192.0.2.1 --secure-port=6443 \
             --tls-cert-file={pki}/apiserver.crt --tls-private-key-file={pki}/apiserver.key --token-auth-file={} \
             --service-account-issuer=https://192.0.2.1 --service-account-key-file={pki}/sa.pub \
             --service-account-signing-key-file={pki}/sa.key --service-cluster-ip-range=10.96.0.0/24",
            self.path("tokens")
        );
        if urls.starts_with("https") {
            flags += &format!(" --etcd-cafile={ca} --etcd-certfile={certificate} --etcd-keyfile={key}");
        }
        let config = serde_json::json!({
            "current-context": "own",
            "contexts": [{ "name": "own", "context": { "cluster": "own", "user": "own" } }],
            "clusters": [{ "name": "own", "cluster": { "server": "https://192.0.2.1:6443", "certificate-authority": pki + "/ca.crt" } }],
            "users": [{ "name": "own", "user": { "token": "token" } }],
        });
        std::fs::write(self.path("kubeconfig"), config.to_string()).unwrap();
        self.api_server = None;
        self.api_server = Some(Process::spawn(
            Command::new("kube-apiserver").args(flags.split(' ')),
            self.path("api.log").as_ref(),
        ));
        eventually("the API server is ready", async || {
            (self.tool("kubectl get --raw /readyz").await.code == Some(0)).then_some(())
        })
        .await;
    }

    /// Runs kubectl or helm, with their files in this cluster's directory.
    pub async fn tool(&self, line: &str) -> Output {
        run_line(&format!("env HOME={} KUBECONFIG={} {line}", self.path(""), self.path("kubeconfig"))).await
    }

    /// Creates a ConfigMap, and tries again until it is known to exist.
    pub async fn create(&self, name: &str) {
        eventually("it is created", async || {
            let output = self.tool(&format!("kubectl create configmap {name} --from-literal=a=b")).await;
            (output.code == Some(0) || output.stderr.contains("already exists")).then_some(())
        })
        .await
    }

    /// Waits until both a consistent list and one from the API server's cache have just these ConfigMaps.
    pub async fn has(&self, expected: &[impl AsRef<str>]) {
        let mut expected: Vec<_> = expected.iter().map(AsRef::as_ref).collect();
        expected.sort();
        for query in ["", "?resourceVersion=0"] {
            eventually(&format!("the list{query} is {expected:?}"), async || {
                let list = self
                    .tool(&format!("kubectl get --raw /api/v1/namespaces/default/configmaps{query}"))
                    .await;
                let list: Value = serde_json::from_str(&list.stdout).ok()?;
                let names =
                    list["items"].as_array()?.iter().map(|item| item["metadata"]["name"].as_str().unwrap());
                names.eq(expected.iter().copied()).then_some(())
            })
            .await;
        }
    }
}
