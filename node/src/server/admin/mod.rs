//! The native services for operators. etcd's services and the console use the same parts.
//!
//! | File | Job |
//! |---|---|
//! | `service` | `matchpoint.v1.Admin`, which calls on `members`, `transfer`, `space` and `events` |
//! | `access` | `matchpoint.v1.Access`, and logging in |
//! | `backup` | `matchpoint.v1.Backup` |
//! | `migration` | `matchpoint.v1.Migration` |

mod access;
mod backup;
mod events;
mod members;
mod migration;
mod service;
mod space;
mod transfer;

use std::sync::Arc;

use matchpoint_client::v1::access_server::AccessServer;
use matchpoint_client::v1::admin_server::AdminServer;
use matchpoint_client::v1::backup_server::BackupServer;
use matchpoint_client::v1::migration_server::MigrationServer;
use tonic::service::Routes;

pub(crate) use self::access::warn_while_open;
pub(super) use self::access::{Accounts, describe_access};
pub(super) use self::backup::{Backups, Reader};
pub(super) use self::events::read_journal;
pub(super) use self::members::{Members, change_members, require_joined};
use self::migration::MigrationService;
use self::service::AdminService;
pub use self::space::describe_file;
pub(super) use self::transfer::transfer_to_id;
use super::ports::Security;
use super::shared::{Backend, MAX_MESSAGE_BYTES};
use crate::access::Logins;
use crate::observe::journal::SharedJournal;

pub(super) struct AdminApi {
    pub accounts: Arc<Accounts>,
    pub backups: Arc<Backups>,
    pub members: Arc<Members>,
    service: AdminService,
}

impl AdminApi {
    pub fn new(
        backend: Arc<Backend>,
        security: Arc<Security>,
        logins: Arc<Logins>,
        journal: SharedJournal,
    ) -> Self {
        let members = Arc::new(Members::new(backend.clone(), &security));
        Self {
            accounts: Arc::new(Accounts::new(backend.clone(), logins, journal.clone())),
            backups: Arc::new(Backups::new(backend.clone())),
            members: members.clone(),
            service: AdminService { backend, members, journal },
        }
    }

    pub fn add_to(self, routes: Routes) -> Routes {
        let migration =
            MigrationService { backend: self.service.backend.clone(), accounts: self.accounts.clone() };
        routes
            .add_service(MigrationServer::new(migration).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(AdminServer::new(self.service))
            .add_service(AccessServer::from_arc(self.accounts))
            .add_service(BackupServer::from_arc(self.backups))
    }
}
