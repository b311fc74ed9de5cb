use futures_util::future::join_all;
use matchpoint_client::v1::store_client::StoreClient;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn additions_to_one_key_through_every_node_each_get_a_sum_of_their_own() {
    let (_group, clients) = steady(3).await;
    let counters: Vec<_> = clients.iter().map(|client| client.database("default")).collect();
    let additions =
        counters.iter().cycle().take(300).map(async |counter| counter.add("hits", 1).await.unwrap());
    let mut sums = join_all(additions).await;
    sums.sort();
    assert_eq!((sums, read(&counters[1], "hits").await), (Vec::from_iter(1..=300), "300".into()));

    let takings = counters.iter().cycle().take(60).map(|counter| counter.add_within("hits", -7, 0..));
    let taken = join_all(takings).await.into_iter().filter_map(Result::unwrap).count();
    assert_eq!((taken, read(&counters[2], "hits").await), (42, "6".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_addition_that_is_declined_or_refused_takes_its_batch_along() {
    let (_group, client) = alone(&[]).await;
    let bank = &client.create_database("bank").await.unwrap();
    let tags = &client.create_database_with_duplicates("tags").await.unwrap();
    for (key, value) in [("ada", "10"), ("name", "ten"), ("rich", &i64::MAX.to_string())] {
        bank.put(key, value).await.unwrap();
    }
    let pay = |amount| Batch::new().add(bank, "alan", amount);
    assert_eq!(client.apply(pay(11).add_within(bank, "ada", -11, 0..)).await.unwrap(), None);
    assert_eq!(client.apply(pay(1).add_within(bank, "ada", 1, ..11)).await.unwrap(), None);
    assert_eq!(client.apply(pay(1).add_within(bank, "rich", 1, ..=i64::MAX)).await.unwrap(), None);
    assert_eq!(bank.add_within("none", i64::MIN, ..i64::MIN).await.unwrap(), None);
    for (database, key, cause) in [
        (bank, "name", r#"cannot add 1 to "name": its value is not a 64-bit integer"#),
        (bank, "rich", "9223372036854775808 does not fit"),
        (bank, "", "the key is empty"),
        (tags, "any", "has duplicates"),
    ] {
        let message = refusal(client.apply(pay(1).add(database, key, 1)).await, Code::InvalidArgument);
        assert!(message.contains(cause), "{message}");
    }
    let written = client.apply(pay(4).add(bank, "alan", 6).add_within(bank, "ada", -10, 0..)).await.unwrap();
    assert_eq!((written.unwrap().sum, pairs(bank.scan("a".."b")).await), (Some(0), "ada=0 alan=10".into()));

    for (handle, expires) in [(&bank.with_ttl(PATIENCE), true), (bank, false)] {
        handle.add("ada", 1).await.unwrap();
        assert_eq!(bank.get_record("ada").await.unwrap().unwrap().ttl_ms > 0, expires);
    }

    let txn = client.begin_with(patient().isolation(Isolation::ReadCommitted)).await.unwrap();
    assert_eq!((txn.add(bank, "alan", -15).await.unwrap(), bank.add("alan", 1).await.unwrap()), (-5, 11));
    conflict(txn.commit().await, Conflict::Changed);
}

#[tokio::test(flavor = "multi_thread")]
async fn additions_wait_until_no_master_could_pass_over_one() {
    let mut group = Group::new(3).await;
    group.start_with(0, &[("--protocol", "3")]);
    [1, 2].into_iter().for_each(|node| group.start(node));
    group.put(put("hits", "5")).await;
    let counters = group.client().database("default");
    let message = refusal(counters.add("hits", 1).await, Code::InvalidArgument);
    assert!(message.contains("only once all its members have run with protocol 4"), "{message}");
    let channel = group.channel(1);
    let attempt = async |is_retry| {
        let add = v1::mutation::Kind::Add(v1::Add { key: "hits".into(), amount: 100, ..Default::default() });
        let change =
            v1::write::Change::Mutate(v1::Mutations { mutations: vec![v1::Mutation { kind: Some(add) }] });
        let id = Some(v1::RequestId { client: 7, number: 1, valid_until_ms: 500_000, is_retry });
        let kind = Some(v1::request::Kind::Write(v1::Write { id, durability: 0, change: Some(change) }));
        let response = StoreClient::new(channel.clone()).call(v1::Request { tag: 0, kind }).await.unwrap();
        match response.into_inner().kind.unwrap() {
            v1::response::Kind::Failure(failure) => failure.code(),
            other => panic!("{other:?}"),
        }
    };
    let settled = async |is_retry| {
        use v1::failure::Code::{OutcomeUnknown, Unavailable};
        let is_final = |code: &_| ![OutcomeUnknown, Unavailable].contains(code);
        eventually("the attempt is answered", async || Some(attempt(is_retry).await).filter(is_final)).await
    };
    assert_eq!(settled(true).await, v1::failure::Code::Invalid);

    group.stop(0).await;
    group.start(0);
    assert_eq!(eventually("the group adds", async || counters.add("hits", 1).await.ok()).await, 6);
    // The first attempt arrives after its retry has been refused.
    assert_eq!(settled(false).await, v1::failure::Code::NotCommitted);
}
