use matchpoint_client::{ConnectOptions, TlsFiles};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ECDSA_P521_SHA512};

use super::*;

impl Group {
    /// Writes `NAME.crt` and `NAME.key`, on P-521 with SHA-512, and with no extended key usage. With no `signer` it is a
    /// CA.
    fn certify(&self, name: &str, signer: Option<&Issuer<KeyPair>>) -> Issuer<'static, KeyPair> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P521_SHA512).unwrap();
        let mut params = CertificateParams::new(["127.0.0.1".into(), "localhost".into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = if signer.is_some() { IsCa::NoCa } else { IsCa::Ca(BasicConstraints::Unconstrained) };
        let certificate =
            signer.map_or_else(|| params.self_signed(&key), |signer| params.signed_by(&key, signer));
        std::fs::write(self.path(&format!("{name}.crt")), certificate.unwrap().pem()).unwrap();
        std::fs::write(self.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
        Issuer::new(params, key)
    }

    /// The flags that start with `prefix`, for the certificate `name` and the CA `ca`.
    fn tls_flags(&self, prefix: &str, ca: &str, name: &str) -> Vec<String> {
        let files =
            [("ca", format!("{ca}.crt")), ("cert", format!("{name}.crt")), ("key", format!("{name}.key"))];
        files.map(|(flag, file)| format!("--{prefix}tls-{flag}={}", self.path(&file))).into()
    }

    fn connect_as(&mut self, ca: &str, name: &str) {
        let files = TlsFiles::trusting(self.path(&format!("{ca}.crt")));
        let files = files.with_identity(self.path(&format!("{name}.crt")), self.path(&format!("{name}.key")));
        self.identity = (ConnectOptions::new().tls(files), self.tls_flags("", ca, name));
    }

    /// Starts both nodes with `flags`, writes through them, and stops them.
    async fn works_with(&mut self, flags: &[Vec<String>]) {
        self.extra_arguments = [&flags.concat()[..], &["--require-client-cert".into()]].concat();
        self.nodes().for_each(|node| self.start(node));
        self.put(put("key", "")).await;
        self.kill(&[0, 1]);
    }

    async fn refuses(&mut self, flags: Vec<String>, reason: &str) {
        self.extra_arguments = flags;
        run(BINARY, &self.serve_arguments(0), b"").await.failure(reason);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_with_no_extended_key_usage_needs_a_ca_of_its_own_or_an_allowed_name() {
    let mut group = Group::idle(2);
    let (ca, peer_ca) = (group.certify("ca", None), group.certify("peer-ca", None));
    for (name, signer) in [("node", &ca), ("client", &ca), ("peer", &peer_ca)] {
        group.certify(name, Some(signer));
    }
    group.connect_as("ca", "client");
    let shared = group.tls_flags("", "ca", "node");
    group.refuses(shared.clone(), "node.crt: it is not a node's certificate").await;
    group.works_with(&[shared.clone(), group.tls_flags("peer-", "peer-ca", "peer")]).await;
    group.works_with(&[shared, vec!["--peer-allowed-names=node".into()]]).await;

    // A client's certificate from the same CA does not open the peer port.
    group.start(0);
    group.extra_arguments =
        [group.tls_flags("", "ca", "client"), vec!["--peer-allowed-names=client,node".into()]].concat();
    group.start(1);
    eventually("it is refused", async || {
        group.log(0).contains("has none of the allowed names").then_some(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_self_signed_certificate_for_everything_needs_a_flag_on_the_peer_port() {
    let mut group = Group::idle(2);
    group.certify("only", None);
    group.connect_as("only", "only");
    let flags = group.tls_flags("", "only", "only");
    group.refuses(flags.clone(), "--peer-allow-shared-cert").await;
    group.works_with(&[flags, vec!["--peer-allow-shared-cert".into()]]).await;
    assert!(group.log(0).contains("every client could pose as a member"));
}

#[tokio::test(flavor = "multi_thread")]
async fn auto_tls_encrypts_both_ports_and_warns_that_members_are_not_verified() {
    let mut group = Group::idle(2);
    let members = format!(
        "--initial-cluster=n1=https://{},n2=https://{}",
        group.peer_address(0),
        group.peer_address(1)
    );
    for node in group.nodes() {
        let mut command = group.etcd_command(node, "https");
        group.start_command(
            node,
            command.args([&format!("--name=n{}", node + 1), &members, "--auto-tls", "--peer-auto-tls"]),
        );
    }
    assert_eq!(http(&group.endpoint(0), "GET /health", &[], "").await.body, "this port speaks only TLS\n");
    let own = group.path("n1/.auto-tls/client.crt");
    run(
        BINARY,
        &["put", "key", "", "--endpoints", &group.endpoint(0), "--tls-ca", &own, "--timeout", "2m"],
        b"",
    )
    .await
    .success();
    assert!(group.log(0).contains("members are not verified"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs openssl"]
async fn what_stays_refused_is_named_with_its_file_and_remedy() {
    let mut group = Group::idle(1);
    for (name, options, reason) in
        [("old", "-newkey rsa:2048 -x509v1", "version 1"), ("short", "-newkey rsa:1024", "2048")]
    {
        let [certificate, key] = ["crt", "key"].map(|kind| group.path(&format!("{name}.{kind}")));
        let words = format!(
            "req -x509 -nodes -config /dev/null -subj /CN=node -keyout {key} -out {certificate} {options}"
        );
        let words = words.replace(
            " -x509v1",
            if run("openssl", &["req", "-help"], b"").await.stderr.contains("x509v1") {
                " -x509v1"
            } else {
                ""
            },
        );
        let words = if name == "old" { words } else { words + " -addext basicConstraints=CA:FALSE" };
        run("openssl", &words.split(' ').collect::<Vec<_>>(), b"").await.success();
        group.extra_arguments = group.tls_flags("", name, name);
        let error = run(BINARY, &group.serve_arguments(0), b"").await.stderr;
        assert!(error.contains(&certificate) && error.contains(reason), "{error}");
    }
}
