use std::os::unix::net::UnixDatagram;

use matchpoint_client::Client;
use matchpoint_client::etcd::cluster_client::ClusterClient;
use matchpoint_client::etcd::request_op::Request::RequestPut;
use matchpoint_client::etcd::*;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn under_the_name_etcd_it_takes_etcds_flags_and_has_its_limits() {
    let group = Group::idle(3).started_as_etcd(3, &["--snapshot-count=10000"]).await;
    group.put(put("fits", vec![0; 1_500_000])).await;
    let too_large = group.kv(1).put(put("key", vec![0; 1_600_000])).await.unwrap_err();
    assert_eq!(too_large.message(), "etcdserver: request is too large");
    let txn = |operations| {
        let operation = |key: u32| RequestOp { request: Some(RequestPut(put(key.to_string(), ""))) };
        TxnRequest { success: (0..operations).map(operation).collect(), ..Default::default() }
    };
    group.client().txn(txn(128)).await.unwrap();
    assert_eq!(
        group.kv(2).txn(txn(129)).await.unwrap_err().message(),
        "etcdserver: too many operations in txn request"
    );
    assert_eq!(group.log(0).matches("--snapshot-count is ignored").count(), 1);

    let binary = group.path("etcd");
    assert!(run(&binary, &["--version"], b"").await.success().starts_with("etcd Version: 3.6."));
    assert!(run(BINARY, &["etcd", "-h"], b"").await.success().contains("--listen-metrics-urls"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_variables_that_member_add_prints_start_a_member() {
    let mut group = Group::idle(3).started_as_etcd(1, &[]).await;
    group.put(put("before", "")).await;
    // kubeadm adds a learner, and promotes it.
    for (node, is_learner) in [(1, true), (2, false)] {
        let (url, mut cluster) =
            (format!("http://{}", group.peer_address(node)), ClusterClient::new(group.channel(0)));
        let request = MemberAddRequest { peer_ur_ls: vec![url.clone()], is_learner };
        let added = eventually("it is added", async || cluster.member_add(request.clone()).await.ok())
            .await
            .into_inner();
        let name = format!("n{}", node + 1);
        let entry = |member: &Member| {
            format!("{}={}", if member.name.is_empty() { &name } else { &member.name }, member.peer_ur_ls[0])
        };
        let mut command = group.etcd_command(node, "http");
        command
            .env("ETCD_NAME", &name)
            .env("ETCD_INITIAL_CLUSTER_STATE", "existing")
            .env("ETCD_INITIAL_ADVERTISE_PEER_URLS", url);
        command.env("ETCD_INITIAL_CLUSTER", added.members.iter().map(entry).collect::<Vec<_>>().join(","));
        group.start_command(node, &mut command);
        eventually("it serves", async || group.kv(node).range(get("before")).await.ok()).await;
        if is_learner {
            group.has_members("n1 n2:read-replica").await;
            // kubeadm promotes by the id that the addition gave.
            let request = MemberPromoteRequest { id: added.member.unwrap().id };
            eventually("it is promoted", async || cluster.member_promote(request).await.ok()).await;
        }
    }
    group.has_members("n1 n2 n3").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_of_etcds_is_left_as_it_is() {
    let mut group = Group::idle(1);
    std::fs::create_dir_all(group.data(0).join("member/wal")).unwrap();
    group.start_command(0, group.etcd_command(0, "https").args(["--auto-tls", "--peer-auto-tls"]));
    group.exits_with_error(0, "matchpoint import-etcd").await;
    run(BINARY, &group.serve_arguments(0), b"").await.failure("matchpoint import-etcd");
    assert_eq!(group.data(0).read_dir().unwrap().count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_starts_beside_hidden_entries_and_tells_systemd() {
    let mut group = Group::idle(1);
    std::fs::create_dir_all(group.data(0).join(".snapshot/hourly.0")).unwrap();
    std::fs::write(group.data(0).join(".keep"), "").unwrap();
    let systemd = UnixDatagram::bind(group.path("notify")).unwrap();
    group.start_command(0, group.etcd_command(0, "http").env("NOTIFY_SOCKET", group.path("notify")));
    group.put(put("key", "")).await;
    let mut message = [0; 64];
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let bytes = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..bytes], b"READY=1");
}

#[tokio::test(flavor = "multi_thread")]
async fn serve_listens_at_several_addresses_and_has_a_port_for_probes_alone() {
    let mut group = Group::idle(2);
    let (socket, second, probes) =
        (format!("unix:{}", group.path("socket")), group.spare_address(0), group.spare_address(1));
    let listen = format!("{socket},{},{second}", group.endpoint(0));
    group.variables.push(("ETCD_DATA_DIR", "elsewhere"));
    let flags = [
        ("--peers", ""),
        ("--listen", &*listen),
        ("--metrics-listen", &probes),
        ("--max-request-bytes", "2KiB"),
        ("--etcd-version", "3.5.24"),
    ];
    // The second start finds the socket that the kill has left.
    for _ in 0..2 {
        group.start_with(0, &flags);
        for endpoint in [&socket, &second, &group.endpoint(0)] {
            Client::new([endpoint]).unwrap().with_timeout(PATIENCE).put(put("key", "")).await.unwrap();
        }
        assert!(group.kv(0).put(put("key", vec![0; 3000])).await.is_err());
        assert_eq!(http(&probes, "GET /version", &[], "").await.json()["etcdserver"], "3.5.24");
        assert_eq!(http(&probes, "GET /readyz", &[], "").await.status, 200);
        assert_eq!(http(&probes, "GET /metrics", &[], "").await.status, 200);
        assert_eq!(http(&probes, "POST /v3/kv/range", &[], r#"{"key":"a2V5"}"#).await.status, 404);
        assert!(connect(&probes).range(get("key")).await.is_err());
        group.kill(&[0]);
    }
    assert!(group.log(0).contains("ignores ETCD_DATA_DIR"));

    // Idle connections do not keep the probes' places.
    group.start_with(0, &flags);
    http(&probes, "GET /livez", &[], "").await;
    let mut idle = tokio::net::TcpStream::connect(&probes).await.unwrap();
    let closed = tokio::time::timeout(PATIENCE, tokio::io::AsyncReadExt::read_u8(&mut idle)).await;
    assert!(closed.unwrap().is_err());
}
