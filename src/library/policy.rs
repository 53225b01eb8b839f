//! Decides who may upload, which media types they may upload, and how much they may store.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use parking_lot::RwLock;

use super::{
    admin::Admin,
    error::{Error, Result},
};
use crate::{
    catalog::{self, Catalog},
    config::{ByteCount, Config, UploadsConfig},
    content::{MediaType, Owner, UserId, Visibility},
};

/// The upload settings, the admins, the bans and the quotas, held in memory so that a check needs
/// no query.
pub struct UploadPolicy {
    /// `uploads` and `admins` are replaced when the configuration is reloaded.
    uploads: RwLock<Arc<UploadsConfig>>,
    admins: RwLock<HashSet<UserId>>,
    gateway_user: UserId,
    /// `banned` and `quotas` are copies of the catalog's lists.
    banned: RwLock<HashSet<Owner>>,
    quotas: RwLock<HashMap<Owner, u64>>,
    /// Held while the lists are loaded, so that an older copy never replaces a newer copy.
    loading: tokio::sync::Mutex<()>,
}

impl UploadPolicy {
    pub async fn open(
        config: &Config,
        gateway_user: UserId,
        catalog: &Catalog,
    ) -> catalog::Result<Self> {
        let policy = Self {
            uploads: RwLock::new(config.uploads.clone().into()),
            admins: RwLock::new(config.admins.iter().copied().map(UserId::from).collect()),
            gateway_user,
            banned: RwLock::default(),
            quotas: RwLock::default(),
            loading: tokio::sync::Mutex::default(),
        };
        policy.load(catalog).await.map(|()| policy)
    }

    pub fn uploads(&self) -> Arc<UploadsConfig> {
        Arc::clone(&self.uploads.read())
    }

    /// Applies `admins` and the `[uploads]` settings from a reloaded configuration.
    pub fn reload(&self, config: &Config) {
        *self.uploads.write() = config.uploads.clone().into();
        *self.admins.write() = config.admins.iter().copied().map(UserId::from).collect();
    }

    /// Loads the bans and the quotas from the catalog. Call this after a commit that has changed a
    /// ban or a quota.
    pub async fn load(&self, catalog: &Catalog) -> catalog::Result<()> {
        let _guard = self.loading.lock().await;
        let (banned, quotas) = tokio::try_join!(catalog.bans(), catalog.quotas())?;
        *self.banned.write() = banned.into_iter().collect();
        *self.quotas.write() = quotas.into_iter().collect();
        Ok(())
    }

    pub fn is_admin(&self, owner: Owner) -> bool {
        matches!(owner, Owner::User(user) if user == self.gateway_user || self.admins.read().contains(&user))
    }

    /// The proof that admin operations ask for, if this owner is an admin.
    pub fn admin(&self, owner: Owner) -> Option<Admin> {
        self.is_admin(owner).then_some(Admin(owner))
    }

    /// The visibility that an uploader chose, or else the configured default.
    pub(super) fn visibility_or_default(&self, chosen: Option<Visibility>) -> Visibility {
        chosen.unwrap_or(self.uploads().default_visibility)
    }

    pub fn check_not_banned(&self, owner: Owner) -> Result<()> {
        let is_banned = self.banned.read().contains(&owner);
        if is_banned && !self.is_admin(owner) { Err(Error::Banned) } else { Ok(()) }
    }

    /// Checks a media type against `uploads.types`. Admins may upload any type.
    pub(super) fn check_type(&self, owner: Owner, found: &MediaType) -> Result<()> {
        let types = &self.uploads().types;
        if types.is_empty()
            || self.is_admin(owner)
            || types.iter().any(|pattern| pattern.matches(found))
        {
            return Ok(());
        }
        let allowed = types.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        Err(Error::WrongType { found: found.clone(), allowed })
    }

    pub fn may_upload(&self, owner: Owner) -> bool {
        self.check_uploader(owner).is_ok()
    }

    fn is_allowed(&self, owner: Owner) -> bool {
        let UploadsConfig { allow, anonymous, .. } = &*self.uploads();
        match owner {
            Owner::User(_) => {
                allow.is_empty()
                    || owner.key().is_some_and(|key| allow.contains(&key))
                    || self.is_admin(owner)
                    || self.quotas.read().contains_key(&owner)
            }
            Owner::Anonymous(_) => *anonymous,
        }
    }

    pub fn quota(&self, owner: Owner) -> Option<ByteCount> {
        let own =
            || self.quotas.read().get(&owner).copied().map_or(self.uploads().quota, ByteCount);
        (!self.is_admin(owner)).then(own)
    }

    pub fn check_uploader(&self, owner: Owner) -> Result<()> {
        self.check_not_banned(owner)?;
        if self.is_allowed(owner) { Ok(()) } else { Err(Error::NotAllowed) }
    }

    /// Checks that `used` plus `added` bytes fit in the owner's quota.
    pub(super) fn check_quota(&self, owner: Owner, used: u64, added: u64) -> Result<()> {
        match self.quota(owner) {
            Some(quota) if used.saturating_add(added) > quota.0 => {
                Err(Error::OverQuota { quota, used: ByteCount(used) })
            }
            _ => Ok(()),
        }
    }
}
