//! Stock `etcdctl`, against etcd and against a group.

use super::*;

/// A line that starts with `root` or `ada` runs as that user.
const SCRIPT: &str = "auth enable
user add root:one
user grant-role root root
user add ada:two
user add ada:again
user add certified --no-password
user grant-role ada app
user grant-role nobody root
role add app
role add app
role grant-permission app readwrite app/ --prefix
role grant-permission app read one
role grant-permission app write b d
role grant-permission app read z --from-key
role grant-permission missing read a
role revoke-permission app two
user grant-role ada app
user grant-role ada app
user revoke-role ada other
user list
role list
user get ada
user get nobody
role get app
role get missing
auth enable
get app/key
ada put app/key value
ada get app/ --prefix
ada get ap --prefix
ada put one value
ada put c value
ada get c
ada del c --prev-kv
ada get zebra
ada user get ada
ada user get root
ada role get app
ada user list
ada role add mine
ada auth disable
root user delete root
root user revoke-role root root
root role revoke-permission app one
ada get one
root role delete app
root user get ada
ada get app/key
root user delete ada
ada get app/key
root auth disable
get app/key
ada get app/key";

/// What it prints, or the last line of its error.
async fn etcdctl(endpoint: &str, flags: &[&str], line: &str) -> String {
    let words = line.split(' ').enumerate().map(|word| match word {
        (0, "root") => "--user=root:one",
        (0, "ada") => "--user=ada:two",
        (_, word) => word,
    });
    let arguments: Vec<_> = ["--endpoints", endpoint, "--dial-timeout=30s", "--command-timeout=30s"]
        .into_iter()
        .chain(flags.iter().copied())
        .chain(words)
        .collect();
    let output = run("etcdctl", &arguments, b"").await;
    if output.code == Some(0) { output.stdout } else { output.stderr.lines().last().unwrap().into() }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd and etcdctl"]
async fn etcdctl_manages_users_and_roles_over_tls_as_it_does_etcds() {
    let group = Group::new(3).await.with_tls().await.started().await;
    let (etcd, ca) = (Etcd::start(group.directory.path()).await, group.path("certs/ca.crt"));
    let (theirs, flags, mut denials) = (etcd.endpoint(), ["--cacert", &ca], 0);
    for (line, node) in SCRIPT.lines().zip(group.nodes().cycle()) {
        let ours = format!("https://{}", group.endpoint(node));
        let (expected, found) = tokio::join!(etcdctl(&theirs, &[], line), etcdctl(&ours, &flags, line));
        assert_eq!(found, expected, "{line}");
        denials += usize::from(found.contains("permission denied"));
    }
    assert!(denials >= 8, "{denials}");
    let members = etcdctl(&format!("https://{}", group.endpoint(0)), &flags, "member list").await;
    assert_eq!(members.matches("https://").count(), 6, "{members}");
}
