use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn all_waits_for_every_voter_and_tells_too_few_to_begin_from_too_few_to_finish() {
    let (mut group, clients) = steady(3).await;
    let replicas = group.others(group.master().await);
    let db = clients[1].database("default").with_durability(Durability::All);
    let token = db.put("k", "everywhere").await.unwrap().token;
    group.pause(replicas[1]);
    let Err(Error::TooFewAcknowledgements(written)) = db.put("k", "committed").await else {
        panic!("it was not begun")
    };
    assert_eq!(clients[0].token_status(written.token).await.unwrap(), TokenStatus::Committed);
    let absent = format!("cannot reach n{}", replicas[1] + 1);
    assert!(
        matches!(db.put("k", "refused").await, Err(Error::TooFewReplicas(why)) if why.ends_with(&absent))
    );
    assert_eq!(read(&db, "k").await, "committed");

    group.kill(&[replicas[1]]);
    assert!(group.dump(replicas[1]).await.iter().any(|item| item["vlsn"] == token.vlsn));
}

#[tokio::test(flavor = "multi_thread")]
async fn local_writes_are_answered_without_a_quorum_and_their_tokens_tell_of_their_loss() {
    let (mut group, clients) = steady(3).await;
    let (master, db) = (group.master().await, clients[0].database("default"));
    let kept = db.with_durability(Durability::LocalBuffer).put("kept", "v").await.unwrap().token;
    assert_eq!(read(&clients[1].database("default"), "kept").await, "v");
    group.settled().await;

    let replicas = group.others(master);
    group.kill(&replicas);
    let mut lost = Vec::new();
    for durability in [Durability::LocalBuffer, Durability::LocalWrite, Durability::LocalSync] {
        lost.push(db.with_durability(durability).put("lost", "v").await.unwrap().token);
    }
    let own_view = clients[0].clone().with_consistency(Consistency::Any);
    assert_eq!(own_view.token_status(lost[0]).await.unwrap(), TokenStatus::Pending);
    assert_eq!(read(&own_view.database("default"), "lost").await, "-");
    group.kill(&[master]);
    assert!(group.dump(master).await.iter().any(|item| item["vlsn"] == lost[2].vlsn));

    replicas.iter().for_each(|&replica| group.start(replica));
    group.master_among(&replicas).await;
    assert_eq!(read(&clients[1].database("default"), "lost").await, "-");
    group.start(master);
    for client in &clients {
        assert_eq!(client.token_status(kept).await.unwrap(), TokenStatus::Committed);
        for &token in &lost {
            assert_eq!(client.token_status(token).await.unwrap(), TokenStatus::RolledBack);
        }
    }
    assert!(matches!(
        db.with_consistency(Consistency::AtLeast(lost[0])).get("kept").await,
        Err(Error::RolledBack)
    ));
    let foreign = Token { group: !kept.group, ..kept };
    assert!(
        refusal(clients[0].token_status(foreign).await, Code::InvalidArgument)
            .starts_with("the token is of group")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_is_cut_off_answers_just_the_reads_that_its_lag_allows() {
    let group = Group::new(3)
        .await
        .proxied()
        .await
        .with_arguments(&["--heartbeat-interval", "300ms"])
        .started()
        .await;
    let (master, client) = (group.master().await, group.client());
    let replica = group.others(master)[0];
    let old = client.database("default").put("k", "old").await.unwrap().token;
    let stranger = Client::new([group.endpoint(replica)]).unwrap();
    assert_eq!(read(&stranger.database("default"), "k").await, "old");
    group.proxies[replica].set(Passage::Closed);
    let new = client.database("default").put("k", "new").await.unwrap().token;

    let read_at = async |client: &Client, consistency| {
        client
            .clone()
            .with_timeout(millis(1500))
            .with_consistency(consistency)
            .database("default")
            .get("k")
            .await
            .map(text)
            .ok()
    };
    for consistency in
        [Consistency::Any, Consistency::AtLeast(old), Consistency::MaxLag(PATIENCE), Consistency::OwnWrites]
    {
        assert_eq!(read_at(&stranger, consistency).await.unwrap(), "old", "{consistency:?}");
    }
    let writer = client.via([group.endpoint(replica)]).unwrap();
    let refused = tokio::join!(
        read_at(&stranger, Consistency::Linearizable),
        read_at(&stranger, Consistency::AtLeast(new)),
        read_at(&stranger, Consistency::MaxLag(millis(0))),
        read_at(&writer, Consistency::OwnWrites),
    );
    assert_eq!(refused, (None, None, None, None));
    group.proxies[replica].set(Passage::Open);
    assert_eq!(read(&writer.database("default").with_consistency(Consistency::OwnWrites), "k").await, "new");
}
