//! etcd's `Auth` service, in terms of the native one. It shows and changes only the default database's permissions.

use std::sync::Arc;

use bytes::Bytes;
use matchpoint_client::DEFAULT_DATABASE;
use matchpoint_client::etcd::auth_server::Auth;
use matchpoint_client::etcd::permission::Type;
use matchpoint_client::etcd::*;
use matchpoint_client::v1::access_change::{Account, Grant, Holding, Kind as Change};
use matchpoint_client::v1::{self, Empty, Range};
use matchpoint_engine::Span;
use tonic::Request;

use crate::access::{ROOT, Rights};
use crate::error::{Error, Kind};
use crate::etcd::span_of;
use crate::server::admin::{Accounts, describe_access};
use crate::server::ports::ClientInfo;
use crate::server::shared::{Backend, Reply};

/// In etcd's ranges, this start means the first key, and this end means no end.
const NUL: Bytes = Bytes::from_static(&[0]);

fn grant(role: String, Permission { key, range_end, perm_type }: Permission) -> Grant {
    let Span { start, end } = span_of(&key, &range_end);
    let allows = |kind| [kind as i32, Type::Readwrite as i32].contains(&perm_type);
    let keys = Some(Range { database: DEFAULT_DATABASE.into(), start, end });
    Grant {
        role,
        permission: Some(v1::Permission { keys, read: allows(Type::Read), write: allows(Type::Write) }),
    }
}

fn describe(v1::Permission { keys, read, write }: v1::Permission) -> Option<Permission> {
    let Range { start, end, .. } = keys.filter(|keys| keys.database == DEFAULT_DATABASE)?;
    let keys = Span { start, end };
    let range_end = if keys.is_one_key() { Bytes::new() } else { keys.end.unwrap_or(NUL) };
    let kind = if read && write {
        Type::Readwrite
    } else if write {
        Type::Write
    } else {
        Type::Read
    };
    Some(Permission { perm_type: kind.into(), key: keys.start.max(NUL), range_end })
}

/// The error for an unknown user or role. A caller without the role root gets a denial, so that it cannot
/// find out which names exist.
fn missing(rights: &Rights, kind: Kind, what: &str, name: &str) -> Error {
    rights.require_root().err().unwrap_or_else(|| {
        kind.because(format!("there is no {what} {}", crate::native::quote(name.as_bytes())))
    })
}

/// etcd refuses to add a user or a role with no name, and otherwise looks for it in vain.
fn refuse_empty_name(change: &Change) -> Result<(), Error> {
    let kind = match change {
        Change::AddUser(Account { name, .. }) if name.is_empty() => Kind::NoUser,
        Change::AddRole(name) if name.is_empty() => Kind::NoRole,
        Change::SetPassword(Account { name, .. })
        | Change::DeleteUser(name)
        | Change::GrantRole(Holding { user: name, .. })
        | Change::RevokeRole(Holding { user: name, .. })
            if name.is_empty() =>
        {
            Kind::UserNotFound
        }
        Change::DeleteRole(role)
        | Change::GrantRole(Holding { role, .. })
        | Change::Grant(Grant { role, .. })
        | Change::Revoke(Grant { role, .. })
            if role.is_empty() =>
        {
            Kind::RoleNotFound
        }
        Change::RevokeRole(Holding { role, .. }) if role.is_empty() => Kind::RoleNotGranted,
        _ => return Ok(()),
    };
    Err(kind.because("the name is empty"))
}

pub(super) struct AuthService {
    pub backend: Arc<Backend>,
    pub accounts: Arc<Accounts>,
}

impl AuthService {
    async fn amend<T>(
        &self,
        request: Request<T>,
        change: impl FnOnce(T) -> Change,
    ) -> Result<Option<ResponseHeader>, Error> {
        let call = self.backend.for_request(&request);
        let change = change(request.into_inner());
        refuse_empty_name(&change)?;
        let revision = self.accounts.apply(&call, change).await?;
        Ok(call.header(revision))
    }

    async fn visible_rules<T>(&self, request: &Request<T>) -> Result<(v1::AccessRules, Rights), Error> {
        describe_access(&self.backend.for_request(request)).await
    }
}

#[tonic::async_trait]
impl Auth for AuthService {
    async fn authenticate(&self, request: Request<AuthenticateRequest>) -> Reply<AuthenticateResponse> {
        let source = request.extensions().get::<ClientInfo>().and_then(|client| client.address);
        let AuthenticateRequest { name, password } = request.into_inner();
        Ok(AuthenticateResponse {
            token: self.accounts.log_in(source, &name, password).await?,
            header: self.backend.current_header(),
        }
        .into())
    }

    async fn auth_enable(&self, request: Request<AuthEnableRequest>) -> Reply<AuthEnableResponse> {
        Ok(AuthEnableResponse { header: self.amend(request, |_| Change::Enable(Empty {})).await? }.into())
    }

    async fn auth_disable(&self, request: Request<AuthDisableRequest>) -> Reply<AuthDisableResponse> {
        Ok(AuthDisableResponse { header: self.amend(request, |_| Change::Disable(Empty {})).await? }.into())
    }

    async fn auth_status(&self, request: Request<AuthStatusRequest>) -> Reply<AuthStatusResponse> {
        let (rules, _) = self.visible_rules(&request).await?;
        Ok(AuthStatusResponse {
            header: self.backend.current_header(),
            enabled: rules.is_enabled,
            auth_revision: rules.revision,
        }
        .into())
    }

    async fn user_add(&self, request: Request<AuthUserAddRequest>) -> Reply<AuthUserAddResponse> {
        let add = |AuthUserAddRequest { name, password, options }| {
            Change::AddUser(Account {
                name,
                password: options.is_none_or(|options| !options.no_password).then_some(password),
            })
        };
        Ok(AuthUserAddResponse { header: self.amend(request, add).await? }.into())
    }

    async fn user_get(&self, request: Request<AuthUserGetRequest>) -> Reply<AuthUserGetResponse> {
        let (rules, rights) = self.visible_rules(&request).await?;
        let name = &request.get_ref().name;
        let user = rules.users.into_iter().find(|user| user.name == *name);
        let roles = user.ok_or_else(|| missing(&rights, Kind::UserNotFound, "user", name))?.roles;
        Ok(AuthUserGetResponse { header: self.backend.current_header(), roles }.into())
    }

    async fn user_list(&self, request: Request<AuthUserListRequest>) -> Reply<AuthUserListResponse> {
        let users = self.visible_rules(&request).await?.0.users.into_iter().map(|user| user.name).collect();
        Ok(AuthUserListResponse { header: self.backend.current_header(), users }.into())
    }

    async fn user_delete(&self, request: Request<AuthUserDeleteRequest>) -> Reply<AuthUserDeleteResponse> {
        Ok(AuthUserDeleteResponse {
            header: self.amend(request, |given| Change::DeleteUser(given.name)).await?,
        }
        .into())
    }

    async fn user_change_password(
        &self,
        request: Request<AuthUserChangePasswordRequest>,
    ) -> Reply<AuthUserChangePasswordResponse> {
        let set = |AuthUserChangePasswordRequest { name, password }| {
            Change::SetPassword(Account { name, password: Some(password) })
        };
        Ok(AuthUserChangePasswordResponse { header: self.amend(request, set).await? }.into())
    }

    async fn user_grant_role(
        &self,
        request: Request<AuthUserGrantRoleRequest>,
    ) -> Reply<AuthUserGrantRoleResponse> {
        let give = |AuthUserGrantRoleRequest { user, role }| Change::GrantRole(Holding { user, role });
        Ok(AuthUserGrantRoleResponse { header: self.amend(request, give).await? }.into())
    }

    async fn user_revoke_role(
        &self,
        request: Request<AuthUserRevokeRoleRequest>,
    ) -> Reply<AuthUserRevokeRoleResponse> {
        let take =
            |AuthUserRevokeRoleRequest { name, role }| Change::RevokeRole(Holding { user: name, role });
        Ok(AuthUserRevokeRoleResponse { header: self.amend(request, take).await? }.into())
    }

    async fn role_add(&self, request: Request<AuthRoleAddRequest>) -> Reply<AuthRoleAddResponse> {
        Ok(AuthRoleAddResponse { header: self.amend(request, |given| Change::AddRole(given.name)).await? }
            .into())
    }

    async fn role_get(&self, request: Request<AuthRoleGetRequest>) -> Reply<AuthRoleGetResponse> {
        let (rules, rights) = self.visible_rules(&request).await?;
        let name = &request.get_ref().role;
        let perm = match rules.roles.into_iter().find(|role| role.name == *name) {
            _ if name == ROOT => {
                rights.require_root()?;
                vec![Permission { perm_type: Type::Readwrite.into(), key: Bytes::new(), range_end: NUL }]
            }
            Some(role) => role.permissions.into_iter().filter_map(describe).collect(),
            None => return Err(missing(&rights, Kind::RoleNotFound, "role", name).into()),
        };
        Ok(AuthRoleGetResponse { header: self.backend.current_header(), perm }.into())
    }

    async fn role_list(&self, request: Request<AuthRoleListRequest>) -> Reply<AuthRoleListResponse> {
        let roles = self.visible_rules(&request).await?.0.roles.into_iter().map(|role| role.name).collect();
        Ok(AuthRoleListResponse { header: self.backend.current_header(), roles }.into())
    }

    async fn role_delete(&self, request: Request<AuthRoleDeleteRequest>) -> Reply<AuthRoleDeleteResponse> {
        Ok(AuthRoleDeleteResponse {
            header: self.amend(request, |given| Change::DeleteRole(given.role)).await?,
        }
        .into())
    }

    async fn role_grant_permission(
        &self,
        request: Request<AuthRoleGrantPermissionRequest>,
    ) -> Reply<AuthRoleGrantPermissionResponse> {
        let give = |AuthRoleGrantPermissionRequest { name, perm }| {
            Change::Grant(grant(name, perm.unwrap_or_default()))
        };
        Ok(AuthRoleGrantPermissionResponse { header: self.amend(request, give).await? }.into())
    }

    async fn role_revoke_permission(
        &self,
        request: Request<AuthRoleRevokePermissionRequest>,
    ) -> Reply<AuthRoleRevokePermissionResponse> {
        let take = |AuthRoleRevokePermissionRequest { role, key, range_end }| {
            Change::Revoke(grant(role, Permission { key, range_end, perm_type: 0 }))
        };
        Ok(AuthRoleRevokePermissionResponse { header: self.amend(request, take).await? }.into())
    }
}
