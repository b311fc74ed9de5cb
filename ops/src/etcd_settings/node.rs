//! Makes a node's configuration of etcd's settings. Where one is not given, etcd's default applies.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use matchpoint_node::{Audience, Config, ExtraPort, Peer, Timers};

use super::EtcdSettings;
use super::tls::Side;
use super::values::{Url, choice, duration, fixed_token_life, listen_url, member, number, peer_url, url};
use crate::arguments::{HEARTBEATS, LogFormat, MIN_DISK, PROGRESS_INTERVALS, Serve};

const MAX_REQUEST_BYTES: u32 = 3 << 19;
const MAX_TXN_OPERATIONS: u32 = 128;
const TOKEN_IDLE_S: u32 = 300;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10 * 60);
/// Stands for the retention when history is kept by revisions, where it only says how often to compact.
const REVISION_RETENTION: Duration = Duration::from_secs(5 * 60);
/// A silent master is replaced after so many heartbeats.
const HEARTBEATS_PER_ELECTION: u32 = 10;

/// Adds ports for `urls`, but for the first that has TLS just if `has_tls`. Returns the address of that one, or an
/// empty one.
fn listen_at(config: &mut Config, mut urls: Vec<Url>, audience: Audience, has_tls: bool) -> String {
    let main = urls.iter().position(|url| url.has_tls == has_tls && audience != Audience::Probes);
    let main = main.map(|index| urls.remove(index).address).unwrap_or_default();
    for Url { address, has_tls } in urls {
        let port = ExtraPort::new(address, audience);
        if port.address != main && !config.extra_ports.iter().any(|other| other.address == port.address) {
            config.extra_ports.push(if has_tls { port } else { port.plain() });
        }
    }
    main
}

impl EtcdSettings {
    pub fn name(&self) -> anyhow::Result<String> {
        Ok(self.parsed("name", Peer::parse_name)?.unwrap_or("default".into()))
    }

    pub fn directory(&self) -> anyhow::Result<PathBuf> {
        Ok(self.text("data-dir").map_or(format!("{}.etcd", self.name()?), String::from).into())
    }

    /// The log's format, and its level.
    pub fn logging(&self) -> anyhow::Result<(LogFormat, &'static str)> {
        let formats = [("json", LogFormat::Json), ("console", LogFormat::Text)];
        let levels = ["debug", "info", "warn", "error"].map(|level| (level, level));
        let levels = [&levels[..], &[("panic", "error"), ("fatal", "error")]].concat();
        Ok((
            self.parsed("log-format", choice(&formats))?.unwrap_or(LogFormat::Json),
            self.parsed("log-level", choice(&levels))?.unwrap_or("info"),
        ))
    }

    /// `own` has the settings for which etcd has no flag.
    pub fn config(&self, own: &Serve) -> anyhow::Result<Config> {
        let mut config = Config::new(self.name()?, String::new(), String::new());
        (config.engine.cache_bytes, config.client_memory_bytes) = (own.cache_size, own.client_memory);
        (config.priority, config.protocol, config.check_interval) =
            (own.priority, own.protocol, own.check_interval);
        config.etcd.version = own.etcd.etcd_version.clone();
        self.serve_clients(&mut config)?;
        self.serve_peers(&mut config)?;
        config.peer_tls_policy.allows_shared_certificate = own.protection.peer_allow_shared_cert;
        self.set_limits(&mut config)?;
        config.engine.max_disk_bytes = own.max_disk.or(config.engine.max_disk_bytes);
        self.keep_history(&mut config)?;
        Ok(config)
    }

    fn urls(&self, name: &str, default: &str) -> anyhow::Result<Vec<Url>> {
        let urls = self.list(name, listen_url)?;
        Ok(if urls.is_empty() { vec![Url::plain(default)] } else { urls })
    }

    fn serve_clients(&self, config: &mut Config) -> anyhow::Result<()> {
        let mut urls = self.urls("listen-client-urls", "127.0.0.1:2379")?;
        let mut probes = self.list("listen-metrics-urls", listen_url)?;
        config.etcd.serves_gateway =
            self.text("enable-grpc-gateway").is_none() || self.is_on("enable-grpc-gateway")?;
        // Without the gateway, etcd's HTTP ports give no data.
        let http_ports = if config.etcd.serves_gateway { &mut urls } else { &mut probes };
        http_ports.extend(self.list("listen-client-http-urls", listen_url)?);
        let has_tls = urls.iter().chain(&probes).any(|url| url.has_tls);
        if has_tls {
            let (files, policy) = self.tls(Side::Clients)?;
            config.requires_client_certificates = !policy.verifies_nobody;
            (config.tls, config.tls_policy) = (Some(files), policy);
        }
        let advertised = self.list("advertise-client-urls", url)?;
        if let Some(url) = advertised.iter().chain(&urls).find(|url| !url.is_socket()) {
            config.advertise =
                (!advertised.is_empty() || url.has_tls != has_tls).then(|| url.address.clone());
            config.advertises_plain_port = !url.has_tls;
        }
        config.listen = listen_at(config, urls, Audience::Clients, has_tls);
        listen_at(config, probes, Audience::Probes, has_tls);

        // etcd serves its metrics under any name, unless it has a list.
        config.allowed_hosts =
            Some(self.words("host-whitelist")).filter(|hosts| !hosts.is_empty()).unwrap_or(vec!["*".into()]);
        config.etcd.allowed_origins = self.words("cors");
        config.etcd.is_ready_when_full = true;
        Ok(())
    }

    fn serve_peers(&self, config: &mut Config) -> anyhow::Result<()> {
        let urls = self.urls("listen-peer-urls", "127.0.0.1:2380")?;
        let mut members = self.list("initial-cluster", member)?;
        let advertised = self.list("initial-advertise-peer-urls", peer_url)?;
        let mut reached = members.iter().map(|(_, url)| url).chain(&advertised);
        let has_tls = reached.clone().next().unwrap_or(&urls[0]).has_tls;
        ensure!(
            reached.all(|url| url.has_tls == has_tls) && urls.iter().any(|url| url.has_tls == has_tls),
            "the members' URLs mix http and https; give the same in --initial-cluster, \
             --initial-advertise-peer-urls and --listen-peer-urls"
        );
        if has_tls {
            let (files, policy) = self.tls(Side::Peers)?;
            (config.peer_tls, config.peer_tls_policy) = (Some(files), policy);
        } else {
            ensure!(
                urls.iter().all(|url| !url.has_tls),
                "--listen-peer-urls has https, but the members' URLs have http"
            );
        }
        config.has_plain_peers = !has_tls;
        config.peer_listen = listen_at(config, urls, Audience::Peers, has_tls);

        // A member may be listed with several URLs. It is reached at the first.
        members.sort_by(|a, b| a.0.cmp(&b.0));
        members.dedup_by(|later, first| later.0 == first.0);
        config.peers = members.into_iter().map(|(name, url)| Peer { name, address: url.address }).collect();
        config.peer_advertise =
            advertised.first().filter(|_| config.peers.is_empty()).map(|url| url.address.clone());
        if self.parsed("initial-cluster-state", choice(&[("new", false), ("existing", true)]))? == Some(true)
        {
            let others = config.peers.iter().filter(|peer| peer.name != config.name);
            config.join = others.map(|peer| peer.address.clone()).collect();
            let directory = self.directory()?;
            ensure!(
                !config.join.is_empty() || directory.join("identity").exists(),
                "the cluster is said to exist, but {} holds no member and --initial-cluster names no other; mount \
                 the member's volume, or give --initial-cluster-state=new to start with no data",
                directory.display()
            );
        }
        Ok(())
    }

    fn set_limits(&self, config: &mut Config) -> anyhow::Result<()> {
        let number_or = |name, default| {
            anyhow::Ok(self.parsed(name, number)?.filter(|&given| given > 0).unwrap_or(default))
        };
        config.etcd.max_request_bytes = Some(number_or("max-request-bytes", MAX_REQUEST_BYTES)? as usize);
        config.etcd.max_txn_operations = Some(number_or("max-txn-ops", MAX_TXN_OPERATIONS)? as usize);
        config.etcd.token_idle_limit =
            Some(Duration::from_secs(number_or("auth-token-ttl", TOKEN_IDLE_S)?.into()));
        if let Some(life) = self.parsed("auth-token", fixed_token_life)?.flatten() {
            (config.etcd.token_idle_limit, config.etcd.extends_tokens) = (Some(life), false);
        }

        let heartbeat_ms = number_or("heartbeat-interval", 100)?
            .max(number_or("election-timeout", 1000)? / HEARTBEATS_PER_ELECTION);
        let heartbeat = Duration::from_millis(heartbeat_ms.into());
        config.timers = Timers::from_heartbeat(heartbeat.clamp(*HEARTBEATS.start(), *HEARTBEATS.end()));

        let bytes = |text: &str| text.parse::<i64>().map_err(|_| "give a number of bytes".into());
        let quota = self.parsed("quota-backend-bytes", bytes)?.filter(|&bytes| bytes > 0);
        config.engine.max_disk_bytes = quota.map(|bytes| (bytes as u64).max(MIN_DISK.0));

        let interval =
            self.parsed("watch-progress-notify-interval", duration)?.filter(|given| !given.is_zero());
        config.watch_progress_interval = interval
            .unwrap_or(PROGRESS_INTERVAL)
            .clamp(*PROGRESS_INTERVALS.start(), *PROGRESS_INTERVALS.end());
        Ok(())
    }

    fn keep_history(&self, config: &mut Config) -> anyhow::Result<()> {
        let modes = [("periodic", false), ("revision", true)];
        config.history_retention = if self.parsed("auto-compaction-mode", choice(&modes))? == Some(true) {
            let revisions =
                self.parsed("auto-compaction-retention", number)?.filter(|&revisions| revisions > 0);
            config.retained_revisions = revisions.map(u64::from);
            revisions.map_or(Duration::ZERO, |_| REVISION_RETENTION)
        } else {
            let hours_or_duration = |text: &str| {
                if number(text).is_ok() { duration(&format!("{text}h")) } else { duration(text) }
            };
            self.parsed("auto-compaction-retention", hours_or_duration)?.unwrap_or_default()
        };
        Ok(())
    }
}
