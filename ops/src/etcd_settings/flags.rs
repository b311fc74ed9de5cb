//! The flags of etcd 3.6, with those of 3.5 that installations still carry, and what becomes of each.

use std::sync::LazyLock;

use self::Treatment::{Honoured, Ignored, Refused};

#[derive(Clone, Copy)]
pub enum Treatment {
    Honoured,
    /// It only tunes etcd. The text says why it has no effect.
    Ignored(&'static str),
    /// Unless it is off, a node that ignored it would be less safe than the operator believes, or could not start.
    Refused(&'static str),
}

pub struct Flag {
    pub name: &'static str,
    /// Whether it is true or false, and may stand without a value.
    pub is_switch: bool,
    pub treatment: Treatment,
}

/// A name that ends with `?` is that of a switch.
const TABLE: &[(Treatment, &str)] = &[
    (
        Honoured,
        "config-file name data-dir listen-client-urls listen-client-http-urls listen-peer-urls listen-metrics-urls \
         advertise-client-urls initial-advertise-peer-urls initial-cluster initial-cluster-state heartbeat-interval \
         election-timeout quota-backend-bytes max-request-bytes max-txn-ops auto-compaction-mode \
         auto-compaction-retention watch-progress-notify-interval auth-token auth-token-ttl enable-grpc-gateway? cors \
         host-whitelist log-level log-format cert-file key-file client-cert-auth? trusted-ca-file auto-tls? \
         client-cert-allowed-cn client-cert-allowed-hostname peer-cert-file peer-key-file peer-client-cert-file peer-client-key-file \
         peer-client-cert-auth? peer-trusted-ca-file peer-auto-tls? peer-cert-allowed-cn peer-cert-allowed-hostname \
         self-signed-cert-validity cipher-suites tls-min-version tls-max-version",
    ),
    (
        Refused("revoked certificates would still be admitted; list the names to admit, or change the CA"),
        "client-crl-file peer-crl-file",
    ),
    (
        Refused("there is no discovery; list the members in --initial-cluster"),
        "discovery discovery-srv discovery-endpoints discovery-token",
    ),
    (Refused("stop the node, and run `matchpoint recover` on its directory"), "force-new-cluster?"),
    (Refused("there is no v2 proxy, as in etcd 3.6"), "proxy"),
    (Ignored("the v2 API is not served, as in etcd 3.6"), "enable-v2?"),
    (
        Ignored("it tunes etcd's own files"),
        "wal-dir snapshot-count snapshot-catchup-entries max-snapshots max-wals backend-bbolt-freelist-type \
         backend-batch-interval backend-batch-limit compaction-batch-limit compaction-sleep-interval memory-mlock? \
         txn-mode-write-with-shared-buffer? stop-grpc-service-on-defrag? bootstrap-defrag-threshold-megabytes \
         downgrade-check-time v2-deprecation",
    ),
    (Ignored("every write is synced"), "unsafe-no-fsync?"),
    (
        Ignored("files are always verified and members compared; MATCHPOINT_CHECK_INTERVAL says how often"),
        "initial-corrupt-check? corrupt-check-time compact-hash-check-enabled? compact-hash-check-time",
    ),
    (
        Ignored("a lease's remaining time always outlasts a change of master"),
        "enable-lease-checkpoint? enable-lease-checkpoint-persist?",
    ),
    (
        Ignored("connections have fixed limits and time-outs"),
        "grpc-keepalive-min-time grpc-keepalive-interval grpc-keepalive-timeout max-concurrent-streams \
         socket-options socket-reuse-port? socket-reuse-address? raft-read-timeout raft-write-timeout",
    ),
    (
        Ignored("elections and changes of members always take every precaution"),
        "pre-vote? strict-reconfig-check? initial-election-tick-advance? max-learners",
    ),
    (Ignored("each group gets a random id, and admits no member of another"), "initial-cluster-token"),
    (Ignored("passwords are hashed with argon2"), "bcrypt-cost"),
    (
        Ignored("a member's certificate is never compared with the address that it calls from"),
        "peer-skip-client-san-verification?",
    ),
    (Ignored("the node makes no calls to its own client port"), "client-cert-file client-key-file"),
    (
        Ignored("the log goes to standard error"),
        "logger log-outputs log-output enable-log-rotation? log-rotation-config-json log-package-levels debug? \
         warning-apply-duration warning-unary-request-duration",
    ),
    (
        Ignored("all metrics are always served, and there are no profiles or traces"),
        "metrics enable-pprof? enable-distributed-tracing? distributed-tracing-address \
         distributed-tracing-service-name distributed-tracing-instance-id distributed-tracing-sampling-rate",
    ),
    (Ignored("its gates only tune etcd"), "feature-gates"),
    (
        Ignored("it only tunes discovery or the v2 proxy"),
        "discovery-fallback discovery-proxy discovery-srv-name discovery-dial-timeout discovery-request-timeout \
         discovery-keepalive-time discovery-keepalive-timeout discovery-insecure-transport? \
         discovery-insecure-skip-tls-verify? discovery-cert discovery-key discovery-cacert discovery-user \
         discovery-password proxy-failure-wait proxy-refresh-interval proxy-dial-timeout proxy-write-timeout \
         proxy-read-timeout",
    ),
];

static FLAGS: LazyLock<Vec<Flag>> = LazyLock::new(|| {
    let flags = |&(treatment, names): &(Treatment, &'static str)| {
        names.split(' ').map(move |name| Flag {
            name: name.trim_end_matches('?'),
            is_switch: name.ends_with('?'),
            treatment,
        })
    };
    TABLE.iter().flat_map(flags).collect()
});

impl Flag {
    /// Many flags also go by their name with `experimental-` before it.
    pub fn named(name: &str) -> Option<&'static Self> {
        let name = name.strip_prefix("experimental-").unwrap_or(name);
        FLAGS.iter().find(|flag| flag.name == name)
    }

    pub fn nearest(typed: &str) -> &'static Self {
        let likeness = |flag: &Self| strsim::jaro_winkler(typed, flag.name);
        FLAGS.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).expect("there are flags")
    }
}

/// The flags of `serve` that errors advise, and what takes their place here.
const COUNTERPARTS: [(&str, &str); 9] = [
    ("--listen", "--listen-client-urls"),
    ("--peer-listen", "--listen-peer-urls"),
    ("--metrics-listen", "--listen-metrics-urls"),
    ("--peers", "--initial-cluster"),
    ("--join", "--initial-cluster-state=existing"),
    ("--max-disk", "--quota-backend-bytes"),
    ("--peer-tls-ca", "--peer-trusted-ca-file"),
    ("--peer-allowed-names", "--peer-cert-allowed-cn"),
    ("--peer-allow-shared-cert", "MATCHPOINT_PEER_ALLOW_SHARED_CERT=true"),
];

/// A node's error, with etcd's flags in place of those of `serve`.
pub fn in_etcds_terms(error: &str) -> String {
    let is_separator = |c: char| c != '-' && !c.is_alphanumeric();
    let reword = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        let found = COUNTERPARTS.iter().find(|(own, _)| *own == word);
        [found.map_or(word, |(_, etcds)| etcds), &piece[word.len()..]].concat()
    };
    // Where `--join` stands for its addresses, those are the other members'.
    let error = error.replace("give --join", "give --peers").replace("--join leads", "--peers leads");
    error.split_inclusive(is_separator).map(reword).collect()
}

/// The text of `--help`.
pub fn usage() -> String {
    let section = |(treatment, names): &(Treatment, &str)| {
        let heading = match treatment {
            Honoured => "Honoured".into(),
            Ignored(why) => format!("Ignored ({why})"),
            Refused(why) => format!("Refused ({why})"),
        };
        let names: String =
            names.split(' ').map(|name| format!("  --{}\n", name.trim_end_matches('?'))).collect();
        format!("\n{heading}:\n{names}")
    };
    let start =
        "Run one node with etcd's flags, ETCD_ variables or YAML file.\n\nUsage: matchpoint etcd [FLAGS]\n";
    [start.to_owned()].into_iter().chain(TABLE.iter().map(section)).collect()
}
