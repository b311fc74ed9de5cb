//! Settings, completions, the unit and the Compose file.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

const OPS: &str = env!("CARGO_MANIFEST_DIR");

async fn check(variables: &[&str], file: &[u8], flags: &[&str]) -> (Output, String) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("node.toml").display().to_string();
    std::fs::write(&path, file).unwrap();
    (
        run(
            "env",
            &[variables, &[BINARY, "config", "check", "--json", "--config", &path], flags].concat(),
            b"",
        )
        .await,
        path,
    )
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file_however_that_was_saved() {
    let text = "\u{feff}# é\r\nname = \"file\"\r\n\r\ncache_size = '2 Gigabytes'\r\nmax-disk = \"1G\"\r\nhistory-retention = 0\r\ndata-dir = \"data\"\r\npeers = [\"flag=h:1\", \"other=h:2\"]";
    for file in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let variables = [
            "MATCHPOINT_NAME=variable",
            "MATCHPOINT_MAX_DISK=3 GiB",
            "MATCHPOINT_LISTEN=",
            "MATCHPOINT_CACHESIZE=1",
        ];
        let (output, path) =
            check(&variables, &file, &["--name", "flag", "--check-interval", "1.5 Hours"]).await;
        assert_eq!(
            output.stderr,
            "warning: MATCHPOINT_CACHESIZE is not a setting, and is ignored; did you mean MATCHPOINT_CACHE_SIZE?\n"
        );
        let settings: Value = output.json();
        for (name, value, source) in [
            ("name", "flag", "--name"),
            ("max-disk", "3 GiB", "MATCHPOINT_MAX_DISK"),
            ("cache-size", "2 Gigabytes", &format!("line 4 of {path}")),
            ("data-dir", &path.replace("node.toml", "data"), &format!("line 7 of {path}")),
            ("listen", "127.0.0.1:2379", "default"),
        ] {
            assert_eq!(settings[name], json!({ "value": value, "source": source }));
        }
    }
}

#[tokio::test]
async fn a_mistake_in_the_settings_is_named_with_its_place() {
    for (variable, file, expected) in [
        (
            "A=",
            "\ncachesize = \"1G\"",
            "line 2 of FILE: there is no setting \"cachesize\"; the nearest is cache-size",
        ),
        (
            "A=",
            "cache-size = 256",
            "line 1 of FILE: cache-size cannot be \"256\": give a size of at least 1.0 MiB",
        ),
        ("A=", "\n\ncache-size = 1GiB", "line 3 of FILE is not TOML"),
        ("A=", "[serve]\nname = \"a\"", "line 1 of FILE: there is no section \"serve\""),
        ("A=", "max-disk = \"1G\"\nmax_disk = \"2G\"", "line 2 of FILE: max-disk is also set on line 1"),
        ("A=", "name = true", "line 1 of FILE: name cannot be a boolean"),
        ("A=", "peers = { n1 = \"h:1\" }", "--peers names n1, but not this node"),
        ("MATCHPOINT_LISTEN=2379", "", "MATCHPOINT_LISTEN: listen cannot be \"2379\""),
    ] {
        let (output, path) = check(&[variable], file.as_bytes(), &[]).await;
        assert!(
            output.code == Some(1)
                && output.stderr.replace(&path, "FILE").starts_with(&format!("error: {expected}")),
            "{output:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_runs_on_a_file_and_variables_alone_and_health_says_so() {
    let group = Group::new(1).await;
    let (path, log) = (group.directory.path().join("node.toml"), group.directory.path().join("log"));
    assert_eq!(group.command(&["health", "--timeout", "200ms"]).await.code, Some(1));
    std::fs::write(&path, format!("data-dir = \"n1\"\nlisten = \"{}\"", group.endpoint(0))).unwrap();
    let variables =
        [("MATCHPOINT_CONFIG", path.to_str().unwrap()), ("MATCHPOINT_PEER_LISTEN", &group.peer_address(0))];
    let _node = Process::spawn(Command::new(BINARY).arg("serve").envs(variables), &log);
    group.settled().await;
    assert_eq!(group.command(&["health"]).await.success(), format!("{} is healthy\n", group.endpoint(0)));
    assert!(group.data(0).join("identity").exists());
}

#[tokio::test]
async fn the_shell_completes_commands_and_flags() {
    let complete = |words: &str| {
        format!(
            "source <({BINARY} completions bash); COMP_WORDS=(matchpoint {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _matchpoint matchpoint ${{COMP_WORDS[-1]}} ${{COMP_WORDS[-2]}}; echo ${{COMPREPLY[*]}}"
        )
    };
    for (words, expected) in
        [("dri", "drill\n"), ("serve --max", "--max-disk --max-request-bytes --max-txn-ops\n")]
    {
        assert_eq!(run("bash", &["-c", &complete(words)], b"").await.success(), expected);
    }
}

#[tokio::test]
#[ignore = "needs systemd-analyze"]
async fn the_unit_verifies_and_its_example_settings_are_sound() {
    let directory = tempfile::tempdir().unwrap();
    let unit = directory.path().join("matchpoint.service");
    let text = std::fs::read_to_string(format!("{OPS}/systemd/matchpoint.service")).unwrap();
    std::fs::write(&unit, text.replace("/usr/local/bin/matchpoint", BINARY)).unwrap();
    let verified = run("systemd-analyze", &["verify", unit.to_str().unwrap()], b"").await;
    assert!(verified.code == Some(0) && !verified.stderr.contains("matchpoint"), "{verified:?}");
    let [settings, certs] =
        ["matchpoint.toml", "matchpoint-tls"].map(|name| directory.path().join(name).display().to_string());
    std::fs::copy(format!("{OPS}/systemd/matchpoint.toml"), &settings).unwrap();
    run(BINARY, &["certs", &certs], b"").await.success();
    run(BINARY, &["config", "check", "--config", &settings], b"").await.success();
}

/// Removes its containers, volumes and image when the test ends.
struct Compose(Vec<(&'static str, String)>);

impl Compose {
    fn run(&self, arguments: &[&str]) -> std::process::Output {
        Command::new(format!("{OPS}/docker/up")).args(arguments).envs(self.0.clone()).output().unwrap()
    }

    fn succeed(&self, arguments: &[&str]) -> String {
        let output = tokio::task::block_in_place(|| self.run(arguments));
        assert!(output.status.success(), "{output:?}\n{:?}", self.run(&["logs"]));
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        self.run(&["down", "--volumes", "--rmi", "all"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker"]
async fn the_compose_group_keeps_a_write_when_the_masters_container_stops() {
    if !Command::new("docker").arg("info").output().is_ok_and(|output| output.status.success()) {
        // The test runner hides what `eprintln` prints.
        return std::io::Write::write_all(
            &mut std::io::stderr(),
            b"the Compose test is skipped: no Docker engine runs\n",
        )
        .unwrap();
    }
    let (mut group, name) = (Group::new(3).await, format!("matchpoint-test-{:08x}", rand::random::<u32>()));
    let port = |node| group.endpoint(node).rsplit(':').next().unwrap().to_owned();
    let variables = [
        ("BINARY", BINARY.into()),
        ("IMAGE", name.clone()),
        ("COMPOSE_PROJECT_NAME", name),
        ("CERTS", group.path("certs")),
    ];
    let compose = Compose(
        variables
            .into_iter()
            .chain([("N1_PORT", port(0)), ("N2_PORT", port(1)), ("N3_PORT", port(2))])
            .collect(),
    );
    compose.succeed(&[]);
    group.trust_certs();
    assert_eq!(http(&group.endpoint(0), "GET /health", &[], "").await.body, "this port speaks only TLS\n");
    group.command(&["put", "key", "kept"]).await.success();

    let master = format!("n{}", group.master().await + 1);
    let container = compose.succeed(&["ps", "-q", &master]);
    let inspect = ["inspect", "--format", "{{.Config.User}} {{.State.Health.Status}}", container.trim()];
    eventually("it is healthy", async || {
        (run("docker", &inspect, b"").await.success() == "65532:65532 healthy\n").then_some(())
    })
    .await;
    compose.succeed(&["stop", &master]);
    assert_eq!(group.command(&["get", "key"]).await.success(), "kept\n");
    group.command(&["put", "later", ""]).await.success();
    compose.succeed(&["start", &master]);
    assert_eq!((group.settled().await.master.is_some(), group.count("").await), (true, 2));
}
