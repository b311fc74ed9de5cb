use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use matchpoint_tls::{Callers, Credentials};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// A connection on which the node has answered HTTP/2's preface.
async fn converse(address: &str, files: TlsFiles) -> std::io::Result<matchpoint_tls::Secured> {
    let tls = Credentials::open(files, Callers::Anyone).unwrap();
    let mut stream = tls.connect(address, TcpStream::connect(address).await?).await?;
    stream.write_all(HTTP2_PREFACE).await?;
    stream.flush().await?;
    stream.read_u8().await.map(|_| stream)
}

fn assert_private(path: &Path) {
    let is_public = path.extension().is_some_and(|extension| extension == "crt");
    let Ok(found) = path.metadata() else { return };
    assert!(is_public || found.permissions().mode() & 0o077 == 0, "others can get at {}", path.display());
    path.read_dir().into_iter().flatten().flatten().for_each(|entry| assert_private(&entry.path()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_on_tls_fails_over_and_lets_only_nodes_use_its_peer_port() {
    let mut group = Group::new(3).await.with_tls().await.started().await;
    group.command(&["put", "key", "kept"]).await.success();
    let ([ca, other], get) = (["certs/ca.crt", "other/ca.crt"].map(|name| group.path(name)), ["get", "key"]);
    run(BINARY, &["certs", &group.path("other")], b"").await.success();
    let (trusting, misled) = (["--tls-ca", &ca], ["--tls-ca", &other]);
    let (anonymous, plain, distrustful) = tokio::join!(
        group.command_as(&trusting, &get),
        group.command_as(&[], &get),
        group.command_as(&misled, &get)
    );
    assert_eq!(anonymous.success(), "kept\n");
    plain.failure("it speaks only TLS; give the certificate of its CA");
    distrustful.failure("its certificate is not from a CA in the bundle");
    assert_eq!(http(&group.endpoint(0), "GET /health", &[], "").await.body, "this port speaks only TLS\n");

    let (peer_port, foreign) = (
        group.peer_address(0),
        TlsFiles::trusting(&ca).with_identity(group.path("other/n1.crt"), group.path("other/n1.key")),
    );
    for files in [TlsFiles::trusting(&ca), group.tls_files("root"), foreign] {
        assert!(converse(&peer_port, files.clone()).await.is_err(), "{files:?}");
    }
    // Silent strangers do not use up the port.
    let _silent = futures_util::future::join_all((0..150).map(|_| TcpStream::connect(&peer_port))).await;
    converse(&peer_port, group.tls_files("n2")).await.unwrap();

    let master = group.master().await;
    group.kill(&[master]);
    group.command(&["put", "later", ""]).await.success();
    let data = group.data(master).display().to_string();
    run(BINARY, &["recover", &data, "--yes"], b"")
        .await
        .failure("speaks only TLS; give this node's --tls-ca");
    let files = ["ca.crt", "n1.crt", "n1.key"].map(|name| group.path(&format!("certs/{name}")));
    let flags =
        ["recover", &data, "--yes", "--tls-ca", &files[0], "--tls-cert", &files[1], "--tls-key", &files[2]];
    run(BINARY, &flags, b"").await.failure("is its master");
    group.start(master);
    group.settled().await;
    group.command(&["backup", &group.path("backup")]).await.success();
    ["certs", "backup", "n1", "n2", "n3"]
        .iter()
        .for_each(|name| assert_private(Path::new(&group.path(name))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ca_is_replaced_while_the_group_serves_and_the_retired_one_is_then_refused() {
    let group = Group::new(3).await.with_tls().await.started().await;
    let (client, read) = (group.client(), |name: &str| std::fs::read_to_string(group.path(name)).unwrap());
    let install = |name: &str, text: String| {
        std::fs::write(group.path("draft"), text).unwrap();
        std::fs::rename(group.path("draft"), group.path(&format!("certs/{name}"))).unwrap();
    };
    let is_served = async |files: &TlsFiles, is_expected: bool| {
        for node in group.nodes() {
            let matches = async || {
                (converse(&group.endpoint(node), files.clone()).await.is_ok() == is_expected).then_some(())
            };
            eventually("the node has read its files", matches).await;
        }
        client.put(put("key", "")).await.unwrap();
    };
    copy_directory(Path::new(&group.path("certs")), Path::new(&group.path("old")));
    run(BINARY, &["certs", &group.path("new")], b"").await.success();
    let files = |trusted: &str, shown: &str| {
        TlsFiles::trusting(group.path(&format!("{trusted}/ca.crt")))
            .with_identity(group.path(&format!("{shown}/root.crt")), group.path(&format!("{shown}/root.key")))
    };

    install("n1.crt", "-----BEGIN CERTIFICATE-----\nMIIB".into());
    group.tells_the_user(0, "n1.crt: it is cut short").await;
    install(
        "ca.crt",
        format!("\u{feff}{}{}", read("old/ca.crt").trim_end(), read("new/ca.crt")).replace('\n', "\r\n"),
    );
    is_served(&files("old", "new"), true).await;
    for name in
        ["n1", "n2", "n3", "root"].iter().flat_map(|name| [format!("{name}.key"), format!("{name}.crt")])
    {
        install(&name, read(&format!("new/{name}")));
    }
    is_served(&files("new", "old"), true).await;

    // The Rust client answers pings, so only the retirement can end its connection.
    let holdout =
        Client::with_options([group.endpoint(0)], ConnectOptions::new().tls(files("new", "old"))).unwrap();
    let mut watch = holdout.watch(watch("never", 0)).await.unwrap();
    install("ca.crt", read("new/ca.crt"));
    is_served(&files("new", "old"), false).await;
    let ended = tokio::time::timeout(PATIENCE, watch.next_events()).await.unwrap().unwrap_err();
    assert!(ended.to_string().contains("it does not trust the CA of the client certificate"), "{ended}");
    let old_node = TlsFiles::trusting(group.path("new/ca.crt"))
        .with_identity(group.path("old/n2.crt"), group.path("old/n2.key"));
    assert!(converse(&group.peer_address(0), old_node).await.is_err());
    group.settled().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_certificate_logs_its_user_in_and_can_be_required() {
    let group =
        Group::new(1).await.with_tls().await.with_arguments(&["--require-client-cert"]).started().await;
    run(BINARY, &["certs", &group.path("certs"), "--client", "ada", "--client", "nobody"], b"")
        .await
        .success();
    for words in [
        "user add root --no-password",
        "user grant root root",
        "user add ada --no-password",
        "role add app",
        "role grant app read a --prefix",
        "user grant ada app",
        "auth enable",
    ] {
        group.command(&words.split(' ').collect::<Vec<_>>()).await.success();
    }
    let get = async |holder: &str, key: &str| {
        let options = ConnectOptions::new().tls(group.tls_files(holder));
        code(
            Client::with_options([format!("https://{}", group.endpoint(0))], options)
                .unwrap()
                .range(get(key.to_owned()))
                .await,
        )
    };
    let outcomes = [
        get("root", "b").await,
        get("ada", "a1").await,
        get("ada", "b").await,
        get("nobody", "a").await,
        get("n1", "a").await,
    ];
    assert_eq!(
        outcomes,
        [Code::Ok, Code::Ok, Code::PermissionDenied, Code::Unauthenticated, Code::Unauthenticated]
    );
    group
        .command_as(&["--tls-ca", &group.path("certs/ca.crt")], &["get", "a"])
        .await
        .failure("it needs a client certificate");
    assert_eq!(group.count_logged(0, Mark::AccessOpen), 0);

    // The control: a node that does not require a certificate logs the mark that was absent above.
    drop(group);
    let open = Group::new(1).await.with_tls().await.started().await;
    open.logged(0, Mark::AccessOpen).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_address_beyond_loopback_needs_tls_or_insecure_and_unusable_files_are_named() {
    let mut group = Group::new(1).await;
    let open = group.endpoint(0).replace("127.0.0.1", "0.0.0.0");
    for flag in ["--listen", "--peer-listen"] {
        run(BINARY, &group.arguments_with(0, &[(flag, &open)]), b"")
            .await
            .failure(&format!("through {flag} {open}; give --tls-ca"));
    }
    assert!(!group.data(0).exists());

    let certs = group.path("certs");
    run(BINARY, &["certs", &certs], b"").await.success();
    run(BINARY, &["certs", &certs, "--node", "n2"], b"").await.failure("add --renew");
    let key = std::fs::read(group.path("certs/n1.key")).unwrap();
    run(BINARY, &["certs", &certs, "--node", "n1=db1.example, 10.0.0.1", "--renew"], b"").await.success();
    run(BINARY, &["certs", &certs, "--client", "n1", "--renew"], b"")
        .await
        .failure("is for \"Matchpoint node n1\"");
    run(BINARY, &["certs", &certs, "--node", "n9", "--renew"], b"").await.failure("n9.crt does not exist");
    let before = std::fs::read(group.path("certs/n1.crt")).unwrap();
    assert!(run(BINARY, &["certs", &certs, "--renew"], b"").await.success().contains("user root"));
    assert_ne!(std::fs::read(group.path("certs/n1.crt")).unwrap(), before);
    assert_eq!(std::fs::read(group.path("certs/n1.key")).unwrap(), key);
    assert!(
        ["db1.example", "10.0.0.1"]
            .map(|host| Credentials::open(group.tls_files("n1"), Callers::Nodes).unwrap().is_for(host))
            == [true; 2]
    );
    for (certificate, key, expected) in [
        ("n1.crt", "n1.key", None),
        ("n1.crt", "n2.key", Some("n2.key: it is not the key of")),
        ("n1.key", "n1.key", Some("n1.key: it has no line -----BEGIN CERTIFICATE-----")),
        ("root.crt", "root.key", Some("root.crt: it is not a node's certificate")),
        ("n1.crt", "none", Some("none: No such file")),
    ] {
        let [ca, certificate, key] = ["ca.crt", certificate, key].map(|name| format!("{certs}/{name}"));
        let checked = run(
            BINARY,
            &[
                "config",
                "check",
                "--listen",
                &open,
                "--tls-ca",
                &ca,
                "--tls-cert",
                &certificate,
                "--tls-key",
                &key,
            ],
            b"",
        )
        .await;
        match expected {
            Some(cause) => checked.failure(cause),
            None => _ = checked.success(),
        }
    }

    group.extra_arguments.push("--insecure".into());
    group.start_with(0, &[("--listen", &open)]);
    group.logged_with(0, Mark::PortWithoutTls, "cross the network in the clear").await;
    group.logged_with(0, Mark::AccessOpen, "anyone who can connect may do anything").await;
}
