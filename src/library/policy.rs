//! Who may store how much. Decisions only.

use std::collections::HashSet;

use nostr::PublicKey;
use parking_lot::RwLock;

use super::{Error, Result};
use crate::{
    config::{Config, Size, Uploads},
    content::{MediaType, Owner},
};

pub struct Policy {
    pub uploads: Uploads,
    admins: HashSet<PublicKey>,
    /// A copy of the catalog's list.
    banned: RwLock<HashSet<PublicKey>>,
}

impl Policy {
    pub fn new(config: &Config, own_key: PublicKey, banned: &[Owner]) -> Self {
        let policy = Self {
            uploads: config.uploads.clone(),
            admins: config.admins.iter().copied().chain([own_key]).collect(),
            banned: RwLock::default(),
        };
        policy.set_bans(banned);
        policy
    }

    pub fn is_admin(&self, owner: Owner) -> bool {
        matches!(owner, Owner::Key(key) if self.admins.contains(&key))
    }

    pub fn set_banned(&self, key: PublicKey, is_banned: bool) {
        let mut banned = self.banned.write();
        if is_banned {
            banned.insert(key)
        } else {
            banned.remove(&key)
        };
    }

    pub fn set_bans(&self, banned: &[Owner]) {
        *self.banned.write() = banned.iter().filter_map(|owner| owner.key()).collect();
    }

    pub fn check_not_banned(&self, owner: Owner) -> Result<()> {
        let is_banned = owner.key().is_some_and(|key| self.banned.read().contains(&key));
        if is_banned && !self.is_admin(owner) { Err(Error::Banned) } else { Ok(()) }
    }

    /// Admins may upload anything.
    pub(super) fn check_type(&self, owner: Owner, found: &MediaType) -> Result<()> {
        let types = &self.uploads.types;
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
        let Uploads { allow, anonymous, .. } = &self.uploads;
        match owner {
            Owner::Key(key) => allow.is_empty() || allow.contains(&key) || self.is_admin(owner),
            Owner::Anonymous(_) => *anonymous,
        }
    }

    pub fn quota(&self, owner: Owner) -> Option<Size> {
        (!self.is_admin(owner)).then_some(self.uploads.quota)
    }

    pub fn check_uploader(&self, owner: Owner) -> Result<()> {
        self.check_not_banned(owner)?;
        if self.is_allowed(owner) { Ok(()) } else { Err(Error::NotAllowed) }
    }

    /// Checks that `added` bytes fit beside the `used` ones.
    pub(super) fn check_quota(&self, owner: Owner, used: u64, added: u64) -> Result<()> {
        match self.quota(owner) {
            Some(quota) if used.saturating_add(added) > quota.0 => {
                Err(Error::OverQuota { quota, used: Size(used) })
            }
            _ => Ok(()),
        }
    }
}
