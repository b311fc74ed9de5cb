use std::time::Duration;

use matchpoint_node::{Audience, Config, ExtraPort};
use matchpoint_tls::{Files, Version};

use super::*;
use crate::settings::Settings;

fn settings(line: &str, variables: &[(&str, &str)]) -> anyhow::Result<EtcdSettings> {
    let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
    match Request::parse(line.split_whitespace().map(OsString::from), variables)? {
        Request::Serve(settings) => Ok(settings),
        _ => panic!("it does not ask to serve"),
    }
}

fn config_of(settings: anyhow::Result<EtcdSettings>) -> anyhow::Result<Config> {
    settings?.config(&Settings::of_variables()?.serve)
}

fn config(line: &str) -> Config {
    config_of(settings(line, &[])).unwrap()
}

fn in_file(text: &[u8], more: &str) -> anyhow::Result<EtcdSettings> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    settings(&format!("--config-file {} {more}", file.path().display()), &[])
}

#[test]
fn with_no_flag_the_defaults_are_etcds() {
    let (settings, config) = (settings("", &[]).unwrap(), config(""));
    assert_eq!(settings.directory().unwrap(), Path::new("default.etcd"));
    assert_eq!((&*config.listen, &*config.peer_listen), ("127.0.0.1:2379", "127.0.0.1:2380"));
    assert_eq!((config.etcd.max_request_bytes, config.etcd.max_txn_operations), (Some(1_572_864), Some(128)));
    assert_eq!(config.history_retention, Duration::ZERO);
    assert_eq!(config.etcd.token_idle_limit, Some(Duration::from_secs(300)));
}

#[test]
fn kubeadms_flags_are_honoured_or_ignored_with_one_line_each() {
    let line = "--advertise-client-urls=https://10.0.0.1:2379 --cert-file=s.crt --client-cert-auth=true \
        --data-dir=/var/lib/etcd --feature-gates=InitialCorruptCheck=true \
        --initial-advertise-peer-urls=https://10.0.0.1:2380 --initial-cluster=a=https://10.0.0.1:2380 --key-file=s.key \
        --listen-client-urls=https://127.0.0.1:2379,https://10.0.0.1:2379 --listen-metrics-urls=http://127.0.0.1:2381 \
        --listen-peer-urls=https://10.0.0.1:2380 --name=a --peer-cert-file=p.crt --peer-client-cert-auth=true \
        --peer-key-file=p.key --peer-trusted-ca-file=ca.crt --snapshot-count=10000 --trusted-ca-file=ca.crt \
        --watch-progress-notify-interval=5s";
    let (ignored, config) = (settings(line, &[]).unwrap().ignored, config(line));
    let flags: Vec<_> = ignored.iter().map(|line| line.split_once(" is ignored: ").unwrap().0).collect();
    assert_eq!(flags, ["--feature-gates", "--snapshot-count"]);
    assert_eq!((&*config.listen, config.advertise.as_deref()), ("127.0.0.1:2379", Some("10.0.0.1:2379")));
    let more = [
        ExtraPort::new("10.0.0.1:2379", Audience::Clients),
        ExtraPort::new("127.0.0.1:2381", Audience::Probes).plain(),
    ];
    assert_eq!(config.extra_ports, more);
    assert_eq!(config.tls, Some(Files::trusting("ca.crt").with_identity("s.crt", "s.key")));
    assert_eq!(config.peer_tls, Some(Files::trusting("ca.crt").with_identity("p.crt", "p.key")));
    assert!(config.requires_client_certificates && !config.tls_policy.hides_names && config.join.is_empty());
    assert_eq!(config.watch_progress_interval, Duration::from_secs(5));
}

#[test]
fn flags_are_written_as_in_go_and_override_variables() {
    let variables =
        [("ETCD_NAME", "a"), ("ETCD_MAX_TXN_OPS", "7"), ("ETCD_CORS", ""), ("ETCD_SERVICE_HOST", "x")];
    let line =
        "-name b --enable-grpc-gateway=F -experimental-watch-progress-notify-interval 1m30s --pre-vote";
    let config = config_of(settings(line, &variables)).unwrap();
    assert_eq!((&*config.name, config.etcd.max_txn_operations), ("b", Some(7)));
    assert_eq!((config.etcd.serves_gateway, config.watch_progress_interval.as_secs()), (false, 90));
}

#[test]
fn a_jwt_has_a_fixed_life_and_an_http_port_without_the_gateway_gives_no_data() {
    let config = config(
        "--auth-token jwt,pub-key=k,ttl=10m --listen-client-http-urls http://localhost:1 --enable-grpc-gateway=0",
    );
    assert_eq!(
        (config.etcd.token_idle_limit, config.etcd.extends_tokens),
        (Some(Duration::from_secs(600)), false)
    );
    assert_eq!(config.extra_ports, [ExtraPort::new("127.0.0.1:1", Audience::Probes).plain()]);
}

#[test]
fn a_mistyped_variable_is_reported_and_advice_names_etcds_flags() {
    let ignored = settings("", &[("ETCD_CLIENT_CERT_AUHT", "true"), ("HOME", "/")]).unwrap().ignored;
    assert_eq!(ignored, ["ETCD_CLIENT_CERT_AUHT is ignored: etcd has no such setting"]);
    assert_eq!(
        in_etcds_terms("é (--peer-tls-ca), --listen-peer-urls or --join"),
        "é (--peer-trusted-ca-file), --listen-peer-urls or --initial-cluster-state=existing"
    );
}

#[test]
fn timers_quota_and_compaction_carry_over() {
    let slow = config("--heartbeat-interval 250 --election-timeout 5000 --quota-backend-bytes 8589934592");
    assert_eq!(slow.timers.heartbeat, Duration::from_millis(500));
    assert_eq!(slow.engine.max_disk_bytes, Some(8 << 30));
    for (flags, seconds, revisions) in [
        ("--auto-compaction-retention 2", 7200, None),
        ("--auto-compaction-retention 0", 0, None),
        ("--auto-compaction-retention 30m --auto-compaction-mode periodic", 1800, None),
        ("--auto-compaction-retention 1000 --auto-compaction-mode revision", 300, Some(1000)),
    ] {
        let config = config(flags);
        assert_eq!(
            (config.history_retention.as_secs(), config.retained_revisions),
            (seconds, revisions),
            "{flags}"
        );
    }
}

#[test]
fn what_would_weaken_security_or_is_mistyped_is_refused_with_the_reason() {
    let (clients, peers) =
        ("--listen-client-urls https://127.0.0.1:1", "--listen-peer-urls https://127.0.0.1:2");
    for (line, reason) in [
        ("--client-crl-file f".into(), "revoked certificates would still be admitted"),
        ("--discovery-srv example.com".into(), "--initial-cluster"),
        ("--force-new-cluster".into(), "matchpoint recover"),
        ("--proxy on".into(), "v2 proxy"),
        ("--initial-cluster-state existing --data-dir missing".into(), "missing holds no member"),
        (clients.into(), "needs --cert-file and --key-file"),
        (format!("{clients} --cert-file c --key-file k --client-cert-auth"), "without --trusted-ca-file"),
        (
            format!("{clients} --cert-file c --key-file k --client-cert-allowed-hostname h"),
            "without --trusted-ca-file",
        ),
        (format!("{peers} --peer-cert-file c --peer-key-file k"), "without --peer-trusted-ca-file"),
        (format!("{peers} --peer-auto-tls --peer-client-cert-auth"), "without --peer-trusted-ca-file"),
        (format!("{peers} --initial-cluster default=http://127.0.0.1:2"), "mix http and https"),
        (
            "--listen-client-urls 127.0.0.1:1".into(),
            "--listen-client-urls cannot be \"127.0.0.1:1\": write each URL",
        ),
        ("--client-cert-auth true".into(), "\"true\" is not a flag"),
        ("--datadir d".into(), "the nearest is --data-dir"),
        ("--name".into(), "--name needs a value"),
    ] {
        let line: String = line;
        let error = config_of(settings(&line, &[])).unwrap_err().to_string();
        assert!(error.contains(reason), "{line}: {error}");
    }
    config("--force-new-cluster=false --enable-v2 --proxy off");
}

const FILE: &str = "# Empty keys are as in etcd's sample.
name: 'é'
wal-dir:
snapshot-count: 10000
listen-client-urls: https://127.0.0.1:1
watch-progress-notify-interval: 5000000000
force-new-cluster: no
client-transport-security:
  cert-file: c
  key-file: k
  client-cert-auth: false
  trusted-ca-file: ca
  allowed-cn:

peer-transport-security:
cipher-suites: [
  TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
  TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384
]
tls-min-version: 'TLS1.3'
";

#[test]
fn a_file_replaces_the_flags_however_it_was_saved() {
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    for bytes in
        [FILE.into(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()]
    {
        let bytes: Vec<u8> = bytes;
        let mut settings = in_file(&bytes, "--max-txn-ops 1").unwrap();
        assert_eq!(settings.given.remove("name").unwrap().text, "é");
        assert!(
            matches!(&settings.ignored[..], [flag, key] if flag.starts_with("--max-txn-ops") && key.starts_with("snapshot-count in"))
        );
        let config = config_of(Ok(settings)).unwrap();
        assert_eq!(
            (config.etcd.max_txn_operations, config.watch_progress_interval.as_secs()),
            (Some(128), 5)
        );
        assert!(config.requires_client_certificates && config.tls_policy.hides_names);
        assert_eq!(
            (config.tls_policy.only_version, config.tls_policy.cipher_suites.len()),
            (Some(Version::Tls13), 2)
        );
    }
}

#[test]
fn a_bad_file_is_refused_with_the_place() {
    for (text, reason) in [
        ("name: a\n  b: [\n", "line 2 of"),
        ("name=a\n", "does not hold settings"),
        ("name: {a: b}\n", "must be one value"),
        ("name: a\n---\nname: b\n", "several YAML documents"),
        ("peer-transport-security:\n  crl-file: f\n", "revoked certificates"),
        ("client-transport-security:\n  allowed-ou: [a]\n", "no such setting of TLS"),
        ("discovery-config:\n  client:\n    endpoints: [a]\n", "there is no discovery"),
    ] {
        let error = in_file(text.as_bytes(), "").err().unwrap().to_string();
        assert!(error.contains(reason), "{text}: {error}");
    }
}
