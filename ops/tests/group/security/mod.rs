//! TLS, users and roles, and what keeps a node standing under too many clients.

mod etcd_auth;
mod gate;
mod logins;
mod overload;
mod permissions;
mod tls;

use matchpoint_client::etcd::AuthenticateRequest;
use matchpoint_client::etcd::auth_client::AuthClient;
use matchpoint_client::{Client, Code, ConnectOptions, Error, TlsFiles};

use crate::harness::*;

pub const ROOT_PASSWORD: &str = "root's: pässword";
pub const PASSWORD: &str = "ada-lovelace-1815";

/// The code of a refusal, or `Ok`.
#[track_caller]
fn code<T>(result: Result<T, Error>) -> Code {
    match result {
        Ok(_) => Code::Ok,
        Err(Error::Refused { code, .. }) => code,
        Err(other) => panic!("{other}"),
    }
}

impl Group {
    pub fn path(&self, name: &str) -> String {
        self.directory.path().join(name).display().to_string()
    }

    pub fn tls_files(&self, holder: &str) -> TlsFiles {
        let [certificate, key] = ["crt", "key"].map(|kind| self.path(&format!("certs/{holder}.{kind}")));
        TlsFiles::trusting(self.path("certs/ca.crt")).with_identity(certificate, key)
    }

    /// Has the group's own clients show root's certificate, which is in `certs`.
    pub fn trust_certs(&mut self) {
        let flags = ["ca=ca.crt", "cert=root.crt", "key=root.key"]
            .map(|flag| format!("--tls-{}", flag.replace('=', &format!("={}/", self.path("certs")))));
        self.identity = (ConnectOptions::new().tls(self.tls_files("root")), flags.into());
    }

    async fn with_tls(mut self) -> Self {
        run(BINARY, &["certs", &self.path("certs")], b"").await.success();
        self.trust_certs();
        let [ca, certificate, key] =
            ["ca.crt", "{name}.crt", "{name}.key"].map(|name| self.path(&format!("certs/{name}")));
        self.with_arguments(&["--tls-ca", &ca, "--tls-cert", &certificate, "--tls-key", &key])
    }

    pub fn log_in_as(&mut self, user: &str, password: &str) {
        self.identity =
            (ConnectOptions::new().user(user, password), vec![format!("--user={user}:{password}")]);
    }

    /// Enables authentication. `ada` has the role `app`, which has no permission yet.
    pub async fn with_users(mut self) -> Self {
        let client = self.client();
        client.add_user("root", Some(ROOT_PASSWORD)).await.unwrap();
        client.add_user("ada", Some(PASSWORD)).await.unwrap();
        client.add_role("app").await.unwrap();
        for (user, role) in [("root", "root"), ("ada", "app")] {
            client.grant_role(user, role).await.unwrap();
        }
        client.enable_authentication().await.unwrap();
        self.log_in_as("root", ROOT_PASSWORD);
        self.settled().await;
        self
    }

    fn ada(&self, node: usize) -> Client {
        Client::with_options([self.endpoint(node)], ConnectOptions::new().user("ada", PASSWORD))
            .unwrap()
            .with_timeout(PATIENCE)
    }

    pub async fn log_in(&self, node: usize, name: &str, password: &str) -> Result<String, tonic::Status> {
        let request = AuthenticateRequest { name: name.into(), password: password.into() };
        Ok(AuthClient::new(self.channel(node)).authenticate(request).await?.into_inner().token)
    }
}
