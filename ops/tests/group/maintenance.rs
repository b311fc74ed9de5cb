//! The Cluster and Maintenance services, the streamed range, health and reflection.

use futures_util::{TryStreamExt, stream};
use matchpoint_client::etcd::cluster_client::ClusterClient;
use matchpoint_client::etcd::maintenance_client::MaintenanceClient;
use matchpoint_client::etcd::*;
use tonic::Code;

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn every_node_lists_the_advertised_addresses_of_members_that_are_up_or_down() {
    let mut group = Group::new(3).await;
    for node in group.nodes() {
        group.extra_arguments = vec!["--advertise".into(), format!("db-{node}.example:2379")];
        group.start(node);
    }
    group.settled().await;
    let list = async |group: &Group, node| {
        let mut members = ClusterClient::new(group.channel(node))
            .member_list(MemberListRequest::default())
            .await
            .unwrap()
            .into_inner()
            .members;
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    };
    let members = list(&group, 0).await;
    for (node, member) in members.iter().enumerate() {
        assert_eq!(
            (member.id, &member.client_ur_ls),
            (group.status(node).await.unwrap().node_id, &vec![format!("http://db-{node}.example:2379")])
        );
    }
    assert_eq!(
        (members.len(), &members[2].peer_ur_ls, &list(&group, 1).await),
        (3, &vec![format!("http://{}", group.peer_address(2))], &members)
    );
    group.kill(&[2]);
    assert_eq!(list(&group, 1).await, members);

    group.extra_arguments = vec!["--peer-advertise".into(), "db-2.example:2380".into()];
    assert!(
        run(BINARY, &group.serve_arguments(2), b"")
            .await
            .stderr
            .contains("but --peers gives this node 127.0.0.1:")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn hashes_agree_between_nodes_and_defragment_frees_what_is_compacted() {
    let group = Group::new(3).await.started().await;
    group.fill(0..100).await;
    group.command(&["del", "key/0000", "--prefix"]).await.success();
    group.settled().await;
    let hash = async |node, revision| {
        MaintenanceClient::new(group.channel(node))
            .hash_kv(HashKvRequest { revision })
            .await
            .map(|r| r.get_ref().hash)
    };
    let (newest, before) = (hash(0, 0).await.unwrap(), hash(0, 101).await.unwrap());
    assert!(
        newest != before && hash(1, 102).await.unwrap() == newest && hash(2, 101).await.unwrap() == before
    );

    group.command(&["del", "key/", "--prefix"]).await.success();
    let revision = group.put(put("kept", "")).await;
    group.client().compact(CompactionRequest { revision, physical: true }).await.unwrap();
    group.settled().await;
    for node in group.nodes() {
        assert_eq!(
            [hash(node, 101).await, hash(node, 999).await].map(|result| result.unwrap_err().code()),
            [Code::OutOfRange; 2]
        );
        assert!(disk_use(&group.data(node).join("log")) > 6 << 20);
        MaintenanceClient::new(group.channel(node)).defragment(DefragmentRequest {}).await.unwrap();
        eventually("its files go", async || {
            (disk_use(&group.data(node).join("log")) < 100 << 10).then_some(())
        })
        .await;
    }
    assert_eq!(group.same_contents().await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_an_alarm_until_there_is_room() {
    let group = Group::new(1).await.with_arguments(&["--max-disk", "16MiB"]).started().await;
    let alarms = async || {
        let response = MaintenanceClient::new(group.channel(0)).alarm(AlarmRequest::default()).await.unwrap();
        response.get_ref().alarms.iter().map(AlarmMember::alarm).collect::<Vec<_>>()
    };
    assert_eq!(alarms().await, []);
    for key in 0..300 {
        if group.kv(0).put(put(format!("key/{key}"), vec![0; 64 << 10])).await.is_err() {
            break;
        }
    }
    eventually("the alarm is raised", async || (alarms().await == [AlarmType::Nospace]).then_some(())).await;
    group.command(&["del", "key/", "--prefix"]).await.success();
    eventually("the alarm ends", async || alarms().await.is_empty().then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_verifies_and_restores_and_a_damaged_one_does_neither() {
    let group = Group::new(1).await.started().await;
    group.fill(0..40).await;
    let responses =
        MaintenanceClient::new(group.channel(0)).snapshot(SnapshotRequest {}).await.unwrap().into_inner();
    let responses: Vec<_> = responses.try_collect().await.unwrap();
    assert_eq!(
        responses.iter().position(|response| response.remaining_bytes == 0),
        Some(responses.len() - 1)
    );
    let bytes: Vec<u8> = responses.into_iter().flat_map(|response| response.blob).collect();

    let (restored, path) = (Group::idle(1), group.directory.path().join("snapshot"));
    let (file, data) = (path.to_str().unwrap(), restored.data(0));
    let (verify, restore) =
        (["verify", file], ["restore", file, "--name", "n1", "--data-dir", data.to_str().unwrap()]);
    let flipped = [&bytes[..9000], &[!bytes[9000]], &bytes[9001..]].concat();
    for (bad, complaint) in [
        (&flipped[..], "is damaged"),
        (&bytes[..bytes.len() - 512], "cut short"),
        (&bytes[8..], "or a Matchpoint snapshot"),
        (&[], "not a"),
    ] {
        std::fs::write(&path, bad).unwrap();
        for arguments in [&verify[..], &restore] {
            let refused = run(BINARY, arguments, b"").await;
            assert!(
                refused.code == Some(1) && refused.stderr.contains(complaint) && !data.exists(),
                "{refused:?}"
            );
        }
    }
    std::fs::write(&path, bytes).unwrap();
    assert!(run(BINARY, &verify, b"").await.success().contains("is sound"));
    assert!(run(BINARY, &restore, b"").await.success().contains("restored 40 keys at revision 41"));
    assert!(
        !data.join("snapshot").exists()
            && restored.started().await.contents(0).await == group.contents(0).await
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_streamed_range_adds_up_to_the_range() {
    let group = Group::new(1).await.started().await;
    group.fill(0..30).await;
    group.put(put("key/large", vec![1; 1 << 20])).await;
    let all = prefix("key/");
    let sorted = RangeRequest { sort_order: 2, sort_target: 3, limit: 20, ..all.clone() };
    for (request, least_pages) in
        [(all.clone(), 10), (sorted, 10), (RangeRequest { count_only: true, ..all }, 1), (get("none"), 1)]
    {
        let pages = group.kv(0).range_stream(request.clone()).await.unwrap().into_inner();
        let mut pages: Vec<_> =
            pages.map_ok(|page| page.range_response.unwrap()).try_collect().await.unwrap();
        let (count, last) = (pages.len(), pages.pop().unwrap());
        assert!(count >= least_pages && pages.iter().all(|page| page.header.is_none() && page.count == 0));
        let kvs = pages.into_iter().flat_map(|page| page.kvs).chain(last.kvs.clone()).collect();
        assert!(RangeResponse { kvs, ..last } == group.kv(0).range(request).await.unwrap().into_inner());
    }
    assert_eq!(
        group.kv(0).range_stream(RangeRequest { revision: 99, ..get("a") }).await.unwrap_err().code(),
        Code::OutOfRange
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn health_and_reflection_are_served() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
    use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_request::MessageRequest};

    let group = Group::new(1).await.started().await;
    let health = HealthClient::new(group.channel(0)).check(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(health.get_ref().status().as_str_name(), "SERVING");
    let questions = [
        MessageRequest::ListServices(String::new()),
        MessageRequest::FileContainingSymbol("v3lockpb.Lock".into()),
    ];
    let questions = questions
        .map(|question| ServerReflectionRequest { message_request: Some(question), ..Default::default() });
    let answers = ServerReflectionClient::new(group.channel(0))
        .server_reflection_info(stream::iter(questions))
        .await
        .unwrap();
    let answers = format!("{:?}", answers.into_inner().try_collect::<Vec<_>>().await.unwrap());
    for name in
        ["etcdserverpb.Watch", "matchpoint.v1.Admin", "grpc.health.v1.Health", "FileDescriptorResponse"]
    {
        assert!(answers.contains(name), "{name}");
    }
}
