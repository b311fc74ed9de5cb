use serde_json::json;

use super::*;

async fn piped(group: &Group, arguments: &[&str], input: &[u8]) -> Output {
    run(BINARY, &[arguments, &["--endpoints", &group.endpoints().join(",")]].concat(), input).await
}

#[track_caller]
fn failure(output: Output, code: i32) -> String {
    assert_eq!(output.code, Some(code), "{output:?}");
    output.stderr
}

#[tokio::test(flavor = "multi_thread")]
async fn the_data_commands_take_a_database_a_time_to_live_a_durability_and_a_consistency() {
    let (mut group, _) = steady(3).await;
    let say = async |line: &str| group.command(&line.split(' ').collect::<Vec<_>>()).await;
    assert_eq!(
        say("db create old").await.success() + &say("db rename old users").await.success(),
        "OK\nOK\n"
    );
    say("db create tags --duplicates").await.success();
    assert_eq!(say("db list").await.success(), "default\ntags\tduplicates\nusers\n");
    assert_eq!(failure(say("put k v --db old").await, 1), "error: there is no database \"old\"\n");

    let written = say("put k v --db users --ttl 1h --durability all --json").await.json();
    let token = written["token"].as_str().unwrap();
    for flags in [&format!("--at-least {token}"), "--max-lag 0s", "--consistency any"] {
        group.settled().await;
        assert_eq!(say(&format!("get k --db users {flags}")).await.success(), "v\n");
    }
    assert_eq!(say(&format!("token {token}")).await.success(), "committed\n");
    assert!(failure(say("get k --at-least 7-1").await, 2).contains("is not a commit token"));
    let missing = say("get k").await;
    assert_eq!((missing.code, &missing.stdout[..]), (Some(1), ""));
    say("put brief v --ttl 2s").await.success();
    eventually("it expires", async || (say("get brief").await.code == Some(1)).then_some(())).await;

    let lines = b"{\"key\":\"k\",\"value\":\"2\"}\n{\"key\":\"k\",\"value\":\"1\"}\n";
    piped(&group, &["load", "--db", "tags"], lines).await.success();
    assert_eq!(say("get k --db tags").await.success(), "1\n2\n");
    assert_eq!(say("dump --db tags").await.success().lines().count(), 2);
    piped(&group, &["load"], say("dump --db users").await.success().as_bytes()).await.success();
    assert!(
        (1..=3_600_500).contains(&say("get k --json").await.json()["kvs"][0]["ttl_ms"].as_u64().unwrap())
    );
    assert_eq!(say("del k --db tags --json").await.json()["deleted"], 2);
    say("db truncate users").await.success();
    say("db drop tags").await.success();
    let listed = ["default", "users"].map(|name| json!({ "name": name, "duplicates": false }));
    assert_eq!(
        (say("db list --json").await.json(), say("dump --db users").await.success()),
        (json!({ "databases": listed }), "".into())
    );

    let replica = group.others(group.master().await)[0];
    group.kill(&[replica]);
    let late = group.command(&["put", "k", "v", "--durability", "all", "--json"]).await;
    assert!(late.stdout.contains("token") && failure(late, 4).contains("is committed, but"));
    assert!(
        failure(group.command(&["put", "k", "v", "--durability", "all"]).await, 1)
            .contains("too few replicas")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn txn_commits_only_on_commit_and_stops_at_the_first_error() {
    let (group, client) = alone(&[]).await;
    let (db, other) = (client.database("default"), client.create_database("other").await.unwrap());
    let script = "# a comment\nput a \"one two\"\nsavepoint s\nput b -2\nscan\nrollback to s\nget b\n\nuse other\ncas c 1 2\n";
    let output = piped(&group, &["txn"], script.as_bytes()).await;
    assert_eq!(output.stdout, "OK\nOK\nOK\na\tone two\nb\t-2\n(2 in all)\nOK\n(none)\nOK\n");
    assert_eq!(
        failure(output, 1),
        "error: line 10: the key does not have the expected value. The transaction is aborted\n"
    );
    assert!(failure(piped(&group, &["txn"], b"put a 1\n").await, 1).contains("ended without `commit`"));
    assert!(failure(piped(&group, &["txn"], b"put a 1 2\ncommit\n").await, 1).contains("a word too many"));
    assert_eq!(db.count(..).await.unwrap(), 0);
    assert_eq!(
        piped(&group, &["txn"], b"put '--prefix' \"--ttl\"\nscan\nabort").await.success(),
        "OK\n--prefix\t--ttl\n(1 in all)\nOK\n"
    );

    let script =
        "\u{feff}PUT a é\r\nuse other\r\nput-if-absent c \"\\xff\"\r\ncommit\r\nput d 4\r\nprepare g1";
    let utf16: Vec<_> = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    piped(&group, &["txn", "--name", "mine"], &utf16).await.success();
    assert_eq!([pairs(db.scan(..)).await, pairs(other.scan(..)).await], [r"a=\xc3\xa9", r"c=\xff"]);
    assert_eq!(group.command(&["prepared", "list", "--json"]).await.json()["prepared"][0]["name"], "mine");
    assert!(
        failure(piped(&group, &["txn", "--db", "other"], b"put d 5\ncommit\n").await, 5).contains("\"g1\"")
    );
    group.command(&["prepared", "commit", "g1"]).await.success();
    let output =
        piped(&group, &["txn", "--db", "other", "--read-only", "--json"], b"get d\nget c\ncount\n").await;
    assert_eq!(output.success(), "{\"value\":\"4\"}\n{\"value_base64\":\"/w==\"}\n{\"count\":2}\n");
}
