use matchpoint_node::{Config, Embedded, Peer, Role, Timers};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn an_embedded_members_directory_is_that_of_serve() {
    let mut group = Group::new(1).await;
    for start in ["first", "second"] {
        let mut config = Config::alone();
        config.name = "n1".into();
        let member = Embedded::start(group.data(0), config).await.unwrap();
        let (client, mut roles) = (member.client(), member.roles());
        client.open_database("starts").await.unwrap().put(start, "").await.unwrap();
        member.stop().await.unwrap();
        while roles.next().await.is_some() {}
        assert!(
            matches!(client.databases().await, Err(Error::Unavailable(why)) if why.contains("has stopped"))
        );
    }
    group.start(0);
    assert_eq!(pairs(group.client().database("starts").scan(..)).await, "first= second=");
}

#[tokio::test(flavor = "multi_thread")]
async fn embedded_members_form_a_group_with_a_served_one_and_hear_of_a_failover() {
    let mut group = Group::new(3).await;
    let peers: Vec<_> = group
        .nodes()
        .map(|node| Peer { name: format!("n{}", node + 1), address: group.peer_address(node) })
        .collect();
    // The served node is the slowest to stand, so an embedded one is the first master.
    group.extra_arguments = ["--heartbeat-interval", "1s"].map(String::from).into();
    group.start(2);
    let mut members = Vec::new();
    for node in 0..2 {
        let mut config = Config::member_of(&peers[node].name, peers.clone());
        config.timers = Timers::from_heartbeat(millis(250));
        members.push(Embedded::start(group.data(node), config).await.unwrap());
    }
    let followed = async |member: &Embedded, after| {
        let mut roles = member.roles();
        loop {
            match roles.next().await.unwrap() {
                Role::Master { term } if term > after => return (None, term),
                Role::Replica { master, term } if term > after => return (Some(master), term),
                _ => {}
            }
        }
    };
    let (master_of_first, term) = followed(&members[0], 0).await;
    let master = members.remove(usize::from(master_of_first.is_some()));
    assert_eq!(followed(&master, 0).await, (None, term));

    let client = members[0].client().with_timeout(PATIENCE);
    let db = &client.create_database("db").await.unwrap();
    let increment = |txn: Transaction| async move {
        txn.put(db, "n", text(txn.get_for_update(db, "n").await?) + "+").await
    };
    client.transact(increment).await.unwrap();
    master.stop().await.unwrap();
    followed(&members[0], term).await;
    client.transact(increment).await.unwrap();
    assert_eq!(
        read(&Client::new([group.endpoint(2)]).unwrap().with_timeout(PATIENCE).database("db"), "n").await,
        "-++"
    );
    members.remove(0).stop().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the examples, which a plain `cargo test --workspace` builds"]
async fn the_examples_run() {
    let group = Group::new(3).await.started().await;
    let example = async |name: &str, arguments: &[String]| {
        run(
            std::path::Path::new(BINARY).with_file_name("examples").join(name).to_str().unwrap(),
            arguments,
            b"",
        )
        .await
        .success()
    };
    assert!(
        example("bank", &group.endpoints()).await.ends_with(" transfers were paid, and the total is 500\n")
    );
    let said = example("read_your_writes", &group.endpoints()).await;
    assert!(
        said.matches("water the plants").count() == 2 && said.ends_with("the write is Committed\n"),
        "{said}"
    );
    let directory = [group.directory.path().join("embedded").display().to_string()];
    assert!(example("embedded", &directory).await.contains("start number 1"));
    assert!(example("embedded", &directory).await.contains("start number 2"));
}
