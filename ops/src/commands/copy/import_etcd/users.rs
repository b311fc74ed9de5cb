//! Gives a group etcd's users, with their passwords' hashes, and its roles.

use anyhow::anyhow;
use bytes::Bytes;
use matchpoint_client::{Allow, Client, Keys};
use prost::Message;

const ROOT: &str = "root";

#[derive(Message)]
pub struct User {
    #[prost(string, tag = "1")]
    name: String,
    /// By bcrypt. Empty for a user who logs in only by certificate.
    #[prost(string, tag = "2")]
    password_hash: String,
    #[prost(string, repeated, tag = "3")]
    roles: Vec<String>,
    #[prost(message, optional, tag = "4")]
    options: Option<UserOptions>,
}

#[derive(Message)]
struct UserOptions {
    #[prost(bool, tag = "1")]
    has_no_password: bool,
}

#[derive(Message)]
pub struct Role {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, repeated, tag = "2")]
    permissions: Vec<Permission>,
}

#[derive(Message)]
struct Permission {
    /// 0 to read, 1 to write, 2 for both.
    #[prost(int32, tag = "1")]
    kind: i32,
    #[prost(bytes = "bytes", tag = "2")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    range_end: Bytes,
}

impl Permission {
    /// `None` if it allows nothing.
    fn grant(&self) -> Option<(Allow, Keys)> {
        let allow = *[Allow::Read, Allow::Write, Allow::ReadWrite].get(usize::try_from(self.kind).ok()?)?;
        match (&self.key[..], &self.range_end[..]) {
            ([], []) => None,
            (key, []) => Some((allow, Keys::one(key))),
            ([0], [0]) => Some((allow, Keys::prefix(""))),
            (key, [0]) => Some((allow, (key..).into())),
            (key, end) => (key < end).then(|| (allow, (key..end).into())),
        }
    }
}

pub struct Access {
    /// Whether callers have to log in.
    pub is_enabled: bool,
    pub users: Vec<User>,
    pub roles: Vec<Role>,
}

impl Access {
    pub fn is_empty(&self) -> bool {
        self.users.is_empty() && self.roles.is_empty()
    }

    /// Leaves authentication off, since the caller may not be able to log in as any of these users.
    pub async fn copy_to(&self, group: &Client) -> anyhow::Result<()> {
        let own = group.access_rules().await?.roles;
        for role in &self.roles {
            let copied = async {
                if !own.iter().any(|own| own.name == role.name) {
                    group.add_role(&role.name).await?;
                }
                for (allow, keys) in role.permissions.iter().filter_map(Permission::grant) {
                    group.grant_permission(&role.name, allow, "default", keys).await?;
                }
                anyhow::Ok(())
            };
            copied.await.map_err(|why| anyhow!("cannot copy the role {:?}: {why}", role.name))?;
        }
        for user in &self.users {
            self.copy_user(user, group)
                .await
                .map_err(|why| anyhow!("cannot copy the user {:?}: {why}", user.name))?;
        }
        Ok(())
    }

    async fn copy_user(&self, user: &User, group: &Client) -> anyhow::Result<()> {
        group.add_user(&user.name, None).await?;
        if !user.password_hash.is_empty()
            && !user.options.as_ref().is_some_and(|options| options.has_no_password)
        {
            group.adopt_password(&user.name, &user.password_hash).await?;
        }
        let exists = |name: &&String| *name == ROOT || self.roles.iter().any(|role| role.name == **name);
        for role in user.roles.iter().filter(exists) {
            group.grant_role(&user.name, role).await?;
        }
        Ok(())
    }
}
