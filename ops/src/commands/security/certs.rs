//! `certs`: a CA, and certificates for nodes and clients.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{anyhow, bail, ensure};
use matchpoint_tls::{Callers, CertificateInfo, Credentials, Files, read_text};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use serde_json::{Value, json};

use crate::arguments::{CA_VALIDITY, Certs, NodeHosts};
use crate::text::table;

const CA: &str = "ca";
/// A certificate is valid from this long ago, so that a machine whose clock is behind accepts it.
const BACKDATING: Duration = Duration::from_secs(60 * 60);
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// A certificate to make.
struct Order {
    name: String,
    /// Absent for a client.
    hosts: Option<Vec<String>>,
}

fn paths(dir: &Path, name: &str) -> [PathBuf; 2] {
    ["crt", "key"].map(|extension| dir.join(format!("{name}.{extension}")))
}

/// Replaces the file atomically, since a running node may read it at any time.
fn save(path: &Path, text: &str, mode: u32) -> anyhow::Result<()> {
    let write = || -> io::Result<()> {
        let dir = std::path::absolute(path)?.with_file_name("");
        let mut file = tempfile::Builder::new().suffix(".partial").tempfile_in(&dir)?;
        file.write_all(text.as_bytes())?;
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(dir)?.sync_all()
    };
    write().map_err(|cause| anyhow!("cannot write {}: {cause}", path.display()))
}

/// The key in the file, which is made if it is missing.
fn key_at(path: &Path) -> anyhow::Result<KeyPair> {
    if !path.exists() {
        save(path, &KeyPair::generate()?.serialize_pem(), 0o600)?;
    }
    KeyPair::from_pem(&read_text(path)?)
        .map_err(|_| anyhow!("cannot use {}: it is not a key in PKCS #8, with no passphrase", path.display()))
}

fn params(
    common_name: &str,
    hosts: Vec<String>,
    expires_at: SystemTime,
) -> anyhow::Result<CertificateParams> {
    let (mut params, epoch) = (CertificateParams::new(hosts)?, rcgen::date_time_ymd(1970, 1, 1));
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = epoch + (UNIX_EPOCH.elapsed()? - BACKDATING);
    params.not_after = epoch + expires_at.duration_since(UNIX_EPOCH)?;
    Ok(params)
}

/// The certificate `name` in `dir`, and its key. One that is missing or has expired is made, and signs itself.
pub fn self_signed(
    dir: &Path,
    name: &str,
    hosts: Vec<String>,
    valid_for: Duration,
) -> anyhow::Result<(PathBuf, PathBuf)> {
    let ([certificate, key], now) = (paths(dir, name), SystemTime::now());
    if !CertificateInfo::read(&certificate).is_ok_and(|old| old.expires_at > now && key.exists()) {
        std::fs::create_dir_all(dir).map_err(|cause| anyhow!("cannot create {}: {cause}", dir.display()))?;
        let made = params("Matchpoint node", hosts, now + valid_for)?.self_signed(&key_at(&key)?)?;
        save(&certificate, &made.pem(), 0o644)?;
    }
    Ok((certificate, key))
}

/// The directory's CA, and whether it is new.
fn authority(dir: &Path) -> anyhow::Result<(Issuer<'static, KeyPair>, bool)> {
    let [certificate, key] = paths(dir, CA);
    let is_new = !certificate.exists();
    ensure!(
        is_new || key.exists(),
        "{} is there without {}; bring the key back, or use another directory",
        certificate.display(),
        key.display()
    );
    let signer = key_at(&key)?;
    if is_new {
        // Two CAs in one bundle need different names.
        let name = format!("Matchpoint CA {:08x}", crc32fast::hash(signer.public_key_raw()));
        let mut params = params(&name, Vec::new(), SystemTime::now() + CA_VALIDITY)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        save(&certificate, &params.self_signed(&signer)?.pem(), 0o644)?;
    }
    // This refuses a key that does not belong to the first certificate in the file.
    Credentials::open(Files::trusting(&certificate).with_identity(&certificate, &key), Callers::Anyone)?;
    Ok((Issuer::from_ca_cert_pem(&read_text(&certificate)?, signer)?, is_new))
}

impl Order {
    /// A client's common name is the name of a user, so a node's must never look like one.
    fn common_name(&self) -> String {
        if self.hosts.is_some() { format!("Matchpoint node {}", self.name) } else { self.name.clone() }
    }

    /// Takes over the hosts of the certificate that it replaces, unless it has its own.
    fn inherit(&mut self, dir: &Path) -> anyhow::Result<()> {
        let [path, _] = paths(dir, &self.name);
        ensure!(
            path.exists(),
            "{} does not exist, so nothing is made; leave out --renew to make it",
            path.display()
        );
        let (old, name) = (CertificateInfo::read(&path)?, self.common_name());
        ensure!(
            old.name.as_ref() == Some(&name),
            "{} is for {:?}, not for {name:?}, so nothing is made; move it away to replace it",
            path.display(),
            old.name.unwrap_or_default()
        );
        self.hosts.iter_mut().filter(|hosts| hosts.is_empty()).for_each(|hosts| hosts.clone_from(&old.hosts));
        Ok(())
    }

    fn add_usual_hosts(&mut self) {
        let Some(hosts) = &mut self.hosts else { return };
        for host in LOOPBACK.into_iter().chain([&*self.name.to_lowercase()]) {
            hosts.extend((!hosts.iter().any(|given| given == host)).then(|| host.into()));
        }
    }

    fn fill(&self, dir: &Path, issuer: &Issuer<KeyPair>, expires_at: SystemTime) -> anyhow::Result<()> {
        let [certificate, key] = paths(dir, &self.name);
        let usages = if self.hosts.is_some() { vec![ServerAuth, ClientAuth] } else { vec![ClientAuth] };
        let mut params = params(&self.common_name(), self.hosts.clone().unwrap_or_default(), expires_at)?;
        (params.key_usages, params.extended_key_usages) = (vec![KeyUsagePurpose::DigitalSignature], usages);
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        // By default it would follow from the key, which a renewal keeps.
        params.serial_number = Some(KeyPair::generate()?.public_key_raw()[1..16].to_vec().into());
        save(&certificate, &params.signed_by(&key_at(&key)?, issuer)?.pem(), 0o644)
    }
}

fn orders(mut nodes: Vec<NodeHosts>, mut clients: Vec<String>) -> anyhow::Result<Vec<Order>> {
    if nodes.is_empty() && clients.is_empty() {
        nodes = ["n1", "n2", "n3"].map(|name| NodeHosts { name: name.into(), hosts: Vec::new() }).into();
        clients.push("root".into());
    }
    let of_node = |NodeHosts { name, hosts }| Order { name, hosts: Some(hosts) };
    let orders: Vec<_> = nodes
        .into_iter()
        .map(of_node)
        .chain(clients.into_iter().map(|name| Order { name, hosts: None }))
        .collect();
    for (index, Order { name, .. }) in orders.iter().enumerate() {
        if name == CA || orders[..index].iter().any(|earlier| earlier.name == *name) {
            bail!("two certificates would have the name {name}; give each its own, and none the name {CA}");
        }
    }
    Ok(orders)
}

/// One for each certificate in the directory that has its key beside it.
fn renewals(dir: &Path) -> anyhow::Result<Vec<Order>> {
    let listed = fs::read_dir(dir).and_then(|entries| entries.collect::<io::Result<Vec<_>>>());
    let listed = listed.map_err(|cause| anyhow!("cannot list {}: {cause}", dir.display()))?;
    let name_of = |entry: &fs::DirEntry| Some(entry.file_name().to_str()?.strip_suffix(".crt")?.to_owned());
    let mut names: Vec<_> = listed.iter().filter_map(name_of).collect();
    names.retain(|name| name != CA && paths(dir, name)[1].exists());
    names.sort();
    ensure!(!names.is_empty(), "{} has no certificate to renew", dir.display());
    let order = |name: String| {
        Ok(Order { hosts: CertificateInfo::read(&paths(dir, &name)[0])?.is_node.then(Vec::new), name })
    };
    names.into_iter().map(order).collect()
}

pub fn run(Certs { dir, nodes, clients, valid_for, renew, json }: Certs) -> anyhow::Result<()> {
    let renews_all = renew && nodes.is_empty() && clients.is_empty();
    let mut orders = if renews_all { renewals(&dir)? } else { orders(nodes, clients)? };
    let expires_at = SystemTime::now() + valid_for;
    let taken = orders
        .iter()
        .map(|order| paths(&dir, &order.name))
        .find(|[certificate, _]| !renew && fs::exists(certificate).unwrap_or(false));
    if let Some([certificate, _]) = taken {
        bail!("{} exists, so nothing is made; add --renew to replace it", certificate.display());
    }
    orders.iter_mut().filter(|_| renew).try_for_each(|order| order.inherit(&dir))?;
    orders.iter_mut().for_each(Order::add_usual_hosts);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&dir)
        .map_err(|cause| anyhow!("cannot create {}: {cause}", dir.display()))?;
    let (issuer, is_new) = authority(&dir)?;
    orders.iter().try_for_each(|order| order.fill(&dir, &issuer, expires_at))?;

    let shown = |name: &str| paths(&dir, name).map(|path| path.display().to_string());
    let ([ca, ca_key], expiry) = (shown(CA), humantime::format_rfc3339_seconds(expires_at).to_string());
    let text = if json {
        let object = |order: &Order| {
            let [certificate, key] = shown(&order.name);
            json!({ "name": order.name, "certificate": certificate, "key": key, "hosts": order.hosts })
        };
        json!({ "ca": ca, "ca_is_new": is_new, "expires": expiry, "certificates": orders.iter().map(object).collect::<Value>() }).to_string()
    } else {
        let rows = orders.iter().map(|Order { name, hosts }| {
            let holder = hosts
                .as_ref()
                .map_or(format!("user {name}"), |hosts| format!("node at {}", hosts.join(", ")));
            shown(name).into_iter().chain([holder])
        });
        let (table, age) =
            (table(&["CERTIFICATE", "KEY", "FOR"], rows), if is_new { "new CA" } else { "CA" });
        format!(
            "{table}\n\nThe {age} {ca} has signed them, until {expiry}. Keep {ca_key} off the nodes.\n\
             Give `serve` and the other commands --tls-ca {ca}, and their own files as --tls-cert and --tls-key."
        )
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}
