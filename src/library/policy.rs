//! Who may store how much. Decisions only.

use std::collections::HashSet;

use nostr::PublicKey;

use super::{Error, Result};
use crate::{
    config::{Config, Size, Uploads},
    content::Owner,
};

pub struct Policy {
    pub uploads: Uploads,
    admins: HashSet<PublicKey>,
}

impl Policy {
    pub fn new(config: &Config, own_key: PublicKey) -> Self {
        Self {
            uploads: config.uploads.clone(),
            admins: config.admins.iter().copied().chain([own_key]).collect(),
        }
    }

    pub fn is_admin(&self, owner: Owner) -> bool {
        matches!(owner, Owner::Key(key) if self.admins.contains(&key))
    }

    pub fn may_upload(&self, owner: Owner) -> bool {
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
        if self.may_upload(owner) { Ok(()) } else { Err(Error::NotAllowed) }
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
