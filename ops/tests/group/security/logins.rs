//! Passwords and tokens, and the commands for them.

use matchpoint_client::{Allow, Keys};

use super::*;

async fn range_with(group: &Group, node: usize, token: &str) -> u16 {
    http(
        &group.endpoint(node),
        "POST /v3/kv/range",
        &[&format!("Authorization: {token}")],
        r#"{"key":"YQ=="}"#,
    )
    .await
    .status
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_works_on_every_node_until_its_password_or_user_goes_and_a_revocation_ends_watches() {
    let mut group = Group::new(3).await.started().await.with_users().await;
    let root = group.client();
    for prefix in ["a", "b"] {
        root.grant_permission("app", Allow::Read, "default", Keys::prefix(prefix)).await.unwrap();
    }
    let (token, master) = (group.log_in(0, "ada", PASSWORD).await.unwrap(), group.master().await);
    let ada = group.ada(group.others(master)[0]);
    let (mut lost, mut kept) =
        (ada.watch(watch("b", 0)).await.unwrap(), ada.watch(watch("a", 0)).await.unwrap());
    root.revoke_permission("app", "default", Keys::prefix("b")).await.unwrap();
    assert_eq!(code(lost.next_events().await), Code::PermissionDenied);

    group.kill(&[master]);
    group.put(put("a", "")).await;
    assert_eq!(kept.next_events().await.unwrap().events.len(), 1);
    group.start(master);
    group.settled().await;
    for node in group.nodes() {
        assert_eq!(range_with(&group, node, &token).await, 200);
    }

    // A client that knows the password logs in again by itself.
    ada.database("default").get("a").await.unwrap();
    root.set_password("ada", Some(PASSWORD)).await.unwrap();
    for node in group.nodes() {
        assert_eq!(range_with(&group, node, &token).await, 401);
    }
    ada.database("default").get("a").await.unwrap();
    let token = group.log_in(1, "ada", PASSWORD).await.unwrap();
    root.delete_user("ada").await.unwrap();
    assert_eq!(range_with(&group, 2, &token).await, 401);
    assert_eq!(
        [code(kept.next_events().await), code(ada.database("default").get("a").await)],
        [Code::Unauthenticated; 2]
    );

    group.kill(&[0, 1]);
    assert_eq!(group.command(&["get", "a", "--consistency", "any"]).await.success(), "\n");
    // The others might know a newer password.
    let failed = metric(&group.endpoint(2), "failed_logins_total").await.unwrap();
    assert_eq!(group.log_in(2, "root", "newer").await.unwrap_err().code(), Code::Unavailable);
    group.log_in_as("root", "a typo");
    let output = group.command(&["get", "a", "--consistency", "any", "--timeout", "3s"]).await;
    assert!(output.stderr.contains("the password is wrong, or is newer"), "{output:?}");
    assert_eq!(
        metric(&group.endpoint(2), "failed_logins_total").await.map(|count| count - failed),
        Some(2.0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn guessing_is_slowed_and_no_log_or_journal_has_a_secret() {
    // JSON could escape a secret, and so hide it from the search below.
    let mut group = Group::new(1).await.with_arguments(&["--log-format", "text"]);
    group.variables.push(("MATCHPOINT_LOG", "trace"));
    let mut group = group.started().await.with_users().await;
    let token = group.log_in(0, "ada", PASSWORD).await.unwrap();
    assert_eq!(range_with(&group, 0, &token).await, 403);
    let unknown = group.log_in(0, PASSWORD, "swapped").await.unwrap_err();
    let mut failures = 0;
    let slowed = loop {
        match group.log_in(0, "ada", &format!("a wrong guess {failures}")).await.unwrap_err() {
            wrong if wrong.message() == unknown.message() && failures < 100 => failures += 1,
            other => break other,
        }
    };
    assert!(failures >= 5 && slowed.code() == Code::ResourceExhausted, "{failures} {slowed:?}");
    assert_eq!(metric(&group.endpoint(0), "failed_logins_total").await, Some(f64::from(failures + 1)));

    let events = group.command(&["events", "--topic", "access"]).await.success();
    assert!(events.contains("adds user \"ada\"") && events.contains("enables authentication"), "{events}");
    group.stop(0).await;
    let shown = group.raw_log(0) + &events + &group.dump_text(0).await;
    assert!(shown.contains("a log-in as user \"ada\" has failed, from 127.0.0.1"));
    for secret in [PASSWORD, ROOT_PASSWORD, "a wrong guess", &token, "$argon2"] {
        assert!(!shown.contains(secret), "{secret}");
    }
    let stored = String::from_utf8_lossy(&std::fs::read(group.data(0).join("log/0000000001.log")).unwrap())
        .into_owned();
    assert!(stored.contains("$argon2id$v=19$m=19456,t=2,p=1$") && !stored.contains(PASSWORD));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_commands_wait_for_the_protocol_and_users_come_with_a_wiped_node_and_a_backup() {
    let mut group = Group::new(3).await;
    group.start_with(0, &[("--protocol", "2")]);
    [1, 2].into_iter().for_each(|node| group.start(node));
    group.put(put("app/key", "precious")).await;
    group
        .command(&["role", "add", "app"])
        .await
        .failure("only once all its members have run with protocol 3");
    group.stop(0).await;
    group.start(0);
    eventually("the group has agreed", async || {
        (group.command(&["role", "add", "app"]).await.code == Some(0)).then_some(())
    })
    .await;

    let (file, endpoints) = (group.path("password"), group.endpoints().join(","));
    std::fs::write(&file, format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    group.command(&["auth", "enable"]).await.failure("add the user root first");
    run(BINARY, &["user", "add", "root", "--endpoints", &endpoints], format!("{ROOT_PASSWORD}\n").as_bytes())
        .await
        .success();
    group.command(&["user", "add", "ada", "--new-password-file", &file]).await.success();
    for words in [
        "user grant root root",
        "user grant ada app",
        "role grant app read app/ --prefix",
        "role grant app readwrite a m --db logs",
        "auth enable",
    ] {
        group.command(&words.split(' ').collect::<Vec<_>>()).await.success();
    }
    group.command(&["get", "app/key"]).await.failure("the group needs a log-in; give a user (--user)");
    group.command(&["health"]).await.success();
    group.log_in_as("root", ROOT_PASSWORD);
    assert_eq!(
        group.command(&["user", "list"]).await.success(),
        "USER  PASSWORD  ROLES\nada   yes       app\nroot  yes       root\n"
    );
    let roles = "ROLE  ALLOWS     DATABASE  KEYS\napp   read       default   prefix \"app/\"\napp   readwrite  logs      from \"a\" up to \"m\"\n";
    assert_eq!(group.command(&["role", "list"]).await.success(), roles);
    let ada = ["--user", "ada", "--password-file", &file];
    assert_eq!(group.command_as(&ada, &["get", "app/key"]).await.success(), "precious\n");
    group
        .command_as(&ada, &["put", "app/key", ""])
        .await
        .failure("user \"ada\" may not write key \"app/key\" of database \"default\"");
    group.command_as(&ada, &["backup", &group.path("denied")]).await.failure("lacks the role root");
    group
        .command_as(&["--user", "ada:wrong"], &["get", "app/key"])
        .await
        .failure("the user or the password is wrong");

    // While it is fed from the start, its copy passes through the time when nobody had to log in.
    group.kill(&[2]);
    std::fs::remove_dir_all(group.data(2)).unwrap();
    group.start(2);
    let stale = r#"{"key":"YXBwL2tleQ==","serializable":true}"#;
    eventually("it knows the rules", async || {
        let answer = http(&group.endpoint(2), "POST /v3/kv/range", &[], stale).await;
        assert!(!answer.body.contains("kvs"), "{answer:?}");
        answer.body.contains("user name is empty").then_some(())
    })
    .await;

    group.command(&["backup", &group.path("backup")]).await.success();
    let mut restored = Group::idle(1);
    run(BINARY, &["restore", &group.path("backup"), "--name", "n1", "--data-dir", &restored.path("n1")], b"")
        .await
        .success();
    restored.start(0);
    restored.command(&["health"]).await.success();
    restored.command(&["get", "app/key"]).await.failure("needs a log-in");
    assert_eq!(restored.command_as(&ada, &["get", "app/key"]).await.success(), "precious\n");
}
